"""Opens a table, whether it is a file of some format or a data frame."""

import contextlib
import functools
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from ...tensors.disk.budget import Budget
from ...tensors.disk.spool import Spool
from .. import recognition
from .column_types import register_pandas_types, to_arrow
from .columns import Table, pyarrow, reader_of, table_in_memory
from .delimited import read_delimited
from .headers import ROWS_SEARCHED
from .json_records import is_json, read_json
from .parquet import read_parquet
from .request import Request
from .text_blocks import TextBlocks
from .workbook import read_workbook

# A row of a table takes about as much memory as this many entries of a tensor.
_ENTRIES_FOR_A_ROW = 4


def place_of(table: Any) -> str:
    return os.fspath(table) if isinstance(table, str | os.PathLike) else "the table"


@contextlib.contextmanager
def reading(table: Any) -> Iterator[None]:
    """Names the table in any error of pyarrow's."""
    try:
        yield
    except pyarrow().ArrowException as error:
        raise ValueError(f"{place_of(table)} cannot be read: {error}") from None


def open_table(table: Any, request: Request, spool: Spool) -> Table:
    place, rows = place_of(table), spool.budget.batch_entries // _ENTRIES_FOR_A_ROW
    if not isinstance(table, str | os.PathLike):
        return _of_frame(table, place, rows)
    if os.path.isdir(place):
        return read_parquet(place, rows)
    with open(place, "rb") as file:
        name = recognition.identify(file)
        if name == recognition.WORKBOOK:
            return read_workbook(place, file, request, rows)
        if request.sheet is not None:
            raise ValueError(f"sheet is for workbooks, and {place} is not one")
        if name == recognition.PARQUET:
            return read_parquet(place, rows)
        if name == recognition.ARROW:
            return _of_frame(_read_arrow(file), place, rows)
        if name in recognition.TENSORS:
            raise ValueError(f"{place} is {name}, not a table; use load, or leave out --modes")
        if name not in (None, recognition.JSON_RECORDS):
            raise recognition.refusal(place, name)
        text = TextBlocks(place, file, spool)
    if is_json(text.head(ROWS_SEARCHED)):
        return read_json(place, b"".join(text), request, rows)
    return read_delimited(place, text, request)


def column_names(path: str) -> list[str]:
    """Lists the cells of the row that would be a file's header, or none if it is no table."""
    try:
        with warnings.catch_warnings(action="ignore"):
            request = Request(modes=["1", "2"], header=True)
            return open_table(path, request, Spool(Budget.of(None))).names
    except Exception:  # they only serve to improve another error
        return []


def _read_arrow(file: io.BufferedReader) -> Any:
    is_stream = file.peek(1)[:1] == b"\xff"
    data = file.read()

    def read() -> Any:
        source = reader_of(data)
        if is_stream:
            return pyarrow("ipc").open_stream(source).read_all()
        return pyarrow("feather").read_table(source)

    table = read()
    if register_pandas_types(table.schema):
        table = read()
    table.validate(full=True)  # pyarrow follows a file's offsets unchecked
    return table


def _of_frame(table: Any, place: str, batch_rows: int) -> Table:
    if hasattr(type(table), "collect_schema") and hasattr(type(table), "collect"):
        # A lazy frame is run once, since a second run may give its rows in another order.
        table = table.collect()
    if isinstance(table, Mapping):
        keys = list(table)
    elif hasattr(table, "columns"):
        keys = list(getattr(table, "column_names", table.columns))
    else:
        raise TypeError(f"table must be a path or a data frame, but it is a {type(table).__name__}")
    lengths: dict[int, str] = {}

    @functools.cache
    def read(position: int) -> Any:
        column = to_arrow(table[keys[position]])
        lengths.setdefault(len(column), str(keys[position]))
        if len(lengths) > 1:
            found = " but ".join(f"{name!r} has {count:,} rows" for count, name in lengths.items())
            raise ValueError(f"{place} cannot be read: column {found}")
        return column

    # pandas hands out names in float32 as Python's floats, which have more digits.
    index: Any = getattr(table, "columns", None)
    names = index.to_numpy() if str(getattr(index, "dtype", "")) == "float32" else keys
    return table_in_memory(list(map(str, names)), read, place, batch_rows)
