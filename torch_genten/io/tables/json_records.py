"""JSON objects whose keys are the columns: one on each line, or all in an array.

Python's decoder is used, since pyarrow's reader would move times to UTC, and refuse a column of
both numbers and text.
"""

import functools
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from .columns import Table, pyarrow, table_in_memory
from .request import Request, as_number, split_part

# Numbers stay as they were written.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'\s*(\[\s*)?\{\s*"', text))


def _decode(path: str, text: bytes, first_line: int) -> Any:
    try:
        return _DECODER.decode(text.decode().rstrip())
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        reason = getattr(error, "msg", error)
        raise ValueError(f"{path}, line {line}: this is not JSON ({reason})") from None


def _records(path: str, text: bytes) -> Iterator[tuple[str, int, Any]]:
    """Yields each record with its place for messages, as ("line" or "record", number, record)."""
    if re.match(rb"\s*\[", text):
        for number, record in enumerate(_decode(path, text, 1), 1):
            yield "record", number, record
        return
    for number, line in enumerate(io.BytesIO(text), 1):
        if not line.isspace():
            yield "line", number, _decode(path, line, number)


def read_json(path: str, text: bytes, request: Request, batch_rows: int) -> Table:
    wanted = {form.casefold() for name in request.wanted for form in (name, split_part(name)[0])}
    keeps_all = request.wide is not None or any(as_number(name) for name in wanted)
    cells: dict[str, list[Any]] = {}
    count = 0
    for unit, number, record in _records(path, text):
        if not isinstance(record, dict):
            raise ValueError(f"{path}, {unit} {number}: this is not a JSON object")
        for key, cell in record.items():
            column = cells.setdefault(key, [])
            if keeps_all or key.casefold() in wanted:
                column += [None] * (count - len(column)) + [cell]
        count += 1
    names = list(cells)

    @functools.cache
    def read(position: int) -> Any:
        column, arrow = cells[names[position]], pyarrow()
        column = column + [None] * (count - len(column))
        if any(isinstance(cell, list | dict) for cell in column):
            raise ValueError(f"{path}: column {names[position]!r} holds lists or objects")
        if all(cell is None or isinstance(cell, bool) for cell in column):
            return arrow.array(column, arrow.bool_())
        # An escape can spell half of a surrogate pair, which UTF-8 cannot hold.
        texts = (c if c is None else str(c).encode(errors="backslashreplace") for c in column)
        return arrow.array(list(texts), arrow.large_string())

    return table_in_memory(names, read, path, batch_rows)
