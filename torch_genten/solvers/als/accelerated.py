"""ALS that needs fewer sweeps by extrapolating, and makes them cheaper by starting in float32."""

import dataclasses
import math

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...tensors.base import SolverTensor
from ..data import Data
from ..driver.checkpoints import as_state, stored_numbers
from ..driver.solver import Step
from ..starts.initial import Start
from .extrapolation import Extrapolation
from .model import ScaledModel
from .solver import Als, Totals

# Use float32 only if the number of entries times the rank is at least this. A smaller sweep spends
# its time outside the kernels, so float32 would gain nothing.
_MIN_FLOAT32_WORK = 1 << 18
# With more cells than this, a product of one entry from each unit column may underflow float32.
_MAX_FLOAT32_CELLS = 2**100
# The run stays in float32 while a sweep's gain is above this share of what the model explains. On
# real tensors float32's error in that was up to 2e-5, but much the same from sweep to sweep.
_LEAST_GAIN = 1e-5
# Rounding the weights adds a further error. So the gain that keeps the run in float32 is raised by
# this share of the sum of the squared weights.
_LEAST_GAIN_BY_WEIGHTS = 1e-6
# For the same reason, the run leaves float32 once the loss is below this share of that sum.
_LEAST_LOSS_BY_WEIGHTS = 1e-3
# The run leaves float32 if the sum of the squared weights is over this many times what the model
# explains. The components then cancel each other so far that rounding hides all but large gains.
_MOST_CANCELLATION = 100
# A rise in the loss is put down to rounding if it is below this many rounding errors.
_ROUNDINGS = 1e3


def float32_copy(data: Data, rank: int) -> SolverTensor | None:
    """Returns the tensor with float32 values, if it is in float64 and the copy would pay."""
    tensor = data.tensor
    if tensor.dtype != torch.float64 or tensor.keeps_precision:
        return None
    work = sum(tensor.group.gather(tensor.nnz)) * rank
    if work < _MIN_FLOAT32_WORK or math.prod(tensor.shape) > _MAX_FLOAT32_CELLS:
        return None
    return tensor.map_values(Tensor.float)


class AcceleratedAls(Als):
    """ALS with the overshoot and the stopping rule of `Extrapolation`.

    If it is given a float32 `copy` of the tensor, it sweeps that copy until the gains are too small
    for float32 to measure, and then finishes in float64.
    """

    def __init__(
        self, data: Data, start: Start, objective: Objective, tol: float, copy: SolverTensor | None
    ) -> None:
        super().__init__(data, start, objective, copy)
        self._tol = tol
        self._extrapolation = Extrapolation()
        self._in_float32 = copy is not None
        self._needs_float64 = False
        # Before the first sweep, the model is zero as far as the stopping rule is concerned.
        self._last = Totals(0.0, 0.0)

    def step(self, iteration: int) -> Step:
        more_precise = self._in_float32 and (self._needs_float64 or self._extrapolation.finishing)
        if more_precise:
            self._leave_float32()
        self.overshoot = self._extrapolation.overshoot
        before = self._last
        now = self._sweep(iteration)
        step, last_step = self._outcome(now), self._outcome(before)
        gain = self._score(now) - self._score(before)
        rose = iteration > 1 and not more_precise and (gain < 0 or step.loss > last_step.loss)
        if rose and -gain <= self._rounding(now):
            now = before
            step = last_step
            gain = 0.0
        self._last = now
        self._needs_float64 = not self._float32_can_tell(gain, now)

        fit, last_fit = self._progress(now), self._progress(before)
        least_change = self._extrapolation.least_change(fit, self._tol, thorough=self.thorough)
        quiet = self._tol > 0 and abs(fit - last_fit) <= least_change
        converged = self._extrapolation.observe(iteration, gain, quiet)
        return step._replace(converged=converged, more_precise=more_precise)

    def _float32_can_tell(self, gain: float, totals: Totals) -> bool:
        """Says whether this gain and the loss are large enough to be measured in float32."""
        explained, weight_squares, *_ = totals
        if weight_squares > _MOST_CANCELLATION * explained:
            return False
        least_gain = _LEAST_GAIN * explained + _LEAST_GAIN_BY_WEIGHTS * weight_squares
        loss = self.data.squared_norm - explained
        return gain > least_gain and loss > _LEAST_LOSS_BY_WEIGHTS * weight_squares

    def _score(self, totals: Totals) -> float:
        """Returns a constant minus the loss, which keeps its digits even when the fit is tiny."""
        return totals.explained - self.ridge.scaled_l2 * totals.free_squares - totals.penalty

    def _progress(self, totals: Totals) -> float:
        """Returns the fit that the stopping rule watches, with `penalties` counted as error.

        A run may give up some fit for a lower penalty, and that must count as progress.
        """
        explained = self._score(totals) if self._penalty else totals.explained
        return Step.of_squares(explained, self.data.squared_norm, 0).fit or 0.0

    def _rounding(self, totals: Totals) -> float:
        """Returns the largest rise in the loss that is put down to rounding."""
        eps = torch.finfo(self.model.factors[0].matrix.dtype).eps
        return _ROUNDINGS * eps * max(totals.weight_squares, totals.explained)

    def _leave_float32(self) -> None:
        # The columns' norms and cosines keep float32's error until the next sweep recomputes them.
        self.model = self.model.recast(self.data.tensor)
        self._in_float32 = False
        if self._incomplete:
            self.model.fill_in()

    def _float64_model(self) -> ScaledModel:
        model = self.model.recast(self.data.tensor)
        for factor in model.factors:
            factor.measure(self._kernels.gram(factor.matrix))
        return model

    def remeasure(self) -> Step | None:
        if not self._in_float32:
            return None
        totals = self._totals(self._float64_model().explained())
        return self._outcome(totals)._replace(more_precise=True)

    def snapshot(self) -> CPModel:
        return self._snapshot_of(self._float64_model() if self._in_float32 else self.model)

    def draft(self) -> CPModel:
        # If the tensor was rescaled, the weights might not fit float32 once they are scaled back.
        return self.snapshot() if self.data.exponent else self._snapshot_of(self.model)

    def state(self) -> dict[str, Tensor]:
        precision = {"is_rough": self._in_float32, "needs_float64": self._needs_float64}
        numbers = dataclasses.asdict(self._extrapolation) | self._last._asdict() | precision
        return super().state() | as_state(numbers)

    def restore(self, state: dict[str, Tensor]) -> None:
        precision = stored_numbers(state, ["is_rough", "needs_float64"])
        if self._in_float32 and not precision["is_rough"]:
            self._leave_float32()
        super().restore(state)
        self._needs_float64 = bool(precision["needs_float64"])
        self._extrapolation = Extrapolation(
            **stored_numbers(state, dataclasses.asdict(self._extrapolation))
        )
        names = [name for name in Totals._fields if name != "penalty" or self._penalty]
        self._last = Totals(**stored_numbers(state, names))
