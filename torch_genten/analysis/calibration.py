"""Learns from a series what its next number should be, and by how much that is usually missed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .trends import Vector
from .watching import REMEMBERED_SLICES

# A number is judged only if this many came before it.
LEAST_SLICES = 8
# A predictor is the median of `count` earlier numbers that lie `step` apart, as `(step, count)`.
# The first suits a steady series, the second one that drifts, and the others one with a period.
_PREDICTORS = [(1, 64), (1, 5), *((period, 3) for period in range(2, 32))]
# Among so many predictors one does well by luck, so any but the first must beat it by this many
# standard errors.
_HANDICAP = 3.0
# A miss counts as at most this many times the median miss. An earlier outage then does not hide
# the next, while a series with many holidays still gets a wider spread.
_LARGEST_MISS = 8.0
# No miss is cut that is among this share of the smallest, so a weekly event counts in full.
_ORDINARY_SHARE = 0.9
# The spread is at least that of this many of the latest misses.
_LATEST = 14
# The tails are never taken to be lighter than those of Student's t with these degrees of freedom.
_MOST_DEGREES = 10


class Calibration(NamedTuple):
    """For each of some numbers, Student's t distribution around what was expected of it."""

    expected: Vector
    spreads: Vector
    degrees_of_freedom: Vector

    def upper_tail(self, misses: Vector, least_spread: Vector | float) -> Vector:
        """Returns the chance of each miss or a larger one, by the series for even degrees."""
        deviations = misses / np.maximum(self.spreads, least_spread)
        sine = deviations / np.sqrt(deviations**2 + self.degrees_of_freedom)
        term = np.ones_like(sine)
        total = np.zeros_like(sine)
        for half in range(1, _MOST_DEGREES // 2 + 1):
            total += term * (2 * half <= self.degrees_of_freedom)
            term = term * (1 - sine**2) * (2 * half - 1) / (2 * half)
        return ((1 - sine * total) / 2).clip(np.finfo(float).eps, 1)


def calibrate(series: Vector, count: int) -> Calibration:
    """Judges each of the last `count` numbers by those before it. NaN marks an unknown one."""
    predictions = np.stack([_predict(series, *predictor) for predictor in _PREDICTORS])
    misses = np.abs(series - predictions)
    steps = np.array([step for step, _ in _PREDICTORS])
    calibration = Calibration(*np.full((3, count), np.nan))
    for number, place in enumerate(range(len(series) - count, len(series))):
        past = misses[:, max(place - REMEMBERED_SLICES, 0) : place]
        tries = np.isfinite(past).sum(1)
        # The very first number had no prediction. A period must have been seen to repeat.
        is_usable = (tries >= np.maximum(LEAST_SLICES - 1, steps)) & ~np.isnan(
            predictions[:, place]
        )
        if not is_usable.any():
            continue
        tries = tries.clip(1)
        caps = np.maximum(_LARGEST_MISS * _quantiles(past), _quantiles(past, _ORDINARY_SHARE))
        capped = np.minimum(past, caps[:, None])
        spreads = np.sqrt(np.nansum(capped**2, 1) / tries)
        handicaps = 1 + _HANDICAP / np.sqrt(2 * tries) * (np.arange(len(steps)) > 0)
        best = np.where(is_usable, spreads * handicaps, np.inf).argmin()
        calibration.expected[number] = predictions[best, place]
        calibration.spreads[number] = max(spreads[best], _latest_spread(capped[best]))
        calibration.degrees_of_freedom[number] = _degrees_of_freedom(capped[best], tries[best])
    return calibration


def _latest_spread(misses: Vector) -> float:
    """Measures the latest misses, since large ones come in spells.

    The worst two are cut down to the third, so that one outage does not hide the next.
    """
    latest = np.sort(misses[~np.isnan(misses)][-_LATEST:])
    return float(np.sqrt(np.mean(np.minimum(latest, latest[-3]) ** 2)))


def _degrees_of_freedom(misses: Vector, tries: int) -> int:
    """Gives few degrees to misses that have had long tails, or that are few themselves."""
    squares = (misses / (np.nanmax(misses) or 1)) ** 2
    kurtosis = np.nanmean(squares**2) / (np.nanmean(squares) ** 2 or 1)
    # Student's t has a kurtosis of 3 + 6 / (degrees − 4).
    of_the_tails = 4 + 6 / (kurtosis - 3) if kurtosis > 3 else _MOST_DEGREES
    return 2 * int(max(min(of_the_tails, tries / 4, _MOST_DEGREES), 4) / 2)


def _predict(series: Vector, step: int, count: int) -> Vector:
    padded = np.concatenate([np.full(step * count, np.nan), series])
    windows = np.lib.stride_tricks.sliding_window_view(padded[:-1], step * count)
    return _quantiles(windows[:, ::step])


def _quantiles(rows: NDArray[np.float64], share: float = 0.5) -> Vector:
    """Does the work of `np.nanquantile` along each row, much faster and without warnings."""
    if not rows.shape[1]:
        return np.full(len(rows), np.nan)
    ordered = np.sort(rows, 1)
    places = share * ((~np.isnan(rows)).sum(1) - 1).clip(0)
    below, above = (
        ordered[np.arange(len(rows)), nearest(places).astype(int)]
        for nearest in (np.floor, np.ceil)
    )
    return (below + above) / 2
