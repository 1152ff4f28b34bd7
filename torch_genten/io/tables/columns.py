"""A table of any format, seen as named columns of pyarrow's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...results.labels import NUMBER, list_names
from ...support.alerts import warn
from ...support.extras import require
from .request import find_column, missing_columns, split_part


def pyarrow(submodule: str = "") -> Any:
    return require(f"pyarrow.{submodule}" if submodule else "pyarrow", "reading tables")


def reader_of(data: bytes) -> Any:
    """Returns a file of pyarrow's over a copy of these bytes.

    One of pyarrow's threads may be the last to let go of the file. If the bytes were Python's,
    that thread would need the interpreter, and would abort a program that is exiting.
    """
    arrow = pyarrow()
    copy = arrow.allocate_buffer(len(data))
    arrow.FixedSizeBufferWriter(copy).write(data)
    return arrow.BufferReader(copy)


class Columns(NamedTuple):
    """A table that has been opened.

    Attributes:
        read: gives the column at a position. A format that can do so reads no other.
        place: names where the rows are, for messages.
        semicolons: whether those separate the fields, as they do where numbers have commas.
    """

    names: list[str]
    read: Callable[[int], Any]
    place: str
    semicolons: bool = False

    def find(self, wanted: str) -> tuple[int, str | None]:
        """Returns a column's position, and the part of its times that is wanted."""
        found = find_column(wanted, self.names)
        if found is None:
            raise missing_columns(self.place, [wanted], self.names)
        name = self.names[found[0]]
        if self.names.count(name) > 1 and name in (wanted, split_part(wanted)[0]):
            raise ValueError(f"{self.place}: two columns are named {name!r}")
        asked = split_part(wanted)[0] if found[1] else wanted
        alike = [other for other in self.names if other.casefold() == asked.casefold()]
        if len(alike) > 1 and asked not in alike:
            raise ValueError(f"{self.place}: {asked!r} could be any of {list_names(alike)}")
        return found

    def name_of(self, position: int) -> str:
        return self.names[position] or f"column {position + 1}"


def is_text(column: Any) -> bool:
    types = pyarrow().types
    return bool(types.is_string(column.type) or types.is_large_string(column.type))


def text_columns(table: Any, names: Sequence[str] | None, place: str) -> Columns:
    """Takes a table of text, less its blank rows and the rows that repeat its column names."""
    compute = pyarrow("compute")

    def rows_like(cells: Sequence[str]) -> Any:
        alike = None
        for column, cell in zip(table.columns, cells, strict=True):
            # Joined files keep each one's byte-order mark.
            equal = compute.equal(compute.utf8_trim(column, " \t\ufeff"), cell)
            alike = equal if alike is None else compute.and_(alike, equal)
            if not compute.any(alike).as_py():
                break
        return alike

    # A row of nothing but delimiters is how a spreadsheet saves a blank line.
    dropped = rows_like([""] * table.num_columns)
    # Names that are all numbers could also be a row of data.
    wordy = names is not None and not all(NUMBER.fullmatch(name) for name in names if name)
    if names and wordy and compute.any(repeats := rows_like(names)).as_py():
        warn(
            f"{place}: the column names come again in {compute.sum(repeats).as_py():,} of the "
            f"rows, first in row {compute.index(repeats, True).as_py() + 1:,} of the data; "
            "those were left out"
        )
        dropped = compute.or_(dropped, repeats)
    if compute.any(dropped).as_py():
        table = table.filter(compute.invert(dropped))
    return Columns(list(names or [""] * table.num_columns), table.column, place)
