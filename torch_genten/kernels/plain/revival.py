"""A component of a non-negative model that has fallen to zero tries a new direction."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..factor import Mttkrp, ScaledFactor
from ..precision import float64_device

_GOLDEN_RATIO = 0.6180339887498949


class Revival(NamedTuple):
    """What chooses the directions.

    Attributes:
        rows: the numbers of the factor's rows in their mode, or None if it holds them all.
        salt: a number that differs from one update to the next.
    """

    rows: Tensor | None
    salt: int

    def redirect_dead_columns(self, mttkrp: Mttkrp, factor: ScaledFactor) -> None:
        """Fills each column of zeros, in the rows that the tensor reaches. Its weight stays 0."""
        matrix = factor.matrix
        directions = self._directions(matrix).to(matrix.dtype).to(matrix.device)
        matrix += directions * (factor.norms == 0) * (mttkrp.matrix != 0).any(1, keepdim=True)
        factor.rescale()

    def _directions(self, like: Tensor) -> Tensor:
        """Returns positive numbers that depend on the row, and not on who holds it."""
        place, (count, rank) = float64_device(like.device), like.shape
        rows = torch.arange(count, device=place) if self.rows is None else self.rows.to(place)
        by_row = (rows[:, None] + 1) * 40503 % 65521 + 1
        by_column = (torch.arange(rank, device=place) + self.salt * rank + 1) * 25717 % 65519 + 1
        scrambled = (by_row * by_column % 1_000_003).double()
        return scrambled.square_().mul_(_GOLDEN_RATIO).frac_().pow_(4)
