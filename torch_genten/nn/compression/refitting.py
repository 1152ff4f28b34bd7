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

# The ridge that pulls the last stage towards its decomposed weight, as a share of each component's
# sum of squares. It does not fade with more batches, since those are seldom as varied as the inputs
# that the model will meet.
_RIDGE = 1.0
# A further ridge, which does fade, is worth this many observed positions for each unknown.
_PRIOR_POSITIONS = 2.0
# A channel's spread is restored by at most this factor. Beyond it, that would mostly enlarge noise.
_MOST_RESCALING = 2.0
# A layer's regression is solved again once the number of positions seen has grown by this factor.
_GROWTH = 1.2
# The refit goes on to twice as many samples if the last ones cut the squared error by this share.
_WORTHWHILE = 0.1


def _ridge(gram: Tensor, share: float) -> Tensor:
    squares = gram.diagonal(0, 1, 2)
    return share * (squares + 1e-3 * squares.mean()) + 1e-100


def _solved(gram: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right, torch.linalg.cholesky(gram + ridge.diag_embed()))


class _Regression:
    def __init__(self, layer: CPLayer) -> None:
        self.layer, self.count, self._solved_at = layer, 0, 0
        # Only convolutions match the target's mean and variance: transformers gain nothing by it.
        self.matches_moments = hasattr(layer, "kernel_size")
        prior = layer._views()[0].double()
        if layer.bias is not None:
            prior = torch.cat([prior, layer.bias.view(layer.groups, -1, 1).double()], 2)
        self._prior = self.solution = prior.clone()
        self._gram = prior.new_zeros(len(prior), prior.shape[2], prior.shape[2])
        self._cross = torch.zeros_like(prior)
        self._input_sums = prior.new_zeros(len(prior), prior.shape[2], 1)
        self._target_sums = prior.new_zeros(len(prior), prior.shape[1], 1)
        self._target_squares = torch.zeros_like(self._target_sums)

    def add(self, inputs: Tensor, targets: Tensor) -> bool:
        """Adds a batch to the sums, solves if that is due, and returns whether it solved."""
        if self.layer.bias is not None:
            inputs = nn.functional.pad(inputs, (0, 0, 0, 1), value=1.0)
        self._gram += inputs @ inputs.mT
        self._cross += targets @ inputs.mT
        self._input_sums += inputs.sum(2, keepdim=True)
        self._target_sums += targets.sum(2, keepdim=True)
        self._target_squares += torch.linalg.vector_norm(targets, dim=2, keepdim=True).square()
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
        ridge = _ridge(self._gram, _RIDGE + _PRIOR_POSITIONS * self._gram.shape[1] / self.count)
        solution = _solved(self._gram, ridge, (self._cross + self._prior * ridge[:, None]).mT).mT
        if self.matches_moments:
            solution = self._with_the_targets_moments(solution)
        self.write(solution)
        self._solved_at = self.count

    def stop_matching_moments(self) -> None:
        self.matches_moments = False
        self._solved_at = 0
        self.solve()

    def _with_the_targets_moments(self, solution: Tensor) -> Tensor:
        """Gives each output channel the mean and the variance of its target.

        Least squares shrinks a channel towards its mean. Fewer of its values then pass the next
        activation's threshold, and the signal fades from layer to layer.
        """
        gram, input_means = self._gram / self.count, self._input_sums / self.count
        means = solution @ input_means
        squares = (solution @ gram * solution).sum(2, keepdim=True)
        wanted_means = self._target_sums / self.count
        wanted_squares = self._target_squares / self.count
        # A variance below this is rounding.
        floor = 1e-5 * wanted_squares + 1e-100
        variances = (squares - means.square()).clamp(min=floor)
        wanted_variances = (wanted_squares - wanted_means.square()).clamp(min=floor)
        scales = (wanted_variances / variances).sqrt().clamp(1 / _MOST_RESCALING, _MOST_RESCALING)
        # A layer may have no bias, so the mean is moved by the mix of inputs that is nearest to 1.
        one = _solved(gram, _ridge(gram, 1e-3), input_means)
        return scales * solution + (wanted_means - scales * means) @ one.mT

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
    """Yields batches until they total `samples` samples, and always at least one batch."""
    for batch in batches:
        yield batch
        samples -= count_samples(batch)
        if samples <= 0:
            return


def _drop_matching_if_it_harms(
    regressions: Iterable[_Regression], smaller: nn.Module, gauge: Gauge, error: float
) -> float:
    """Tries plain least squares, which suits a shallow model. Returns the error of what is kept."""
    matched = {each: each.solution for each in regressions if each.matches_moments}
    for regression in matched:
        regression.stop_matching_moments()
    if matched and (plain := gauge.error_of(smaller)) < error:
        return plain
    for regression, solution in matched.items():
        regression.matches_moments = True
        regression.write(solution)
    return error


@torch.no_grad()
def refit(
    smaller: nn.Module,
    layers: Mapping[str, CPLayer],
    batches: Iterator[Any],
    samples: int,
    gauge: Gauge,
) -> None:
    """Refits the layers on `samples` samples, and then on more for as long as those help.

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
        for regression in regressions.values():
            regression.solve()
        error = gauge.error_of(smaller)
        if not seen:
            error = _drop_matching_if_it_harms(regressions.values(), smaller, gauge, error)
        seen += wanted
        # Undo a round that made the output worse. That can happen since the regression weighs all
        # positions alike, while in a language model some matter far more than others.
        if error > before:
            for regression, solution in zip(regressions.values(), solutions, strict=True):
                regression.write(solution)
        if error > (1 - _WORTHWHILE) * before:
            break
    for name in regressions:
        layers[name]._set_factors(layers[name]._views())
