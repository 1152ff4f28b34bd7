"""What a user asks of a table: which columns become what, and how their cells are read."""

import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...results.labels import list_names
from ...support import checks
from ...support.dates import DATE_ORDERS
from ...tensors.coo import DUPLICATES
from ..gaps import check_missing_value

TIME_PARTS = ("hour", "weekday", "date", "week", "month", "year")
_NUMBER = re.compile("[0-9]{1,9}")


@dataclass(kw_only=True)
class Request:
    """The options of `from_table` that concern reading, which its docstring describes.

    Attributes:
        earlier_orders: for some modes' names, the order that their dates showed in earlier tables.
    """

    modes: Sequence[str]
    value: str | Sequence[str] | None = None
    wide: str | None = None
    stack: str | None = None
    duplicates: str = "sum"
    skip_missing: bool = False
    missing_value: float | None = None
    header: bool | None = None
    sheet: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    calendar: bool | None = None
    earlier_orders: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.modes, str):
            raise TypeError(f"modes must be a list of column names, but it is {self.modes!r}")
        self.modes = list(map(str, self.modes))
        names = [str(name) for name in (self.stack, *self.modes, self.wide) if name is not None]
        checks.check_order("modes", len(names))
        checks.check_choice("duplicates", self.duplicates, DUPLICATES)
        self.skip_missing = checks.check_flag("skip_missing", self.skip_missing)
        self.calendar = checks.check_flag("calendar", self.calendar or False)
        self.missing_value = check_missing_value(self.missing_value)
        if self.missing_value is not None and not self.has_values:
            raise ValueError("missing_value marks gaps among the values, so name their column")
        if self.header is None and None not in (self.stack, self.wide):
            self.header = True  # a matrix has labels along its top, though they are numbers
        if self.header is not None:
            self.header = checks.check_flag("header", self.header)
        if self.date_order is not None:
            checks.check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.zone and not any(split_part(mode)[1] for mode in self.modes):
            raise ValueError("time_zone is for modes such as time:hour or time:date")
        if self.decimal is not None:
            checks.check_choice("decimal", self.decimal, (".", ","))
        if len(self.values) > 1 and self.wide is None:
            raise ValueError("value names several columns, so wide must name the mode they become")
        if len(set(names)) < len(names):
            raise ValueError(f"a column is used twice among {names}")

    @property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        """The rules of `time_zone`."""
        try:
            return None if self.time_zone is None else zoneinfo.ZoneInfo(str(self.time_zone))
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"time_zone is {self.time_zone!r}; use a name such as UTC or America/New_York. "
                "A system without their rules needs: pip install tzdata"
            ) from None

    @property
    def values(self) -> list[str]:
        """The columns of values, or with `wide` ranges of them, as the user gave them."""
        if isinstance(self.value, list | tuple | range):
            return list(map(str, self.value))
        return [] if self.value is None else [str(self.value)]

    @property
    def has_values(self) -> bool:
        """Whether the table holds values. If not, each row counts 1."""
        return bool(self.values) or self.wide is not None

    @property
    def wanted(self) -> list[str]:
        """The columns by which the header is found. Ranges are left out."""
        return [*self.modes, *(v for v in self.values if self.wide is None or ".." not in v)]


def split_part(wanted: str) -> tuple[str, str | None]:
    """Splits `time:hour` into the column and the part of its times."""
    column, colon, part = wanted.rpartition(":")
    return (column, part) if colon and part in TIME_PARTS else (wanted, None)


def as_number(wanted: str) -> int | None:
    """Returns the column's number, if it is given as one."""
    column = split_part(wanted)[0]
    return int(column) if _NUMBER.fullmatch(column) else None


def find_column(wanted: str, names: Sequence[str]) -> tuple[int, str | None] | None:
    """Returns a column's position and the part of its times.

    An exact name wins, then a name that differs only in case, and then a number.
    """
    for spell in (str, str.casefold):
        spelled = list(map(spell, names))
        for column, part in ((wanted, None), split_part(wanted)):
            if spell(column) in spelled:
                return spelled.index(spell(column)), part
    number = as_number(wanted)
    # Among names such as 0, 1 and 2, a number can only be a name.
    numbered = any(_NUMBER.fullmatch(name) and int(name) <= len(names) for name in names)
    if number and number <= len(names) and not numbered:
        return number - 1, split_part(wanted)[1]
    return None


def missing_columns(place: str, wanted: Sequence[str], names: Sequence[str]) -> ValueError:
    absent = [name for name in wanted if find_column(name, names) is None]
    message = f"{place} has no column {list_names(absent)}; its columns are {list_names(names)}"
    if any(name.rpartition(":")[0] in names for name in absent if ":" in name):
        message += f". After a colon may come {', '.join(TIME_PARTS)}"
    elif any(as_number(name) == 0 for name in absent):
        message += ". They are numbered from 1"
    return ValueError(message)
