"""Dates and times, as people and programs write them.

A column is read as a whole, since only its other dates can tell whether 01/02 is in January.
Lenient parsers guess for each date on its own, and fill in whatever it lacks.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

DATE_ORDERS = ("dmy", "mdy", "ymd")
# These names do not come from the locale, so that labels are the same on every machine.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August"),
    *("September", "October", "November", "December"),
)
# Splits a text into its date and its time of day. It matches any text, and works both in Python's
# `re` and in pyarrow. The group `year` is for C's `ctime` format, which puts the year after the
# time.
MOMENT = re.compile(
    r"(?s)^(?P<day>.*?)(?:(?:^|[Tt _,:]+)"
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    "[ \u202f]*(?P<half>[AaPp][.]?[Mm][.]?)?"
    r" *(?P<zone>Z|[A-Z]{2,5})? *(?P<offset>[+-][0-9]{1,2}:?(?:[0-9]{2})?)?"
    r"(?: (?P<year>[0-9]{4}))?)?$"
)

# The range of numbers that are taken for Unix times: the years 1980 to 2100, in seconds since 1970.
# Earlier times look too much like ordinary numbers.
_TIMESTAMP_RANGE = (315_532_800, 4_102_444_800)
_LONGEST_DATE = 60
# As in POSIX, a year of two digits lies between 1969 and 2068.
_FIRST_SHORT_YEAR = 1969
_FILLERS = {"st", "nd", "rd", "th", "of", "年", "月", "日", "년", "월", "일"}


def name_numbers(names: Sequence[str]) -> dict[str, int]:
    """Maps each name in lower case, whole or cut to three or four letters, to its number from 1."""
    return {name.lower()[:n]: k for k, name in enumerate(names, 1) for n in (3, 4, None)}


_MONTH_NUMBERS = name_numbers(MONTHS)
_IGNORED = _FILLERS | set(name_numbers(WEEKDAYS))


class Period(NamedTuple):
    """A date, or the first day of a longer period.

    Attributes:
        length: `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`.
    """

    start: datetime.date
    length: str = "day"


class Moment(NamedTuple):
    """A timestamp, split into the text of its date and its time of day, if it has one."""

    day: str
    time: datetime.time | None


def timestamp_unit(lowest: float, highest: float) -> int | None:
    """Returns the ticks per second if numbers in this range could be Unix times, or else None."""
    first, last = _TIMESTAMP_RANGE
    units = (1, 10**3, 10**6, 10**9)
    return next((unit for unit in units if first * unit <= lowest <= highest <= last * unit), None)


def hour_of(hour: str, half: str = "") -> int | None:
    """Returns the hour from 0 to 23, given AM or PM where the clock has twelve."""
    if half:
        return int(hour) % 12 + 12 * (half[0] in "Pp") if int(hour) <= 12 else None
    return int(hour) if int(hour) < 24 else None


def utc_offset(zone: str) -> int | None:
    """Returns the seconds by which a zone such as `GMT +05:30` is ahead of UTC, if it says."""
    if found := re.search("([+-])([0-9]{1,2}?):?([0-9]{2})?$", zone.removesuffix(":")):
        sign, hours, minutes = found.groups("0")
        return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes))
    return 0 if zone in ("Z", "UT", "UTC", "GMT") else None


def split_moment(text: str) -> Moment:
    found = MOMENT.match(text.strip()) if ":" in text and len(text) < _LONGEST_DATE else None
    hour = hour_of(found["hour"], found["half"] or "") if found and found["hour"] else None
    if found is None or hour is None:
        return Moment(text.strip(), None)
    second, fraction = divmod(min(float((found["second"] or "0").replace(",", ".")), 59.999999), 1)
    time = datetime.time(hour, int(found["minute"]), int(second), round(fraction * 1e6))
    return Moment(f"{found['day']} {found['year'] or ''}".strip(), time)


def read_period(text: str, order: str) -> Period | None:
    """Reads a date without a time of day. The order counts only where the text leaves it open."""
    if len(text) > _LONGEST_DATE or not re.fullmatch(r"\w[\w ,./-]*", text):
        return None
    words = [w for w in re.findall(r"[0-9]+|[^\W0-9_]+", text.lower()) if w not in _IGNORED]
    # `form` has a code for each word: "4" or "8" for a number of that many digits, "d" for one of
    # one or two digits, and "m" for a month's name. So "2024 Jan 5" has the form "4 m d".
    form = " ".join(map(_kind_of, words))
    numbers = [_MONTH_NUMBERS.get(w) or int(w) for w in words if _kind_of(w) in tuple("48dm")]
    try:
        return _period(form, numbers, [len(word) for word in words], order)
    except ValueError:
        return None


def _kind_of(word: str) -> str:
    if word.isascii() and word.isdecimal():
        return {1: "d", 2: "d", 4: "4", 8: "8"}.get(len(word), "?")
    return "m" if word in _MONTH_NUMBERS else word.upper()


def _period(form: str, numbers: list[int], digits: list[int], order: str) -> Period | None:
    def day(fields: str) -> Period | None:
        year, month, number = (numbers[fields.index(field)] for field in "ymd")
        if digits[fields.index("y")] == 2:
            year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
        return Period(datetime.date(year, month, number)) if digits[fields.index("y")] > 1 else None

    match form:
        case "4 d d" | "4 m d":
            return day("ymd")
        case "d m 4" | "d m d":
            return day("dmy")
        case "m d 4" | "m d d":
            return day("mdy")
        case "d d 4" | "d d d":
            return day(order) if form == "d d d" or order != "ymd" else None
        case "8":
            return Period(datetime.date.fromisoformat(f"{numbers[0]:08}"))
        case "4 d" | "4 m" | "4 M d" | "d 4" | "m 4":
            return Period(datetime.date(max(numbers), min(numbers), 1), "month")
        case "4 Q d" | "Q d 4":
            return Period(datetime.date(max(numbers), 3 * min(numbers) - 2, 1), "quarter")
        case "4 W d":
            return Period(datetime.date.fromisocalendar(numbers[0], numbers[1], 1), "week")
        case "4":
            return Period(datetime.date(numbers[0], 1, 1), "year")
    return None


def _readings_of(text: str) -> set[Period | None]:
    day = split_moment(text).day
    return {read_period(day, order) for order in DATE_ORDERS}


def looks_like_date(text: str) -> bool:
    return any(_readings_of(text))


def depends_on_order(text: str) -> bool:
    """Says whether this is a date of numbers alone that does not begin with a whole year."""
    return len(_readings_of(text)) > 1


def best_readings(texts: Sequence[str], order: str | None) -> list[list[Period | None]]:
    """Reads the dates in whichever orders of day, month and year parse the most of them.

    Orders that give the same dates are returned only once.
    """
    distinct, orders = set(texts), [order] if order else DATE_ORDERS
    found = [{text: read_period(text, each) for text in distinct} for each in orders]
    counts = [sum(map(bool, reading.values())) for reading in found]
    best = [r for n, r in enumerate(found) if counts[n] == max(counts) and r not in found[:n]]
    return [[reading[text] for text in texts] for reading in best]


def settled_order(texts: Sequence[str]) -> str | None:
    """Returns the order of these dates, if they need one and no other fits as many of them."""
    open_ = [split_moment(text).day for text in set(texts) if depends_on_order(text)]
    counts = {each: sum(bool(read_period(day, each)) for day in open_) for each in DATE_ORDERS}
    best = [order for order, count in counts.items() if count == max(counts.values())]
    return best[0] if len(best) == 1 else None


def sign_of_mixed_orders(texts: Sequence[str]) -> tuple[str, str] | None:
    """Returns two dates that suggest that a column has more than one order, if it has such."""
    distinct = sorted(set(texts))
    fitting = {
        text: {order for order in DATE_ORDERS if read_period(text, order)}
        for text in distinct
        if depends_on_order(text)
    }
    telling = [text for text, orders in fitting.items() if not {"dmy", "mdy"} <= orders]
    if not telling:
        return None
    first = telling[0]
    styles = {re.sub("[0-9]", "", text) for text in telling}
    for text, orders in fitting.items():
        # Dates with other separators come from another program, which may have another order.
        if orders.isdisjoint(fitting[first]) or re.sub("[0-9]", "", text) not in styles:
            return first, text
    # A spreadsheet converts the dates that fit its own order, wrongly, and leaves the rest as text.
    others = {text: read_period(text, "ymd") for text in distinct if text not in fitting}
    converted = {text: period.start for text, period in others.items() if period}
    if converted and len(telling) == len(fitting) and max(d.day for d in converted.values()) <= 12:
        return next(((first, text) for text, d in converted.items() if d.day != d.month), None)
    return None


def mixed_orders(first: str, second: str) -> str:
    """Says that these two dates may differ in their order."""
    return (
        f"has both {first!r} and {second!r}, so day and month may be swapped in some of its dates"
    )


def ambiguity(text: str, first: Period, second: Period) -> str:
    """Asks which of two readings of a date is meant."""
    return (
        f"has {text!r}, which could be {first.start} or {second.start}; say whether day, month or "
        "year comes first, with --date-order or date_order= as dmy, mdy or ymd"
    )
