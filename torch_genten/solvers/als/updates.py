"""The ways to update one factor from its equations. Each can take the place of any other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.factor import Mttkrp, ScaledFactor
from ...kernels.plain import Kernels
from ...kernels.precision import float64_device
from ...support.arithmetic import as_divisor

_GOLDEN_RATIO = 0.6180339887498949


@dataclass
class Update(ABC):
    """A rule for the factor B, given the equations `B @ system = mttkrp`."""

    kernels: Kernels
    # Unless this is set, the MTTKRP is written over the factor.
    needs_old_factor = True

    @abstractmethod
    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        """Changes the factor, and returns the inner product of the tensor and the new model."""


class Exact(Update):
    """Solves the equations."""

    needs_old_factor = False

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        return self.kernels.solve_rows(system, mttkrp, factor)


@dataclass
class OverRelaxed(Update):
    """Goes past the solution by `overshoot` times the step. Below 1, that still lowers the loss."""

    overshoot: float

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        return self.kernels.solve_rows(system, mttkrp, factor, self.overshoot)


@dataclass
class NonNegative(Update):
    """Approaches the best factor without negative entries, by HALS.

    A component that falls to zero keeps a weight of 0, and tries a new direction at each update
    until one lowers the loss.

    Attributes:
        overshoot: as in `OverRelaxed`, for the rows in which it does no harm.
        rows: the numbers of the factor's rows in their mode, or None if it holds them all.
        salt: a number that differs from one update to the next, and chooses those directions.
        start_weights: the weights of the start, in a run's first update alone.
    """

    overshoot: float
    rows: Tensor | None
    salt: int
    start_weights: Tensor | None

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        if self.start_weights is not None:
            # From a start that is far too large, all but the last component would drop to zero.
            factor.weights.copy_(_best_multiple(self.start_weights, system, mttkrp, factor))
        inner_product = self.kernels.nonnegative_rows(system, mttkrp, factor, self.overshoot)
        if self.kernels.asynchronous or not factor.weights.all():
            self._redirect_dead_components(mttkrp, factor)
        return inner_product

    def _redirect_dead_components(self, mttkrp: Mttkrp, factor: ScaledFactor) -> None:
        matrix = factor.matrix
        rows = torch.arange(len(matrix), device=matrix.device) if self.rows is None else self.rows
        directions = _scattered(rows, matrix.shape[1], self.salt).to(matrix.dtype).to(matrix.device)
        matrix += directions * (factor.norms == 0) * (mttkrp.matrix != 0).any(1, keepdim=True)
        factor.rescale()


def _best_multiple(weights: Tensor, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor:
    """Returns the multiple of `weights` with which the factor's present columns fit best."""
    weights = weights / as_divisor(weights.max())
    inner_product = weights @ factor.overlaps(mttkrp)
    squared_norm = weights @ (system * factor.cosines) @ weights
    return weights * (inner_product.clamp(min=0) / as_divisor(squared_norm))


def _scattered(rows: Tensor, rank: int, salt: int) -> Tensor:
    """Returns (rows, rank) positive numbers that depend on the row, and not on who holds it."""
    rows = rows.to(float64_device(rows.device))[:, None]
    columns = torch.arange(rank, device=rows.device)
    scrambled = ((rows + 1) * 40503 % 65521 + 1) * ((columns + salt * rank + 1) * 25717 % 65519 + 1)
    return (scrambled % 1_000_003).double().square_().mul_(_GOLDEN_RATIO).frac_().pow_(4)
