"""Takes a part, such as the hour or the weekday, of each time in a column."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support import dates
from .clocks import UnreadableTime, as_text, on_clock
from .columns import pyarrow
from .values import is_missing

# For each part, a key that sorts in calendar order and the label, from a date.
_PARTS: dict[str, Callable[[datetime.date], tuple[Any, str]]] = {
    "weekday": lambda day: (day.weekday(), dates.WEEKDAYS[day.weekday()][:3]),
    "date": lambda day: (day, day.isoformat()),
    "week": lambda day: (day.isocalendar()[:2], "{:04}-W{:02}".format(*day.isocalendar())),
    "month": lambda day: (day.month, dates.MONTHS[day.month - 1][:3]),
    "year": lambda day: (day.year, str(day.year)),
}
# The parts that a date still has if it is coarser than a day.
_PARTS_OF = {"week": ("week",), "month": ("month", "year"), "quarter": ("year",), "year": ("year",)}


class TimeParts(NamedTuple):
    """A part of each of a column's distinct cells.

    Attributes:
        rows: for each cell, the position of its label.
        labels: in calendar order.
        date_order: the one that the dates have, if they need one and show it.
        mixed: two dates that suggest that there are several orders, if any do.
    """

    rows: NDArray[np.int64]
    labels: list[str]
    date_order: str | None
    mixed: tuple[str, str] | None


def time_parts(
    distinct: Any, part: str, date_order: str | None, zone: datetime.tzinfo | None
) -> TimeParts:
    """Takes a part of each of a column's distinct cells."""
    compute = pyarrow("compute")
    texts = as_text(distinct, in_utc=zone is not None)
    if zone is not None:
        texts = _moved(texts, zone, date_order)
    fields = compute.extract_regex(texts, dates.MOMENT.pattern)
    # Millions of times have few distinct days and hours, so only those go through Python.
    days = _joined(fields, "day", "year")
    if part == "hour":
        clocks = _joined(fields, "hour", "half")
        timed = compute.not_equal(clocks, "")
        untimed = compute.unique(days.filter(compute.invert(timed))).to_pylist()
        _read_days([text for text in untimed if not is_missing(text)], date_order)
        if not compute.any(timed).as_py():
            raise UnreadableTime("has no time of day, such as 13:05")
        texts, bare = compute.if_else(timed, clocks, days), set(untimed)
        listed = compute.unique(texts).to_pylist()
        keyed = {
            text: (0, "0") if text in bare else _hour(text)  # a bare date is midnight
            for text in listed
            if not is_missing(text)
        }
    else:
        texts, listed = days, compute.unique(days).to_pylist()
        if all(map(is_missing, listed)):
            raise UnreadableTime("has no date")
        keyed = _parts_of_days([text for text in listed if not is_missing(text)], part, date_order)
    labels = [""] * (len(keyed) < len(listed)) + [label for _, label in sorted(set(keyed.values()))]
    rows = {label: row for row, label in enumerate(labels)}
    of_listed = np.array([rows[keyed[text][1] if text in keyed else ""] for text in listed])
    places = compute.index_in(texts, pyarrow().array(listed, texts.type)).to_numpy()
    mixed = None if date_order or part in ("hour", "year") else dates.sign_of_mixed_orders(listed)
    return TimeParts(of_listed[places], labels, dates.settled_order(listed), mixed)


def _moved(texts: Any, zone: datetime.tzinfo, date_order: str | None) -> Any:
    """Rewrites times that say where they were taken, as the clocks of `zone` showed them."""
    compute = pyarrow("compute")
    fields = compute.extract_regex(texts, dates.MOMENT.pattern)
    zoned = compute.not_equal(_joined(fields, "zone", "offset"), "")
    if not zoned.true_count:
        raise UnreadableTime("has no time that says its zone, so time_zone cannot move any")
    fields = fields.filter(zoned)

    def read(first: str, second: str, seconds_of: Callable[[list[str]], list[int]]) -> Any:
        encoded = _joined(fields, first, second).dictionary_encode()
        return np.array(seconds_of(encoded.dictionary.to_pylist()))[encoded.indices.to_numpy()]

    def midnights(days: list[str]) -> list[int]:
        found = _parts_of_days(days, "date", date_order).values()
        return [int((day - datetime.date(1970, 1, 1)).total_seconds()) for day, _ in found]

    seconds = read("day", "year", midnights)
    seconds += read("hour", "half", lambda clocks: [3600 * _hour(clock)[0] for clock in clocks])
    seconds += 60 * compute.struct_field(fields, "minute").cast("int64").to_numpy()
    seconds -= read("zone", "offset", lambda zones: list(map(_offset, zones)))
    return compute.replace_with_mask(texts, zoned, on_clock(seconds, zone))


def _offset(zone: str) -> int:
    seconds = dates.utc_offset(zone)
    if seconds is None:
        raise UnreadableTime(f"has times in {zone!r}, which names several zones; write its offset")
    return seconds


def _joined(fields: Any, first: str, second: str) -> Any:
    arrow, compute = pyarrow(), pyarrow("compute")
    parts = (compute.struct_field(fields, name) for name in (first, second))
    blank = arrow.scalar(" ", arrow.large_string())
    return compute.utf8_trim_whitespace(compute.binary_join_element_wise(*parts, blank))


def _hour(clock: str) -> tuple[int, str]:
    hour = dates.hour_of(*clock.split())
    if hour is None:
        raise UnreadableTime(f"has the hour {clock!r}, which no clock shows")
    return hour, str(hour)


def _read_days(texts: list[str], date_order: str | None) -> list[list[dates.Period]]:
    """Returns each way of reading all these dates."""
    readings = dates.best_readings(texts, date_order)
    for text, period in zip(texts, readings[0], strict=True):
        if period is None:
            order = " in the order of the others" if dates.looks_like_date(text) else ""
            raise UnreadableTime(f"has {text[:40]!r}, which is not a date{order}")
    return [[period for period in reading if period] for reading in readings]


def _parts_of_days(
    texts: list[str], part: str, date_order: str | None
) -> dict[str, tuple[Any, str]]:
    first, *others = _read_days(texts, date_order)
    for text, period in zip(texts, first, strict=True):
        if period.length != "day" and part not in _PARTS_OF[period.length]:
            raise UnreadableTime(f"has {text!r}, which is a {period.length} and has no {part}")
    keys = [_PARTS[part](period.start) for period in first]
    for other in others:
        for text, key, ours, theirs in zip(texts, keys, first, other, strict=True):
            if _PARTS[part](theirs.start) != key:
                raise UnreadableTime(dates.ambiguity(text, ours, theirs))
    return dict(zip(texts, keys, strict=True))
