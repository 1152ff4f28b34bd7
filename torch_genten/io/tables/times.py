"""Takes a part, such as the hour or the weekday, of each time in a column."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support import dates
from .clocks import UnreadableTime, extreme_numbers, on_clock, with_clocks, with_colons
from .columns import pyarrow
from .notation import is_plain_number
from .values import is_missing

# For each part, a function from a date to a key that sorts in calendar order, and the label.
_PARTS: dict[str, Callable[[datetime.date], tuple[Any, str]]] = {
    "weekday": lambda day: (day.weekday(), dates.WEEKDAYS[day.weekday()][:3]),
    "date": lambda day: (day, day.isoformat()),
    "week": lambda day: (day.isocalendar()[:2], "{:04}-W{:02}".format(*day.isocalendar())),
    "month": lambda day: (day.month, dates.MONTHS[day.month - 1][:3]),
    "year": lambda day: (day.year, str(day.year)),
}
# The parts that a date still has if it is coarser than a day.
_PARTS_OF = {"week": ("week",), "month": ("month", "year"), "quarter": ("year",), "year": ("year",)}
# A prefix that marks a text as an hour and not a day. Days are trimmed, so none begins with it.
_CLOCK = " "


class TimeParts(NamedTuple):
    """A part of each of a column's distinct days or hours.

    Attributes:
        rows: for each cell, the position of its label.
        labels: in calendar order.
        date_order: the order of day, month and year, if the dates depend on one and reveal it.
        mixed: two dates that suggest that there are several orders, if any do.
    """

    rows: NDArray[np.int64]
    labels: list[str]
    date_order: str | None
    mixed: tuple[str, str] | None


def telling_times(texts: Any, has_zone: bool) -> dict[str, str]:
    """Picks the cells that decide how others are read. Cells that decide alike share a key.

    Those are the extreme numbers, and for a move to another zone one time on each day.
    """
    compute = pyarrow("compute")
    found = {text: text for text in extreme_numbers(texts)}
    if has_zone:
        texts = with_colons(texts.filter(compute.invert(is_plain_number(texts))))
        fields = compute.extract_regex(texts, dates.MOMENT.pattern)
        zoned = compute.not_equal(_joined(fields, "zone", "offset"), "")
        days = _joined(fields, "day", "year").filter(zoned)
        firsts = compute.index_in(compute.unique(days), days)
        examples = texts.filter(zoned).take(firsts)
        found |= zip(days.take(firsts).to_pylist(), examples.to_pylist(), strict=True)
    return found


def days_or_hours(
    texts: Any, part: str, date_order: str | None, zone: datetime.tzinfo | None
) -> Any:
    """Cuts each time down to the text that its part follows from.

    Millions of times have few distinct days and hours, so only those need go through Python.
    """
    arrow, compute = pyarrow(), pyarrow("compute")
    texts = with_clocks(texts)
    if zone is not None:
        texts = _moved(texts, zone, date_order)
    fields = compute.extract_regex(texts, dates.MOMENT.pattern)
    days = _joined(fields, "day", "year")
    if part != "hour":
        return days
    clocks = _joined(fields, "hour", "half")
    nothing, mark = (arrow.scalar(text, arrow.large_string()) for text in ("", _CLOCK))
    marked = compute.binary_join_element_wise(nothing, clocks, mark)
    return compute.if_else(compute.not_equal(clocks, ""), marked, days)


def time_parts(listed: list[str], part: str, date_order: str | None) -> TimeParts:
    """Takes a part of each of the distinct texts that `days_or_hours` gave for a column."""
    known = [text for text in listed if not is_missing(text)]
    if part == "hour":
        bare = [text for text in known if not text.startswith(_CLOCK)]
        _read_days(bare, date_order)
        if len(bare) == len(known):
            raise UnreadableTime("has no time of day, such as 13:05")
        keyed = dict.fromkeys(bare, (0, "0"))  # a bare date is midnight
        keyed |= {text: _hour(text.strip()) for text in known if text not in keyed}
    elif known:
        keyed = _parts_of_days(known, part, date_order)
    else:
        raise UnreadableTime("has no date")
    labels = [""] * (len(keyed) < len(listed)) + [label for _, label in sorted(set(keyed.values()))]
    rows = {label: row for row, label in enumerate(labels)}
    of_listed = np.array([rows[keyed[text][1] if text in keyed else ""] for text in listed])
    mixed = None if date_order or part in ("hour", "year") else dates.sign_of_mixed_orders(listed)
    return TimeParts(of_listed, labels, dates.settled_order(list(map(str.strip, listed))), mixed)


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
