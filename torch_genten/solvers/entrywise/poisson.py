"""The Poisson loss, exactly, by multiplicative updates (Chi and Kolda, 2012)."""

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype, wide_sum
from ...support.arithmetic import as_divisor
from ...tensors.coo import Coo
from ..run.attempt import Measure, Step
from ..run.starts import Start
from .factors import FactorSolver
from .losses import FLOOR

_UPDATES = 3
# An entry that ought to grow is lifted to this share of its column's mean. From 0 it never would.
_LIFT = 1e-3


class Poisson(FactorSolver):
    def __init__(
        self, entries: Coo, implicit_zeros: bool, start: Start, fixed: list[int], l2: float
    ) -> None:
        super().__init__(start, fixed, l2, None if implicit_zeros else entries)
        self.entries, self.implicit_zeros = entries, implicit_zeros
        for mode in self.free:
            factor = self.factors[mode]
            factor.copy_(factor.maximum(torch.finfo(factor.dtype).eps * as_divisor(factor.mean(0))))
        self.scale((float(wide_sum(entries.values)) or 1.0) / (self._total() or 1.0))

    def _exposure(self, mode: int) -> Tensor:
        """Returns how the model's sum grows with each entry of the factor."""
        if not self.implicit_zeros:
            return self.entries.row_sums(self.factors, mode)
        return self.column_sums(mode).to(self.factors[0].dtype)

    def _total(self) -> float:
        if not self.implicit_zeros:
            return float(wide_sum(self.entries.model_values(self.factors)))
        return float(self.column_sums().sum())

    def _update(self, mode: int, exposure: Tensor, lift: bool) -> None:
        factor, limits = self.factors[mode], torch.finfo(exposure.dtype)
        model = self.entries.model_values(self.factors).clamp_(min=limits.tiny**0.5)
        pull = self.entries.mttkrp(
            torch.div(self.entries.values, model, out=model), self.factors, mode
        )
        growing = pull > exposure if lift else None
        factor.mul_(pull)
        if self.penalty.l2:
            exposure = (exposure + (exposure.square() + 8 * self.penalty.l2 * factor).sqrt()) / 2
        mean = factor.div_(as_divisor(exposure)).mean(0)
        least_share = limits.eps if growing is None else torch.where(growing, _LIFT, limits.eps)
        torch.maximum(factor, least_share * mean, out=factor)

    def step(self, iteration: int) -> Step:
        for mode in self.free:
            exposure = self._exposure(mode)
            for update in range(_UPDATES):
                self._update(mode, exposure, lift=update == 0)
        self.balance()
        return Step(self.measure().loss, None)

    def measure(self) -> Measure:
        logs = in_widest_dtype(self.entries.model_values(self.factors)).add_(FLOOR).log_()
        total = self._total()
        loss = total - float(logs.mul_(self.entries.values).sum()) + self.penalty_value()
        return Measure.of(loss, total, self.factors[0].dtype)
