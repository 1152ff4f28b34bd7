"""Gives a new pseudo-random direction to a non-negative factor's columns that have become zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..factor import Mttkrp, ScaledFactor
from ..precision import float64_device

_GOLDEN_RATIO = 0.6180339887498949


class Revival(NamedTuple):
    """The inputs of the hash from which the new directions are made.

    Attributes:
        rows: the numbers of the factor's rows in their mode, or None if it holds them all.
        salt: a number that differs from one update to the next.
    """

    rows: Tensor | None
    salt: int

    def redirect_dead_columns(self, mttkrp: Mttkrp, factor: ScaledFactor) -> None:
        """Refills each zero column, in the rows whose MTTKRP is not zero. Its weight stays 0."""
        matrix = factor.matrix
        directions = self._directions(matrix).to(matrix.dtype).to(matrix.device)
        matrix += directions * (factor.norms == 0) * (mttkrp.matrix != 0).any(1, keepdim=True)
        factor.rescale()

    def _directions(self, like: Tensor) -> Tensor:
        """Returns pseudo-random positive entries, the same whichever process holds a row."""
        place, (count, rank) = float64_device(like.device), like.shape
        rows = torch.arange(count, device=place) if self.rows is None else self.rows.to(place)
        by_row = (rows[:, None] + 1) * 40503 % 65521 + 1
        by_column = (torch.arange(rank, device=place) + self.salt * rank + 1) * 25717 % 65519 + 1
        scrambled = (by_row * by_column % 1_000_003).double()
        return scrambled.square_().mul_(_GOLDEN_RATIO).frac_().pow_(4)
