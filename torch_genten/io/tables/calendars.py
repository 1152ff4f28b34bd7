"""Adds rows for the dates that a table lacks, so that a mode of dates has no holes."""

from collections.abc import Container

import numpy as np

from ...results.calendars import Schedule, is_date, mostly_dates, schedule_of
from ...results.labels import Calendar
from ...support.alerts import warn
from .modes import Mode

_MOST_ROWS = 10**7
# A gap gets a warning if it has more rows than this, and more than all the rest of the calendar.
_LONG_GAP = 100


def with_calendars(modes: list[Mode], given: Container[str], place: str) -> list[Mode]:
    """Fills in each mode of dates, unless its name is among those whose labels are `given`."""
    dated = [
        mode.name for mode in modes if mode.name.endswith(":year") or mostly_dates(mode.labels)
    ]
    if not dated:
        raise ValueError(
            f"{place}: calendar needs a mode of dates, such as time:date, time:week or a column of "
            f"2024-03-04, but the modes are {[mode.name for mode in modes]}"
        )
    return [
        _filled(mode, f"{place}: {mode.name!r}")
        if mode.name in dated and mode.name not in given
        else mode
        for mode in modes
    ]


def _schedule(mode: Mode, place: str) -> Schedule:
    if mode.name.endswith(":year") and all(map(str.isdecimal, mode.labels)):
        return Schedule(list(map(int, mode.labels)), 1, str)
    if schedule := schedule_of(mode.labels):
        return schedule
    if strays := [label for label in mode.labels if not is_date(label)]:
        raise ValueError(f"{place} has {strays[0][:40]!r}, which has no place on a calendar")
    raise ValueError(
        f"{place} has dates that can be read in several ways, or that mix days with longer "
        "periods; if day and month are in doubt, give date_order"
    )


def _filled(mode: Mode, place: str) -> Mode:
    places, step, label_at = _schedule(mode, place)
    calendar = range(min(places), max(places) + 1, step)
    if len(calendar) > _MOST_ROWS:
        raise ValueError(
            f"{place} would get {len(calendar):,} rows from {label_at(calendar[0])} to "
            f"{label_at(calendar[-1])}; to group its times, use a mode such as time:date"
        )
    rows = (np.array(places, np.int64) - calendar.start) // step
    present = np.unique(rows)
    labels = list(map(label_at, calendar))
    gaps = np.diff(present, append=present[-1])
    if gaps.max() > max(_LONG_GAP, len(labels) / 2):
        first, last = present[gaps.argmax() :][:2]
        warn(
            f"{place} has nothing between {labels[first]} and {labels[last]}, so most of its "
            "calendar is empty"
        )
    absent = (labels[row] for row in np.setdiff1d(np.arange(len(labels)), present))
    return mode._replace(labels=Calendar(labels, absent), rows=rows[mode.rows])
