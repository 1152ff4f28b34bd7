"""Refits each compressed layer's last stage, so that its output matches the original layer's.

One pass does all layers in order: a batch goes through the original model, and then through the
compressed one, in which each layer adds to its sums and is refitted before it hands its output on.
So every layer also makes up for the errors of those before it.
"""

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import CPLayer
from ..shared_stage import SharedStage
from ..table import CPTable
from .batches import call
from .effects import Gauge
from .probing import channels
from .watching import watching

# The pull towards the decomposition, as a share of each component's energy. It does not fade with
# more batches, since those are seldom as varied as the inputs that the model will meet.
_RIDGE = 3.0
# On top of that, the decomposition counts as this many positions for each unknown.
_PRIOR_POSITIONS = 2.0
# A layer is solved for again once its positions have grown by this factor.
_GROWTH = 1.2


class _Regression:
    def __init__(self, layer: CPLayer) -> None:
        self.layer, self.count, self._solved_at = layer, 0, 0
        prior = layer._views()[0].double()
        if layer.bias is not None:
            prior = torch.cat([prior, layer.bias.view(layer.groups, -1, 1).double()], 2)
        self._prior = self._solution = prior.clone()
        self._gram = prior.new_zeros(len(prior), prior.shape[2], prior.shape[2])
        self._cross, self._energy = torch.zeros_like(prior), 0.0

    def add(self, inputs: Tensor, targets: Tensor) -> bool:
        """Returns whether the layer has changed."""
        if self.layer.bias is not None:
            inputs = nn.functional.pad(inputs, (0, 0, 0, 1), value=1.0)
        self._gram += inputs @ inputs.mT
        self._cross += targets @ inputs.mT
        self._energy += float(targets.square().sum())
        self.count += inputs.shape[2]
        due = self.count > _GROWTH * self._solved_at
        if due:
            self.solve()
        return due

    def solve(self) -> None:
        if not (self._gram.isfinite().all() and self._cross.isfinite().all()):
            raise ValueError("a calibration batch gives NaN or infinity")
        squares = self._gram.diagonal(0, 1, 2)
        share = _RIDGE + _PRIOR_POSITIONS * squares.shape[1] / self.count
        ridge = share * (squares + 1e-3 * squares.mean()) + 1e-100
        lower = torch.linalg.cholesky(self._gram + ridge.diag_embed())
        self._solution = torch.cholesky_solve(
            (self._cross + self._prior * ridge[:, None]).mT, lower
        ).mT
        self._solved_at = self.count
        self._write()

    def undo(self) -> None:
        self._solution = self._prior
        self._write()

    @torch.no_grad()
    def _write(self) -> None:
        self.layer._views()[0].copy_(self._solution[..., : self.layer.rank])
        if self.layer.bias is not None:
            self.layer.bias.copy_(self._solution[..., -1].flatten())

    def error(self) -> float:
        explained = float((self._solution * (2 * self._cross - self._solution @ self._gram)).sum())
        return max(1 - explained / self._energy, 0) ** 0.5 if self._energy else 0.0


def _can_be_refitted(layer: CPLayer) -> bool:
    # A table that was fitted to the tokens it has seen would be worse for the others.
    return not isinstance(layer, CPTable) and not isinstance(layer.expand, SharedStage)


def _run_both(
    original: nn.Module,
    smaller: nn.Module,
    layers: Mapping[str, CPLayer],
    batches: Iterable[Any],
    regressions: Mapping[str, _Regression],
) -> dict[str, float]:
    """Feeds the regressions, and returns the relative errors of the layers that have none."""
    targets: dict[str, collections.deque[Tensor]] = collections.defaultdict(collections.deque)
    differences: dict[str, float] = collections.defaultdict(float)
    squares: dict[str, float] = collections.defaultdict(float)

    def remember(name: str, layer: Any, inputs: Tensor, output: Tensor) -> None:
        targets[name].append(output.clone())

    def match(name: str, stage: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
        # Where the path through the model depends on the data, the two may have parted.
        target = targets[name].popleft() if targets[name] else None
        if target is None or target.shape != output.shape or not output.numel():
            return None
        target = channels(stage, target)
        if name not in regressions:
            differences[name] += float((channels(stage, output) - target).square().sum())
            squares[name] += float(target.square().sum())
            return None
        changed = regressions[name].add(channels(stage, inputs), target)
        return stage.forward(inputs) if changed else None

    watched = {n: layer.expand if n in regressions else layer for n, layer in layers.items()}
    with (
        watching({name: original.get_submodule(name) for name in layers}, remember),
        watching(watched, match),
    ):
        for batch in batches:
            call(original, batch)
            call(smaller, batch)
            targets.clear()
    return {name: (differences[name] / (square or 1)) ** 0.5 for name, square in squares.items()}


@torch.no_grad()
def refit(
    smaller: nn.Module, layers: Mapping[str, CPLayer], batches: Iterable[Any], gauge: Gauge
) -> dict[str, float]:
    """Refits the layers, and returns the relative error of each output that was reached.

    Both `smaller` and the gauge's original must be in eval mode.
    """
    regressions = {n: _Regression(layer) for n, layer in layers.items() if _can_be_refitted(layer)}
    error_before = gauge.error_of(smaller)
    errors = _run_both(gauge.original, smaller, layers, batches, regressions)
    reached = {name: regression for name, regression in regressions.items() if regression.count}
    for regression in reached.values():
        regression.solve()
    # A regression counts all positions alike, though a language model's differ greatly in effect.
    if gauge.error_of(smaller) > error_before:
        for regression in reached.values():
            regression.undo()
        return errors | _run_both(gauge.original, smaller, layers, gauge.batches, {})
    for name, regression in reached.items():
        layers[name]._set_factors(layers[name]._views())
        errors[name] = regression.error()
    return errors
