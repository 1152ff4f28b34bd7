"""Penalties and constraints on one factor."""

import math
from dataclasses import dataclass

from torch import Tensor


class Penalty:
    """A term of the objective that depends on one factor alone.

    It sees the factor at its true scale: with the model's weights spread evenly over the modes that
    are not fixed. It must treat all columns alike, since the components are sorted at the end.
    No file holds a user's code, so in a loaded model this base class stands for a subclass.

    Attributes:
        ties_rows: whether a slice without entries may get a row that is not zero, for instance
            from its neighbours. The solver then keeps the rows of empty slices.
    """

    ties_rows = True

    def value(self, factor: Tensor) -> float:
        """Returns the penalty on a (length, rank) factor."""
        raise NotImplementedError

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Returns the matrix A that minimises step · value(A) + ‖A − factor‖² / 2."""
        raise NotImplementedError


@dataclass(frozen=True)
class L2(Penalty):
    """strength · ‖A‖², the ridge penalty."""

    strength: float
    ties_rows = False

    def value(self, factor: Tensor) -> float:
        return self.strength * float(factor.square().sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return factor / (1 + 2 * step * self.strength)


@dataclass(frozen=True)
class NonNegative(Penalty):
    """0 if A has no negative entry, and infinite otherwise."""

    ties_rows = False

    def value(self, factor: Tensor) -> float:
        return math.inf if factor.min() < 0 else 0.0

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return factor.clamp(min=0)
