"""Writes a column of times as text, however it stores them, on the clock that is wanted."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support import dates
from ...support.alerts import warn
from .columns import pyarrow
from .notation import is_plain_number

_DAY = 86_400
# A zone's offset changes only on a quarter of an hour, so it is looked up once for each quarter.
_QUARTER_HOUR = 900
# The Unix times that Python's datetime can show in any zone: from the second day of the year 1 to
# the last but one of 9999.
_PYTHONS_RANGE = (-62_135_510_400, 253_402_128_000)
# A spreadsheet's serial dates count days. Numbers below this one, in 1927, are not taken for dates.
_LEAST_SERIAL = 10_000
# The serial date of 1 January 1970, where Unix times begin.
_SERIAL_OF_1970 = 25_569
# Numbers above this serial date, in 2100, are not taken for dates.
_MOST_SERIAL = 73_051
_SAMPLED_TIMES = 1000
_COMPACT_DAY = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))[T_ ]?"
# Maps each pattern of a time without colons to its replacement with colons.
_COMPACT = {
    _COMPACT_DAY + r"([01]\d|2[0-4])(Z?)$": r"\1 \2:00\3",
    _COMPACT_DAY + r"([01]\d|2[0-4])([0-5]\d)(?:[0-6]\d(?:\.?\d+)?)?(Z|[+-]\d+)?$": r"\1 \2:\3\4",
}
_MONTH, _DAY_OF_MONTH, _HOUR = "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])", r"([01]\d|2[0-3])"
# Compact forms that are not supported, and would be misread as a Unix time or as a day in a far
# century. They get a warning.
_DOUBTFUL = {
    "YYMMDDHH": rf"^(2[2-9]|[3-8]\d|9[0-8]){_MONTH}{_DAY_OF_MONTH}{_HOUR}$",
    "YYMMDDHHMM": rf"^\d\d{_MONTH}{_DAY_OF_MONTH}{_HOUR}[0-5]\d$",
    "DDMMYYYYHH": rf"^{_DAY_OF_MONTH}{_MONTH}(19|20)\d\d{_HOUR}$",
    "MMDDYYYYHH": rf"^{_MONTH}{_DAY_OF_MONTH}(19|20)\d\d{_HOUR}$",
}


class UnreadableTime(ValueError):
    """Says what is wrong with a column's times. The caller names the column."""


def as_text(distinct: Any, in_utc: bool) -> Any:
    """Writes times as they read in their own zone, or else `in_utc`. Numbers stay numbers."""
    arrow, compute = pyarrow(), pyarrow("compute")
    if zone := getattr(distinct.type, "tz", None):
        return _of_zoned(distinct, "+00:00" if in_utc else zone)
    if arrow.types.is_floating(distinct.type):
        distinct = compute.if_else(compute.is_nan(distinct), None, distinct)
        # Arrow would write a large one with an exponent.
        texts = (x if x is None else repr(x).removesuffix(".0") for x in distinct.to_pylist())
        distinct = arrow.array(list(texts), arrow.large_string())
    return compute.utf8_trim_whitespace(distinct.cast(arrow.large_string()).fill_null(""))


def with_clocks(texts: Any) -> Any:
    """Rewrites the times that are numbers or have no colons. Unix times are in UTC."""
    return _of_numbers(with_colons(texts))


def extreme_numbers(texts: Any) -> list[str]:
    """Lists the least and the greatest number, which decide the unit of the whole column."""
    numeric = texts.filter(is_plain_number(texts))
    if not len(numeric):
        return []
    numbers = numeric.cast(pyarrow().float64()).to_numpy()
    return numeric.take([numbers.argmin(), numbers.argmax()]).to_pylist()


def on_clock(seconds: NDArray[np.int64], zone: datetime.tzinfo) -> Any:
    """Writes Unix times as a zone's clocks show them.

    Python's rules are used, since Arrow knows no summer time after 2037.
    """
    quarters, places = np.unique(seconds // _QUARTER_HOUR, return_inverse=True)
    starts = (quarters * _QUARTER_HOUR).clip(*_PYTHONS_RANGE).tolist()
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    moments = ((epoch + datetime.timedelta(seconds=start)).astimezone(zone) for start in starts)
    offsets = np.array([moment.utcoffset() for moment in moments], "timedelta64[s]")
    return _written(seconds + offsets.astype(np.int64)[places])


def _written(seconds: NDArray[np.int64]) -> Any:
    arrow = pyarrow()
    return arrow.array(seconds, arrow.timestamp("s")).cast(arrow.large_string())


def _of_zoned(stamps: Any, zone: str) -> Any:
    arrow, compute = pyarrow(), pyarrow("compute")
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError):  # a fixed offset
        moved = stamps.cast(arrow.timestamp(stamps.type.unit, zone))
        return moved.cast(arrow.large_string()).fill_null("")
    moments = stamps.cast(arrow.timestamp(stamps.type.unit)).fill_null(0).to_numpy()
    texts = on_clock(moments.astype("datetime64[s]").astype(np.int64), rules)
    return compute.if_else(stamps.is_valid(), texts, None).fill_null("")


def with_colons(texts: Any) -> Any:
    """Rewrites compact times such as 2024030408, if most of the long numbers have that form.

    A majority is needed, since one Unix time in a hundred looks like that by chance.
    """
    compute = pyarrow("compute")
    compact = compute.match_substring_regex(texts, "|".join(_COMPACT))
    others = compute.and_not(compute.match_substring_regex(texts, r"^\d{9}"), compact)
    if compact.true_count > others.true_count:
        if others.true_count:
            odd = texts.filter(others)[0].as_py()
            raise UnreadableTime(f"has {odd[:40]!r} among times such as {texts.filter(compact)[0]}")
        for pattern, replacement in _COMPACT.items():
            texts = compute.replace_substring_regex(texts, pattern, replacement)
    return texts


def _of_numbers(texts: Any) -> Any:
    """Rewrites Unix times and a spreadsheet's serial dates."""
    compute = pyarrow("compute")
    numeric = is_plain_number(texts)
    if not numeric.true_count:
        return texts
    as_written = texts.filter(numeric)
    _doubt_other_forms(as_written)
    numbers = as_written.cast(pyarrow().float64()).to_numpy()
    lowest, highest = numbers.min(), numbers.max()
    if lowest >= _LEAST_SERIAL and _SERIAL_OF_1970 <= highest <= _MOST_SERIAL:
        written = _written(((numbers - _SERIAL_OF_1970) * _DAY).round().astype(np.int64))
        if not (numbers % 1).any():
            written = compute.utf8_slice_codeunits(written, 0, len("2024-03-04"))
    elif unit := dates.timestamp_unit(highest, highest):
        _check_one_unit(numbers, unit)
        written = _written((numbers // unit).clip(*_PYTHONS_RANGE).astype(np.int64))
        written = compute.utf8_rpad(written, len("2024-03-04 08:30:00Z"), "Z")
    else:
        return texts
    return compute.replace_with_mask(texts, numeric, written)


def _doubt_other_forms(texts: Any) -> None:
    """Warns if several numbers all fit an unsupported compact form. A lone one may by chance."""
    matches = pyarrow("compute").match_substring_regex
    sample = pyarrow("compute").unique(texts[:_SAMPLED_TIMES])
    for form, pattern in _DOUBTFUL.items():
        if matches(sample, pattern).true_count == len(sample) > 1:
            warn(
                f"times such as {sample[0]} look like {form}, but were not read so; if they are, "
                "write them as YYYYMMDDHH or YYYYMMDDHHMM"
            )
            return


def _check_one_unit(numbers: NDArray[np.float64], unit: int) -> None:
    """Refuses a column of Unix times that mixes units.

    Read as milliseconds, any times in seconds and any dates fall in 1970, far from the rest.
    """
    years = numbers / (365 * _DAY * unit)
    strays = numbers[(numbers >= _LEAST_SERIAL) & (years < 1)]
    if len(strays) and not ((years >= 1) & (years < 10)).any():
        raise UnreadableTime(
            f"mixes units: it has {strays[0]:.0f} among Unix times such as {numbers.max():.0f}"
        )
