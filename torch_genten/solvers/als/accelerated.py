"""ALS with fewer sweeps, by extrapolation, and with cheaper ones, by starting in float32."""

import dataclasses
import math

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...tensors.base import SolverTensor
from ...tensors.dense import DenseTensor
from ...tensors.incomplete import IncompleteTensor
from ..data import Data
from ..driver.checkpoints import as_state, stored_numbers
from ..driver.solver import Step
from ..starts.initial import Start
from .extrapolation import Pace
from .model import ScaledModel
from .solver import Account, Als

# A sweep with less work than this, in entries times the rank, spends its time outside the kernels.
_MIN_FLOAT32_WORK = 1 << 18
# With more cells than this, a product of one entry from each unit column may underflow float32.
_MAX_FLOAT32_CELLS = 2**100
# float32 serves while a sweep's gain is above the first share of what the model explains. On real
# tensors its error in that was up to 2e-5, but much the same from one sweep to the next. Rounding
# the weights adds an error, beside which the gain and the loss must be above the other two shares.
_LEAST_GAIN, _LEAST_GAIN_BY_WEIGHTS, _LEAST_LOSS_BY_WEIGHTS = 1e-5, 1e-6, 1e-3
# A loss that is higher by less than so many roundings of the weights' squares has not risen.
_ROUNDINGS = 1e3


def float32_copy(data: Data, rank: int) -> SolverTensor | None:
    """Returns the tensor with float32 values, if it is in float64 and the copy would pay."""
    tensor = data.tensor
    # A copy of a dense tensor would take half its memory again. Guesses would be lost in the cast.
    if tensor.dtype != torch.float64 or isinstance(tensor, DenseTensor | IncompleteTensor):
        return None
    work = sum(tensor.group.gather(tensor.nnz)) * rank
    if work < _MIN_FLOAT32_WORK or math.prod(tensor.shape) > _MAX_FLOAT32_CELLS:
        return None
    return tensor.map_values(Tensor.float)


class AcceleratedAls(Als):
    """ALS with the overshoot and the stopping rule of `Pace`.

    Given `rough`, a float32 copy of the tensor, it works on that for as long as it can.
    """

    def __init__(
        self, data: Data, start: Start, objective: Objective, tol: float, rough: SolverTensor | None
    ) -> None:
        super().__init__(data, start, objective, rough)
        self._tol, self._pace = tol, Pace()
        self._is_rough, self._needs_float64 = rough is not None, False
        # Before the first sweep, the model is zero as far as the stopping rule is concerned.
        self._last = Account(0.0, 0.0)

    def step(self, iteration: int) -> Step:
        more_precise = self._is_rough and (self._needs_float64 or self._pace.finishing)
        if more_precise:
            self._leave_float32()
        self.overshoot = self._pace.overshoot
        before, now = self._last, self._sweep(iteration)
        step, last_step = self._outcome(now), self._outcome(before)
        gain = self._score(now) - self._score(before)
        rose = iteration > 1 and not more_precise and (gain < 0 or step.loss > last_step.loss)
        if rose and -gain <= self._rounding(now):
            now, step, gain = before, last_step, 0.0
        self._last, self._needs_float64 = now, not self._float32_can_tell(gain, now)

        fit, last_fit = step.fit or 0.0, last_step.fit or 0.0
        quiet = self._tol > 0 and abs(fit - last_fit) <= self._pace.least_change(fit, self._tol)
        return step._replace(
            converged=self._pace.observe(iteration, gain, quiet), more_precise=more_precise
        )

    def _float32_can_tell(self, gain: float, account: Account) -> bool:
        explained, weight_squares, *_ = account
        least_gain = _LEAST_GAIN * explained + _LEAST_GAIN_BY_WEIGHTS * weight_squares
        loss = self.data.squared_norm - explained
        return gain > least_gain and loss > _LEAST_LOSS_BY_WEIGHTS * weight_squares

    def _score(self, account: Account) -> float:
        """Returns a constant minus the loss, which keeps its digits when the fit is tiny."""
        return account.explained - self.ridge.scaled_l2 * account.free_squares

    def _rounding(self, account: Account) -> float:
        eps = torch.finfo(self.model.factors[0].matrix.dtype).eps
        return _ROUNDINGS * eps * max(account.weight_squares, account.explained)

    def _leave_float32(self) -> None:
        # The norms and cosines keep float32's error, until a sweep has measured each anew.
        self.model, self._is_rough = self.model.recast(self.data.tensor), False

    def _float64_model(self) -> ScaledModel:
        model = self.model.recast(self.data.tensor)
        for factor in model.factors:
            factor.measure(self._kernels.gram(factor.matrix))
        return model

    def remeasure(self) -> Step | None:
        if not self._is_rough:
            return None
        account = self._account(self._float64_model().explained())
        return self._outcome(account)._replace(more_precise=True)

    def snapshot(self) -> CPModel:
        return self._snapshot_of(self._float64_model() if self._is_rough else self.model)

    def state(self) -> dict[str, Tensor]:
        precision = {"is_rough": self._is_rough, "needs_float64": self._needs_float64}
        numbers = dataclasses.asdict(self._pace) | self._last._asdict() | precision
        return super().state() | as_state(numbers)

    def restore(self, state: dict[str, Tensor]) -> None:
        precision = stored_numbers(state, ["is_rough", "needs_float64"])
        if self._is_rough and not precision["is_rough"]:
            self._leave_float32()
        super().restore(state)
        self._needs_float64 = bool(precision["needs_float64"])
        self._pace = Pace(**stored_numbers(state, dataclasses.asdict(self._pace)))
        self._last = Account(**stored_numbers(state, Account._fields))
