"""A table of any format, seen as named columns of pyarrow's that come a batch at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...results.labels import list_names
from ...support.extras import require
from ...support.process_group import ProcessGroup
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


class Batch(NamedTuple):
    """Some rows of a table.

    Attributes:
        columns: the columns that were asked for, under their positions in the table.
        first_row: the number of the batch's first row, counted from 0 among the rows of data.
    """

    columns: Mapping[int, Any]
    first_row: int
    rows: int


class ReadAgain(Exception):
    """Raised when a block shows that earlier batches were misread, so the pass must start over."""


class Table(NamedTuple):
    """A table that has been opened.

    Attributes:
        batches: given the positions of some columns and the processes that share the table, it
            makes one pass over this process's batches. No batch is empty, and all passes agree.
        place: names where the rows are, for messages.
        semicolons: whether semicolons separate the fields, which suggests decimal commas.
    """

    names: list[str]
    batches: Callable[[Sequence[int], ProcessGroup], Iterator[Batch]]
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


def table_in_memory(
    names: list[str], read: Callable[[int], Any], place: str, batch_rows: int
) -> Table:
    """Makes a table from `read`, a function that returns the whole column at a position."""

    def batches(positions: Sequence[int], sharers: ProcessGroup) -> Iterator[Batch]:
        whole = {position: read(position) for position in positions}
        count = len(whole[positions[0]])
        for first in range(0, count, batch_rows)[sharers.member :: sharers.size]:
            columns = {p: column.slice(first, batch_rows) for p, column in whole.items()}
            yield Batch(columns, first, min(batch_rows, count - first))

    return Table(names, batches, place)
