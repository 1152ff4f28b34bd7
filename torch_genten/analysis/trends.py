"""Straight lines and spreads that a few wild points cannot move."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

# For normal data, the standard deviation is this multiple of the median absolute deviation.
_DEVIATIONS_PER_MEDIAN = 1.4826
# A slope needs this many points, and `across` must differ by this much between their outer thirds.
_LEAST_POINTS, _LEAST_RANGE = 6, 0.2


def robust_spread(deviations: Vector) -> float:
    """Estimates the standard deviation of numbers that are centred on 0."""
    return _DEVIATIONS_PER_MEDIAN * float(np.median(np.abs(deviations)))


def robust_slope(across: Vector, heights: Vector) -> float:
    """Joins the medians of the outer thirds, as Tukey's resistant line does. Both are logarithms.

    Where the points cannot show a slope, it is 0.
    """
    if len(across) < _LEAST_POINTS:
        return 0.0
    low, _, high = np.array_split(np.argsort(across, kind="stable"), 3)
    run = np.median(across[high]) - np.median(across[low])
    rise = np.median(heights[high]) - np.median(heights[low])
    return float(rise / run) if run >= _LEAST_RANGE else 0.0
