"""Second moments of a layer's inputs or gradients, as (groups, n, n) or their diagonal."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

# Only the upper triangle of the moments is summed, in panels of this many rows, to halve the work.
_PANEL = 384
# The positions of smallest norm are dropped, up to this share of the total sum of squares.
_NEGLIGIBLE = 0.02
# A channel is an outlier if its sum of squares is over this many times the 90th percentile.
_HUGE = 10


class MomentSum:
    """Adds up the products of a layer's channels with each other, over positions."""

    def __init__(self, like: Tensor, is_full: bool) -> None:
        groups, size, _ = like.shape
        self._upper = like.new_zeros((groups, size, size) if is_full else (groups, size))

    def add(self, rows: Tensor) -> None:
        """Adds the products of `rows`, which has shape (groups, channels, positions)."""
        if self._upper.dim() == 2:
            self._upper += rows.norm(dim=2).square()
            return
        if rows.shape[1] > _PANEL:
            rows = _without_light_positions(rows)
        for first in range(0, rows.shape[1], _PANEL):
            panel = slice(first, first + _PANEL)
            self._upper[:, panel, first:].baddbmm_(rows[:, panel], rows[:, first:].mT)

    def diagonal(self) -> Tensor:
        return diagonal(self._upper)

    def moments(self) -> Tensor:
        upper = self._upper
        return upper.clone() if upper.dim() == 2 else upper.triu().add_(upper.triu(1).mT)


def _without_light_positions(rows: Tensor) -> Tensor:
    """Drops padding, and the many positions that a transformer's output barely depends on."""
    squares = torch.linalg.vector_norm(rows, dim=(0, 1)).square()
    ascending, order = squares.sort()
    # Clamp outliers to the 90th percentile, or all the other positions would seem negligible.
    ascending.clamp_(max=ascending[len(ascending) * 9 // 10].item())
    count = int((ascending.cumsum(0) < _NEGLIGIBLE * ascending.sum()).sum())
    return rows.mT[:, order[count:]].mT if count > len(order) / 8 else rows


def diagonal(moments: Tensor) -> Tensor:
    return moments if moments.dim() == 2 else moments.diagonal(0, 1, 2)


def ordinary_share(squares: Tensor) -> float:
    """Returns the share of the channels' squares that is left after outliers are clamped.

    In a language model, a few channels may hold over 99% of them.
    """
    ordinary = squares.clamp(max=_HUGE * squares.quantile(0.9))
    return float(ordinary.sum()) / (float(squares.sum()) or 1.0) or 1.0


def root(moments: Tensor) -> Tensor:
    """Returns the upper triangular R with RᵀR = moments, or the roots of a diagonal."""
    if moments.dim() == 2:
        return moments.sqrt()
    upper, failures = torch.linalg.cholesky_ex(moments, upper=True)
    if failures.any():
        return torch.linalg.cholesky(moments.double(), upper=True).to(moments.dtype)
    return upper


def summed(moments: Sequence[Tensor]) -> Tensor:
    """Adds moments, which are kept as a diagonal if any of them is."""
    are_full = all(part.dim() == 3 for part in moments)
    return functools.reduce(torch.add, moments if are_full else map(diagonal, moments))
