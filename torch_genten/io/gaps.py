"""A number that stands for an unknown value, as 0 does in traffic data and −999 elsewhere."""

import math
import numbers
from typing import Any

import numpy as np
from torch import Tensor

from .coordinates import RawEntries


def check_missing_value(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"missing_value must be a number, but it is {value!r}")
    return float(value)


def is_gap(values: Any, missing_value: float) -> Any:
    """Flags the values that equal `missing_value`, exactly or after it is rounded to float32."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(missing_value)) or missing_value
    return (values == missing_value) | (values == rounded)


def with_nan_in_gaps(x: Tensor, missing_value: float) -> Tensor:
    floating = x if x.is_floating_point() else x.double()
    return floating.masked_fill(is_gap(floating, missing_value), math.nan)


def without_gaps(raw: RawEntries, missing_value: float) -> RawEntries:
    kept = ~is_gap(raw.values.double(), missing_value)
    return raw._replace(indices=raw.indices[:, kept], values=raw.values[kept])
