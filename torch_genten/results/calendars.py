"""Labels that are dates: where each lies on the calendar, and which are absent or come next."""

import contextlib
import datetime
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from typing import NamedTuple

from ..support import dates
from .labels import NUMBER

_SAMPLED_LABELS = 20
_SECOND = datetime.timedelta(seconds=1)
# For each length of a period, its number, and the label of the period that has a given number.
_PERIODS: dict[str, tuple[Callable[[datetime.date], int], Callable[[int], str]]] = {
    "day": (datetime.date.toordinal, lambda n: datetime.date.fromordinal(n).isoformat()),
    "week": (
        lambda day: day.toordinal() // 7,
        lambda n: "{:04}-W{:02}".format(*datetime.date.fromordinal(7 * n + 1).isocalendar()),
    ),
    "month": (lambda day: 12 * day.year + day.month - 1, lambda n: f"{n // 12:04}-{n % 12 + 1:02}"),
    "quarter": (lambda day: 4 * day.year + day.month // 3, lambda n: f"{n // 4:04}Q{n % 4 + 1}"),
}


class Schedule(NamedTuple):
    """Labels as places on a regular calendar.

    Attributes:
        places: an integer for each label.
        step: from one place of the calendar to the next.
        label_at: gives the label of any place.
    """

    places: list[int]
    step: int
    label_at: Callable[[int], str]

    @property
    def spacings(self) -> set[int]:
        """The differences between each label's place and the next one's."""
        return {later - earlier for earlier, later in itertools.pairwise(self.places)}


def is_date(label: str) -> bool:
    """Says whether a label is a date. A bare number is one only in the form 20240304."""
    is_number = NUMBER.fullmatch(label) and not (len(label) == 8 and label.isdecimal())
    return not is_number and dates.looks_like_date(label)


def mostly_dates(labels: Sequence[str]) -> bool:
    sample = labels[:: len(labels) // _SAMPLED_LABELS + 1]
    return 2 * sum(map(is_date, sample)) > len(sample)


def moments_of(labels: Sequence[str], date_order: str | None) -> list[Hashable | None]:
    """Gives each label a key that other spellings of its date or time share, or else None."""
    if not mostly_dates(labels):
        return [None] * len(labels)

    def key(label: str) -> Hashable | None:
        with contextlib.suppress(ValueError):
            if ":" in label:  # only this reading keeps the offset of a time zone
                return datetime.datetime.fromisoformat(label)
        moment = dates.split_moment(label)
        (period,), *others = dates.best_readings([moment.day], date_order)
        if period is None or any(other != [period] for other in others):
            return None
        start = datetime.datetime.combine(period.start, moment.time or datetime.time())
        return start if period.length == "day" else period

    return list(map(key, labels))


def schedule_of(labels: Sequence[str]) -> Schedule | None:
    """Places labels on a calendar, or returns None unless each is an unambiguous date or time."""
    if not mostly_dates(labels):
        return None
    moments = list(map(dates.split_moment, labels))
    readings, *others = dates.best_readings([moment.day for moment in moments], None)
    periods = [period for period in readings if period]
    lengths = {period.length for period in periods}
    if others or len(periods) < len(labels) or len(lengths) > 1 or "year" in lengths:
        return None
    days = [period.start for period in periods]
    if any(moment.time for moment in moments):
        times = (moment.time or datetime.time() for moment in moments)
        return _of_times(labels, list(map(datetime.datetime.combine, days, times)))
    (length,) = lengths
    if length == "day":
        return _of_days(days)
    number, label_at = _PERIODS[length]
    return Schedule(list(map(number, days)), 1, label_at)


def _common_step(places: Sequence[int]) -> int:
    return math.gcd(*(place - places[0] for place in places)) or 1


def _start_of_month(less: datetime.timedelta, number: int) -> str:
    return str(datetime.date(number // 12, number % 12 + 1, 1) - less)


def _of_days(days: list[datetime.date]) -> Schedule:
    """Finds the step between dates: a day, or for three or more perhaps a week or some months."""
    (day_number, day_label), (month_number, _) = _PERIODS["day"], _PERIODS["month"]
    are_enough = len(set(days)) > 2
    for shift in (datetime.timedelta(0), datetime.timedelta(1)) if are_enough else ():
        if all(day < datetime.date.max and (day + shift).day == 1 for day in days):
            months = [month_number(day + shift) for day in days]
            step = math.gcd(_common_step(months), 12)
            return Schedule(months, step, functools.partial(_start_of_month, shift))
    places = list(map(day_number, days))
    return Schedule(places, 7 if are_enough and _common_step(places) % 7 == 0 else 1, day_label)


def _of_times(labels: Sequence[str], on_the_clock: list[datetime.datetime]) -> Schedule:
    """Times that say their offset are placed by it, and new labels get the last one's form."""
    try:
        moments = list(map(datetime.datetime.fromisoformat, labels))
        last = max(moments)
    except (ValueError, TypeError):
        moments = on_the_clock
        last = max(moments)
    model = labels[moments.index(last)]
    places = [round((moment - last) / _SECOND) for moment in moments]
    step = _common_step(places)
    has_seconds = step % 60 or last.second or f"{last:%H:%M}:00" in model

    def label_at(place: int) -> str:
        separator = "T" if model[10:11] == "T" else " "
        text = (last + place * _SECOND).isoformat(
            separator, "seconds" if has_seconds else "minutes"
        )
        return text.replace("+00:00", "Z") if model.endswith("Z") else text

    return Schedule(places, step, label_at)


def following_labels(labels: Sequence[str], count: int) -> list[str]:
    """Continues dates, or evenly spaced numbers. After any others come "+1", "+2" and so on."""
    steps = range(1, count + 1)
    if schedule := schedule_of(labels):
        step, *others = schedule.spacings or {0}
        step = schedule.step if others or not step else step
        return [schedule.label_at(schedule.places[-1] + k * step) for k in steps]
    if all(map(NUMBER.fullmatch, labels)):
        numbers = list(map(Decimal, labels))
        spacing, *uneven = {b - a for a, b in itertools.pairwise(numbers)} or {Decimal(1)}
        if spacing and not uneven:
            return [str(numbers[-1] + k * spacing) for k in steps]
    taken = set(labels)
    return list(
        itertools.islice((f"+{k}" for k in itertools.count(1) if f"+{k}" not in taken), count)
    )
