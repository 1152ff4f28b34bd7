"""The base of the solvers that need nothing of a loss but its value and its slope."""

import math

import torch
from torch import Tensor

from ...objective.penalties import L1
from ...support.arithmetic import largest_magnitude
from ..cp.factors import FactorSolver
from ..cp.observations import Observations
from ..driver.solver import Measure
from ..starts.initial import Start
from .sample import Sample
from .sparsity import free_the_zeros, zero_the_negligible


class AnyLoss(FactorSolver):
    """Minimises any loss, from its values and slopes on a `Sample`.

    The optimiser works on the square roots of a non-negative factor's entries. That lets the
    entries differ by orders of magnitude, as the rows of real tensors do.
    """

    def __init__(self, data: Observations, start: Start) -> None:
        super().__init__(data, start)
        self.loss = data.objective.loss
        self.sparse_modes = data.objective.modes_with(L1)
        # For each mode under `L1`, the sign that each entry keeps during the present iteration.
        self.signs: dict[int, Tensor] = {}

    def free_the_zeros(self, sample: Sample) -> None:
        """Begins an iteration under `L1`: moves entries off zero, and fixes each one's sign."""
        slopes = sample.slopes(self.loss, sample.model_values(self.factors))
        at_factors = self.penalty.at(self.factors)
        gradients = {
            mode: sample.gradient(slopes, self.factors, mode) + at_factors.gradient(mode, 0.0)
            for mode in self.sparse_modes
        }
        for mode, gradient in gradients.items():
            nonnegative = mode in self.data.nonnegative
            self.signs[mode] = free_the_zeros(self.factors[mode], gradient, nonnegative)

    def zero_the_negligible(self) -> None:
        """Ends an iteration under `L1`, by setting the entries that are nearly zero to zero."""
        for mode in self.sparse_modes:
            zero_the_negligible(self.factors[mode], self.loss.nonnegative)

    def gradients(self, sample: Sample, slopes: Tensor) -> dict[int, Tensor]:
        """Returns the gradient for each free factor, without the `l2` term.

        In a mode under `L1`, the gradient is taken with respect to the entries' magnitudes.
        """
        gradients = {mode: sample.gradient(slopes, self.factors, mode) for mode in self.free}
        if self.penalty:
            at_factors = self.penalty.at(self.factors)
            for mode, gradient in gradients.items():
                signs = self.signs.get(mode, 1.0)
                gradient.add_(at_factors.gradient(mode, signs)).mul_(signs)
        return gradients

    def loss_on(self, sample: Sample, model: Tensor | None = None) -> float:
        """Returns the loss plus the penalty. The `model`'s values on the sample may be given."""
        model = sample.model_values(self.factors) if model is None else model
        return float(sample.loss(self.loss, model)) + self._sum(sample) + self.penalty_value()

    def _sum(self, sample: Sample) -> float:
        return float(self.column_sums().sum()) if sample.less_the_sum else 0.0

    def with_uncertainty(self, loss: float, sample: Sample) -> Measure:
        """Bounds the rounding in the present model's loss, by the size of its terms on a sample."""
        model = sample.model_values(self.factors)
        # The terms of a loss may cancel, and those of a close fit are mostly rounding.
        size = abs(float(sample.loss(self.loss, 2 * model).nan_to_num(0, 0, 0)))
        return Measure.of(loss, size, self.factors[0].dtype)

    def scale_start(self, sample: Sample, *, finely: bool = True) -> None:
        """Scales the start by the multiple that gives it the least loss on a sample."""
        # Under penalties the start comes from a pilot fit, so its scale suits the loss already.
        if self.penalty:
            return
        model = sample.model_values(self.factors)
        total = self._sum(sample)
        stored = self.data.coo

        def best_of(multiples: list[float]) -> float:
            losses = torch.stack([sample.loss(self.loss, m * model) + m * total for m in multiples])
            if not losses.isfinite().any():
                raise ValueError(
                    "the loss is not finite at the start; "
                    "if it needs a positive model, set nonnegative"
                )
            return multiples[int(losses.nan_to_num(math.inf, math.inf, math.inf).argmin())]

        size = float(model.square().mean().sqrt()) or 1.0
        peak = largest_magnitude(stored.values) or 1.0
        # The mean of a sparse tensor lies far below its entries, so a non-negative start may have
        # to be tiny. A signed one is kept larger, since it would stall near 0.
        density = stored.nnz / math.prod(stored.shape) if self.data.implicit_zeros else 1.0
        signed = self.data.objective.signed_modes
        lowest = -4 if signed else math.log2(max(density, 1e-30) / 1024)
        powers = [peak / size * 2.0**k for k in range(6, int(lowest) - 1, -1)]
        best = best_of([1.0, *powers, *(-power for power in powers if signed)])
        self.scale(best_of([best * 2 ** (k / 8) for k in (0, *range(-7, 8))]) if finely else best)
