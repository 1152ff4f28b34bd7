"""Small steps of arithmetic that must not overflow, lose digits or divide by zero."""

from typing import Any

import torch
from torch import Tensor


def as_divisor(numbers: Tensor) -> Tensor:
    """With 1 in place of 0."""
    return numbers.masked_fill(numbers == 0, 1)


def times_power_of_two(values: Any, exponent: int) -> Any:
    """Exact, and in two steps, since 2**exponent itself may not fit the dtype."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def largest_magnitude(values: Tensor) -> float:
    """NaN if any value is, and 0 if there is none."""
    return float(torch.stack(values.aminmax()).abs().max()) if values.numel() else 0.0
