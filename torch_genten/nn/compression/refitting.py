"""Refits each compressed layer's last stage, so that its output matches the original layer's.

One pass does all layers in order: a batch goes through the original model, and then through the
compressed one, in which each layer adds to its sums and is refitted before it hands its output on.
So every layer also makes up for the errors of those before it.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...support import checks
from ..layers import CPLayer
from ..shared_stage import SharedStage
from ..table import CPTable
from .batches import call, count_samples
from .effects import Gauge
from .probing import channels
from .watching import watching

# The pull towards the decomposition, as a share of each component's energy. It does not fade with
# more batches, since those are seldom as varied as the inputs that the model will meet.
_RIDGE = 0.3
# On top of that, the decomposition counts as this many positions for each unknown.
_PRIOR_POSITIONS = 2.0
# A layer is solved for again once its positions have grown by this factor.
_GROWTH = 1.2
# The refit goes on to twice as many samples if the last ones cut the squared error by this share.
_WORTHWHILE = 0.1


class _Regression:
    def __init__(self, layer: CPLayer) -> None:
        self.layer, self.count, self._solved_at = layer, 0, 0
        prior = layer._views()[0].double()
        if layer.bias is not None:
            prior = torch.cat([prior, layer.bias.view(layer.groups, -1, 1).double()], 2)
        self._prior = self.solution = prior.clone()
        self._gram = prior.new_zeros(len(prior), prior.shape[2], prior.shape[2])
        self._cross = torch.zeros_like(prior)

    def add(self, inputs: Tensor, targets: Tensor) -> bool:
        """Returns whether the layer has changed."""
        if self.layer.bias is not None:
            inputs = nn.functional.pad(inputs, (0, 0, 0, 1), value=1.0)
        self._gram += inputs @ inputs.mT
        self._cross += targets @ inputs.mT
        self.count += inputs.shape[2]
        due = self.count > _GROWTH * self._solved_at
        if due:
            self.solve()
        return due

    def solve(self) -> None:
        if self.count == self._solved_at:
            return
        if not (self._gram.isfinite().all() and self._cross.isfinite().all()):
            raise ValueError("a calibration batch gives NaN or infinity")
        squares = self._gram.diagonal(0, 1, 2)
        share = _RIDGE + _PRIOR_POSITIONS * squares.shape[1] / self.count
        ridge = share * (squares + 1e-3 * squares.mean()) + 1e-100
        lower = torch.linalg.cholesky(self._gram + ridge.diag_embed())
        self.write(torch.cholesky_solve((self._cross + self._prior * ridge[:, None]).mT, lower).mT)
        self._solved_at = self.count

    @torch.no_grad()
    def write(self, solution: Tensor) -> None:
        self.solution = solution
        self.layer._views()[0].copy_(solution[..., : self.layer.rank])
        if self.layer.bias is not None:
            self.layer.bias.copy_(solution[..., -1].flatten())


def _can_be_refitted(layer: CPLayer) -> bool:
    # A table that was fitted to the tokens it has seen would be worse for the others.
    return not isinstance(layer, CPTable) and not isinstance(layer.expand, SharedStage)


def _run_both(
    original: nn.Module,
    smaller: nn.Module,
    watched: Mapping[str, nn.Module],
    batches: Iterable[Any],
    match: Callable[[str, Any, Tensor, Tensor, Tensor], Tensor | None],
) -> None:
    """Calls `match(name, module, input, output, target)` for each watched module of `smaller`.

    The target is the output of the original's layer of that name. What `match` returns, if
    anything, takes the place of the output.
    """
    targets: dict[str, collections.deque[Tensor]] = collections.defaultdict(collections.deque)

    def remember(name: str, layer: Any, inputs: Tensor, output: Tensor) -> None:
        targets[name].append(output.clone())

    def recall(name: str, module: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
        # Where the path through the model depends on the data, the two may have parted.
        target = targets[name].popleft() if targets[name] else None
        if target is None or target.shape != output.shape or not output.numel():
            return None
        return match(name, module, inputs, output, target)

    with (
        watching({name: original.get_submodule(name) for name in watched}, remember),
        watching(watched, recall),
    ):
        for batch in batches:
            call(original, batch)
            call(smaller, batch)
            targets.clear()


@torch.no_grad()
def layer_errors(
    original: nn.Module, smaller: nn.Module, names: Sequence[str], batches: Iterable[Any]
) -> dict[str, float]:
    """Returns the relative error in the output of each named layer that the batches reach."""
    differences: dict[str, float] = collections.defaultdict(float)
    squares: dict[str, float] = collections.defaultdict(float)

    def add(name: str, layer: Any, inputs: Tensor, output: Tensor, target: Tensor) -> None:
        wide = checks.working_dtype(target.dtype)
        differences[name] += float(torch.linalg.vector_norm(output - target, dtype=wide)) ** 2
        squares[name] += float(torch.linalg.vector_norm(target, dtype=wide)) ** 2

    _run_both(original, smaller, {n: smaller.get_submodule(n) for n in names}, batches, add)
    return {name: (differences[name] / (square or 1)) ** 0.5 for name, square in squares.items()}


def _take(batches: Iterator[Any], samples: int) -> Iterator[Any]:
    """Yields batches until they have had so many samples, and at least one."""
    for batch in batches:
        yield batch
        samples -= count_samples(batch)
        if samples <= 0:
            return


@torch.no_grad()
def refit(
    smaller: nn.Module,
    layers: Mapping[str, CPLayer],
    batches: Iterator[Any],
    samples: int,
    gauge: Gauge,
) -> None:
    """Refits the layers on so many samples, and then on more for as long as those help.

    Both `smaller` and the gauge's original must be in eval mode.
    """
    regressions = {n: _Regression(layer) for n, layer in layers.items() if _can_be_refitted(layer)}
    if not regressions:
        return

    def regress(name: str, stage: Any, inputs: Tensor, output: Tensor, target: Tensor) -> Any:
        has_changed = regressions[name].add(channels(stage, inputs), channels(stage, target))
        return stage.forward(inputs) if has_changed else None

    stages = {name: layers[name].expand for name in regressions}
    error, seen = gauge.error_of(smaller), 0
    for batch in batches:
        before = error
        solutions = [regression.solution for regression in regressions.values()]
        wanted = max(samples, seen)
        some = _take(itertools.chain([batch], batches), wanted)
        _run_both(gauge.original, smaller, stages, some, regress)
        seen += wanted
        for regression in regressions.values():
            regression.solve()
        error = gauge.error_of(smaller)
        # A regression counts all positions alike, though a language model's differ in effect.
        if error > before:
            for regression, solution in zip(regressions.values(), solutions, strict=True):
                regression.write(solution)
        if error > (1 - _WORTHWHILE) * before:
            break
    for name in regressions:
        layers[name]._set_factors(layers[name]._views())
