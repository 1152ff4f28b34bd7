"""Small steps of arithmetic that must not overflow, lose digits or divide by zero."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_BLOCK_ENTRIES = 1 << 17


def as_divisor(numbers: Tensor) -> Tensor:
    """Replaces each 0 by 1, so that dividing by the result leaves those entries as they are."""
    return numbers.masked_fill(numbers == 0, 1)


def times_power_of_two(values: Any, exponent: int) -> Any:
    """Multiplies by 2**exponent exactly, in two steps, since that power may not fit the dtype."""
    if not exponent:
        return values * 1.0
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def largest_magnitude(values: Tensor) -> float:
    """Returns the largest absolute value: NaN if any value is NaN, and 0 if there is none."""
    return float(torch.stack(values.aminmax()).abs().max()) if values.numel() else 0.0


def leading_signs(matrix: Tensor) -> Tensor:
    """Returns the sign, 1 or −1, of each column's entry of the largest magnitude."""
    return torch.where(matrix.amax(0) < -matrix.amin(0), -1, 1)


def gram_product(factors: Iterable[Tensor]) -> Tensor:
    """Multiplies the factors' Gram matrices entry by entry, in the factors' own dtype."""
    return torch.stack([factor.T @ factor for factor in factors]).prod(0)


def row_blocks(matrix: Tensor) -> tuple[Tensor, ...]:
    """Cuts a matrix into blocks of rows, so that the temporaries of a block stay in the cache."""
    return matrix.split(max(_BLOCK_ENTRIES // matrix.shape[1], 1))
