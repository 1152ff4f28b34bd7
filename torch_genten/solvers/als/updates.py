"""The ways to update one factor from its equations. Each can take the place of any other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ...kernels.cpp import is_thin
from ...kernels.factor import Mttkrp, ScaledFactor
from ...kernels.plain import Kernels
from ...kernels.plain.revival import Revival
from ...kernels.sweep import Rule
from ...support.arithmetic import as_divisor


@dataclass
class Update(ABC):
    """A rule for the factor B, given the equations `B @ system = mttkrp`."""

    kernels: Kernels
    # Whether `apply` reads the old factor. If not, the MTTKRP overwrites it, which saves memory.
    needs_old_factor = True

    @abstractmethod
    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        """Changes the factor, and returns the inner product of the tensor and the new model."""

    def native_rule(self, factor: ScaledFactor) -> Rule:
        """Returns the rule by which the native sweep does the work of `apply`."""
        return Rule.LEFT_TO_CALLER

    def rescale(self, mttkrp: Mttkrp, factor: ScaledFactor) -> None:
        """Finishes a C++ update that left a column so long or short that it must be rescaled."""
        factor.weights.mul_(factor.rescale())


class Exact(Update):
    """Replaces the factor by the exact solution of its normal equations."""

    needs_old_factor = False

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        return self.kernels.solve_rows(system, mttkrp, factor)

    def native_rule(self, factor: ScaledFactor) -> Rule:
        return Rule.SOLVE if is_thin(factor.matrix) else Rule.LEFT_TO_CALLER


@dataclass
class OverRelaxed(Exact):
    """Goes past the solution by `overshoot` times the step. Below 1, that still lowers the loss."""

    overshoot: float
    needs_old_factor = True

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        return self.kernels.solve_rows(system, mttkrp, factor, self.overshoot)


@dataclass
class NonNegative(Update):
    """Approaches the best non-negative factor by hierarchical ALS (HALS).

    A component that falls to zero keeps a weight of 0, and tries a new direction at each update
    until one lowers the loss.

    Attributes:
        overshoot: the share of its step by which a row goes past its solution. It is applied only
            in the rows whose loss it does not raise.
        revival: chooses the new directions.
        start_weights: the weights of the start, in a run's first update, and None after that.
    """

    overshoot: float
    revival: Revival
    start_weights: Tensor | None

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        if self.start_weights is not None:
            # Scale the start to the data first. From one that is far too large, all but the last
            # component would drop to zero.
            factor.weights.copy_(_best_multiple(self.start_weights, system, mttkrp, factor))
        return self.kernels.nonnegative_update(system, mttkrp, factor, self.overshoot, self.revival)

    def native_rule(self, factor: ScaledFactor) -> Rule:
        return Rule.NONNEGATIVE if self.start_weights is None else Rule.LEFT_TO_CALLER

    def rescale(self, mttkrp: Mttkrp, factor: ScaledFactor) -> None:
        super().rescale(mttkrp, factor)
        if not factor.weights.all():
            self.revival.redirect_dead_columns(mttkrp, factor)


def _best_multiple(weights: Tensor, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor:
    """Returns the multiple of `weights` with which the factor's present columns fit best."""
    weights = weights / as_divisor(weights.max())
    inner_product = weights @ factor.overlaps(mttkrp)
    squared_norm = weights @ (system * factor.cosines) @ weights
    return weights * (inner_product.clamp(min=0) / as_divisor(squared_norm))
