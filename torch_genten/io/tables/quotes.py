"""Finds where quoted rows end, and the quotes that would swallow rows."""

import re
from typing import Any, NamedTuple

from .columns import pyarrow

_QUOTED_SO_FAR = r'"(?:[^"]++|"")*+'


class Quoting(NamedTuple):
    """How far a text that begins with a row is quoted as CSV should be.

    Attributes:
        rows_end: the offset after the last complete row, including its line ending.
        stray: the offset of the first field that opens a quote and does not end by closing it, or
            None.
        may_close: whether more text could still close it.
    """

    rows_end: int
    stray: int | None
    may_close: bool


def scan_quotes(text: bytes, delimiter: str) -> Quoting:
    between = re.escape(delimiter)
    ends = between + r"\r\n"
    field = rf'(?:{_QUOTED_SO_FAR}"|[^"{ends}][^{ends}]*+|)'

    def end_of(pattern: str, start: int) -> int:
        found = re.compile(pattern.encode()).match(text, start)
        return found.end() if found else start

    rows_end = end_of(rf"(?:{field}(?:{between}{field})*+[\r\n])*+", 0)
    fields_end = end_of(rf"(?:{field}(?:{between}|\Z))*+", rows_end)
    if fields_end == len(text):
        return Quoting(rows_end, None, False)
    return Quoting(rows_end, fields_end, end_of(_QUOTED_SO_FAR, fields_end) == len(text))


class SwallowedRows:
    """Looks for rows that two stray quotes have joined into one cell.

    Each line of such a cell has as many fields as a row. A real cell of several lines may look like
    that by chance, but most of them will not.
    """

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._example: str | None = None
        self._lines = self._swallowed = 0

    def look_at(self, table: Any) -> None:
        compute, last = pyarrow("compute"), table.num_columns - 1
        for position, column in enumerate(table.columns):
            for cell in column.filter(compute.match_substring_regex(column, r"[\r\n]")).to_pylist():
                counts = [line.count(self._delimiter) for line in re.split(r"[\r\n]+", cell)]
                self._lines += len(counts)
                if counts == [last - position, *[last] * (len(counts) - 2), position]:
                    self._example = self._example or cell
                    self._swallowed += len(counts)

    def found(self) -> str | None:
        """Returns one such cell, if they make up most of the lines in all multi-line cells."""
        return self._example if 2 * self._swallowed > self._lines else None
