"""CSV and TSV files as people save them, read by pyarrow with every cell as text."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..support.extras import require
from .text import utf8_chunks, within_line_limit
from .unpacking import DamagedText

_DELIMITERS = ",\t;|"
_MAX_TITLE_ROWS = 50
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|\Z)")


class Columns(NamedTuple):
    """A table that has been read.

    `table` is pyarrow's. `place` names where its rows are, for errors.
    """

    table: Any
    place: str
    decimal_comma: bool = False


def missing_columns(place: str, wanted: Sequence[str], present: Sequence[Any]) -> ValueError:
    absent = ", ".join(repr(name) for name in wanted if name not in present)
    listed = ", ".join(repr(str(name)[:40]) for name in present[:30])
    return ValueError(f"{place} has no column {absent}; its columns are {listed or 'none'}")


def _read_utf8(path: str, file: io.BufferedReader) -> bytes:
    chunks: list[bytes] = []
    try:
        chunks.extend(within_line_limit(utf8_chunks(file)))
    except DamagedText as error:
        line = sum(chunk.count(b"\n") for chunk in chunks) + 1
        raise ValueError(f"{path}, line {line}: {error}") from None
    data = b"".join(chunks)
    del chunks
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        try:
            if b"\0" in data or not data.decode(errors="ignore").isascii():
                raise error
            data = data.decode("cp1252").encode()
        except UnicodeDecodeError:
            raise ValueError(
                f"{path}, line {line}: the text is not UTF-8; save it as that"
            ) from None
        warnings.warn(
            f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252", stacklevel=5
        )
    return data


def _find_header(path: str, data: bytes, wanted: Sequence[str]) -> tuple[int, int, str, list[str]]:
    """Finds the first line that names all columns: its number, end, delimiter and names."""
    best: list[str] = []
    for number, line in zip(range(1, _MAX_TITLE_ROWS + 2), _LINE.finditer(data), strict=False):
        for delimiter in _DELIMITERS:
            try:
                names = [
                    name.strip()
                    for name in next(csv.reader([line[0].decode()], delimiter=delimiter), [])
                ]
            except csv.Error:
                continue
            if set(wanted) <= set(names):
                return number, line.end(), delimiter, names
            best = max(
                best, names, key=lambda found: (len(set(found) & set(wanted)), min(len(found), 2))
            )
    raise missing_columns(path, wanted, best)


def _badly_quoted(body: bytes, delimiter: str) -> int | None:
    """Finds a field that opens a quote and does not end by closing it, and so swallows rows."""
    if b'"' not in body:
        return None
    ends = re.escape(delimiter) + r"\r\n"
    field = rf'(?:"(?:[^"]++|"")*+"|[^"{ends}][^{ends}]*+|)'
    good = re.match(rf"(?:{field}(?:[{ends}]|\Z))*+".encode(), body)
    return good.end() if good and good.end() < len(body) else None


def read_delimited(path: str, file: io.BufferedReader, wanted: Sequence[str]) -> Columns:
    arrow, arrow_csv, compute = (
        require(f"pyarrow{m}", "reading tables") for m in ("", ".csv", ".compute")
    )
    data = _read_utf8(path, file)
    number, end, delimiter, names = _find_header(path, data, wanted)
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise ValueError(f"{path}, line {number}: two columns are named {twice[0]!r}")
    body = data[end:]
    if not body.strip():
        raise ValueError(f"{path} has no rows below its column names")
    stray = _badly_quoted(body, delimiter)
    # Many programs write tab-separated text with no quoting at all.
    if stray is not None and delimiter != "\t":
        line = number + 1 + body.count(b"\n", 0, stray)
        raise ValueError(f"{path}, line {line}: a quote is not closed at the end of its field")

    ragged: list[Any] = []
    keys = [str(position) for position in range(len(names))]

    def on_ragged(row: Any) -> str:
        ragged.extend([row] if row.text.strip() else [])
        return "error" if ragged else "skip"

    try:
        table = arrow_csv.read_csv(
            arrow.BufferReader(body),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if stray is None else False,
                newlines_in_values=True,
                invalid_row_handler=on_ragged,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, arrow.string())),
        )
    except arrow.ArrowInvalid as error:
        if not ragged:
            raise ValueError(f"{path}: {error}") from None
        row = ragged[0]
        at = re.search(rb"(?<![^\r\n])" + re.escape(row.text.encode()) + rb"(?![^\r\n])", body)
        line = number + 1 + body.count(b"\n", 0, at.start() if at else 0)
        raise ValueError(
            f"{path}, line {line}: found {row.actual_columns} fields, "
            f"but there are {len(names)} column names"
        ) from None
    # A row of nothing but delimiters is how a spreadsheet saves a blank line.
    filled = compute.not_equal(table[0], "")
    for column in table.columns[1:]:
        filled = compute.or_(filled, compute.not_equal(column, ""))
    chosen = table.select([names.index(name) for name in wanted]).rename_columns(wanted)
    return Columns(chosen.filter(filled), path, delimiter == ";")
