"""Decides whether a mode's rows lie along a line, such as time, and where each of them does."""

import datetime
import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..support import dates
from .calendars import is_date
from .labels import NUMBER

# A mode with at most this many rows is drawn as bars, since they can show every row.
FEW_ROWS = 5
# A mode with more numeric labels than this is taken to hold identifiers, which have no order,
# unless its neighbouring rows have similar loadings.
_MAX_ORDERED_NUMBERS = 400
# A mode is still drawn as a line if a few of its labels, such as an empty one, have no place on
# it. The limit is the larger of this number and this share of the labels.
_STRAYS = 2
_STRAY_SHARE = 0.02
# Databases write dates outside these years for "never" and "always".
_YEARS = range(1000, 2900)
_SAMPLED_LABELS = 40
# Dates are regular if most steps between them are within this share of their median, as months are.
_REGULAR_SHARE = 0.15
# Among regular dates, a step of more than this many times the median is a gap in the line.
_GAP_STEPS = 1.5


class Gaps(NamedTuple):
    """The rows of a mode's unknown slices, and whether a penalty has filled them in."""

    rows: list[int]
    are_filled: bool


def checked_gaps(stored: Any, shape: Sequence[int]) -> dict[int, list[int]]:
    """Reads a stored model's unknown slices, which are pairs of a mode and a list of its rows."""
    gaps = {int(mode): list(map(int, rows)) for mode, rows in stored}
    if not all(0 <= row < shape[mode] for mode, rows in gaps.items() for row in rows):
        raise ValueError("the model's unknown slices are not among its rows")
    return gaps


class Timeline(NamedTuple):
    """Where a mode's rows lie.

    Attributes:
        rows: those that have a place, from left to right.
        places: a number or a `datetime` for each of them.
        named: whether the places only count the labels, as of weekdays, which then mark the axis.
    """

    rows: list[int]
    places: list[Any]
    named: bool = False

    def strays(self, length: int) -> list[int]:
        """Lists the rows that have no place."""
        return [] if len(self.rows) == length else sorted(set(range(length)).difference(self.rows))

    def stretches(self, gaps: Gaps) -> list[range]:
        """Cuts the line where dates are absent or slices unknown. Returns positions along it."""
        unknown, longest = set(gaps.rows), self._longest_step()
        stretches: list[range] = []
        for position, row in enumerate(self.rows):
            if row in unknown:
                continue
            goes_on = bool(stretches) and stretches[-1].stop == position
            if goes_on and longest and self.places[position] - self.places[position - 1] > longest:
                goes_on = False
            stretches.append(range(stretches.pop().start if goes_on else position, position + 1))
        return stretches

    def guesses(self, gaps: Gaps) -> list[range]:
        """Returns each run of rows that were filled in, with the known row on either side."""
        filled = set(gaps.rows if gaps.are_filled else ())
        runs = itertools.groupby(
            range(len(self.rows)), lambda position: self.rows[position] in filled
        )
        inner = (list(run) for is_filled, run in runs if is_filled)
        return [range(max(run[0] - 1, 0), min(run[-1] + 2, len(self.rows))) for run in inner]

    def _longest_step(self) -> datetime.timedelta | None:
        """Returns the longest step that is no gap, or None unless the places are regular dates."""
        if not isinstance(self.places[0], datetime.datetime):
            return None
        steps = [(b - a).total_seconds() for a, b in itertools.pairwise(self.places)]
        usual = statistics.median_low(steps)
        regular = sum(abs(step - usual) <= _REGULAR_SHARE * usual for step in steps)
        return datetime.timedelta(seconds=_GAP_STEPS * usual) if 2 * regular >= len(steps) else None


def timeline_of(factor: Tensor, labels: Sequence[str] | None, index_base: int) -> Timeline | None:
    """Places a mode's rows along a line, or returns None if they have no order."""
    if labels is None:
        rows = list(range(len(factor)))
        return Timeline(rows, [row + index_base for row in rows]) if _is_smooth(factor) else None
    if len(labels) <= FEW_ROWS:
        return None
    for names in (dates.WEEKDAYS, dates.MONTHS):
        if len(labels) <= len(names) + _STRAYS:
            numbers = dates.name_numbers(names)
            if line := _line_of([numbers.get(label.strip().lower()) for label in labels]):
                return line._replace(named=True)
    sample = labels[:: len(labels) // _SAMPLED_LABELS + 1]
    if _mostly([is_date(label) for label in sample]) and (line := _line_of(_moments(labels))):
        return line
    if len(labels) <= _MAX_ORDERED_NUMBERS or _is_smooth(factor):
        return _line_of(list(map(_number, labels)))
    return None


def _is_smooth(factor: Tensor) -> bool:
    centred = factor - factor.mean(0)
    alike = (centred[1:] * centred[:-1]).sum() > 0.7 * centred.square().sum()
    return len(factor) > 2 * FEW_ROWS and bool(alike)


def _mostly(flags: Sequence[bool]) -> bool:
    return len(flags) - sum(flags) <= max(_STRAYS, _STRAY_SHARE * len(flags))


def _line_of(places: Sequence[Any]) -> Timeline | None:
    if not _mostly([place is not None for place in places]):
        return None
    pairs = sorted((place, row) for row, place in enumerate(places) if place is not None)
    if pairs[0][0] == pairs[-1][0]:
        return None
    return Timeline([row for _, row in pairs], [place for place, _ in pairs])


def _number(label: str) -> float | None:
    return float(label) if NUMBER.fullmatch(label) and math.isfinite(float(label)) else None


def _moments(labels: Sequence[str]) -> list[datetime.datetime | None]:
    moments = list(map(dates.split_moment, labels))
    periods, *others = dates.best_readings([moment.day for moment in moments], None)
    return [
        datetime.datetime.combine(period.start, moment.time or datetime.time())
        if period and period.start.year in _YEARS and not others
        else None
        for moment, period in zip(moments, periods, strict=True)
    ]
