"""CSV and TSV files as people save them, read by pyarrow with every cell as text."""

import csv
import io
import itertools
import re
from typing import Any

from ...support.alerts import warn
from ..text.decompression import DamagedText
from ..text.lines import utf8_chunks, within_line_limit
from .columns import Columns, pyarrow, reader_of, text_columns
from .headers import ROWS_SEARCHED, find_start
from .request import Request

# The less likely a delimiter is within a field, the earlier it comes. A blank stands for any run.
_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
# pyarrow takes one character, so this stands in for two colons.
_UNIT_SEPARATOR = "\x1f"
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|\Z)")


def read_utf8(path: str, file: io.BufferedReader) -> bytes:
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
        warn(f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252")
    return data


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "::" or (delimiter == " " and '"' not in line):
        cells = line.split(delimiter.strip() or None)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter), [])
        except csv.Error:
            cells = []
    return [cell.strip() for cell in cells]


def _with_one_character(body: bytes, delimiter: str) -> tuple[bytes, str]:
    if delimiter == "::":
        return body.replace(b"::", _UNIT_SEPARATOR.encode()), _UNIT_SEPARATOR
    if delimiter == " " and b'"' not in body:
        body = re.sub(rb"[ \t]{2,}|\t", b" ", body)
        body = re.sub(rb"(?<![^\r\n]) | (?![^\r\n])", b"", body)
    return body, delimiter


def _badly_quoted(body: bytes, delimiter: str) -> int | None:
    """Finds a field that opens a quote and does not end by closing it, and so swallows rows."""
    if b'"' not in body:
        return None
    ends = re.escape(delimiter) + r"\r\n"
    field = rf'(?:"(?:[^"]++|"")*+"|[^"{ends}][^{ends}]*+|)'
    good = re.match(rf"(?:{field}(?:[{ends}]|\Z))*+".encode(), body)
    return good.end() if good and good.end() < len(body) else None


def read_delimited(path: str, data: bytes, request: Request) -> Columns:
    if re.match(rb"(?i)\s*%+ *MatrixMarket", data):
        raise ValueError(f"{path} is Matrix Market, not a table; use load, or leave out --modes")
    lines = list(itertools.islice(_LINE.finditer(data), ROWS_SEARCHED))
    splits = {each: [_split(line[0].decode(), each) for line in lines] for each in _DELIMITERS}
    start = find_start(path, splits, request)
    number = start.first_row
    offset = lines[number - 1].end() if number else 0
    body, delimiter = _with_one_character(data[offset:], start.split)
    if not body.strip():
        raise ValueError(f"{path} has no rows below its column names")
    stray = _badly_quoted(body, delimiter)
    # Many programs write tab-separated text with no quoting at all.
    may_be_unquoted = delimiter in ("\t", _UNIT_SEPARATOR)
    if stray is not None and not may_be_unquoted:
        line = number + 1 + body.count(b"\n", 0, stray)
        raise ValueError(f"{path}, line {line}: a quote is not closed at the end of its field")
    table = _parse(path, body, delimiter, start.width, number, quoted=stray is None)
    if b'"' in body and (cell := _cell_of_whole_rows(table, delimiter)):
        if may_be_unquoted:
            table = _parse(path, body, delimiter, start.width, number, quoted=False)
        outcome = "so quotes were read as text" if may_be_unquoted else "and were read as one cell"
        warn(
            f"{path}: {len(cell.splitlines()):,} lines between the quotes that begin at "
            f"{cell[:30]!r} look like rows, {outcome}. A stray quote must be doubled, and its "
            "field quoted"
        )
    return text_columns(table, start.names, path)._replace(semicolons=delimiter == ";")


def _cell_of_whole_rows(table: Any, delimiter: str) -> str | None:
    """Finds a cell that two stray quotes have made of rows: each of its lines has a row's fields.

    A true cell of several lines can do so by chance, but not most of them.
    """
    compute, last = pyarrow("compute"), table.num_columns - 1
    swallowing, lines, swallowed = None, 0, 0
    for position, column in enumerate(table.columns):
        for cell in column.filter(compute.match_substring_regex(column, r"[\r\n]")).to_pylist():
            counts = [line.count(delimiter) for line in re.split(r"[\r\n]+", cell)]
            lines += len(counts)
            if counts == [last - position, *[last] * (len(counts) - 2), position]:
                swallowing = swallowing or cell
                swallowed += len(counts)
    return swallowing if 2 * swallowed > lines else None


def _parse(path: str, body: bytes, delimiter: str, width: int, number: int, *, quoted: bool) -> Any:
    """Reads the rows that follow line `number`."""
    arrow, arrow_csv = pyarrow(), pyarrow("csv")
    ragged: list[Any] = []
    keys = [str(position) for position in range(width)]

    def on_ragged(row: Any) -> str:
        ragged.extend([row] if row.text.strip() else [])
        return "error" if ragged else "skip"

    try:
        return arrow_csv.read_csv(
            reader_of(body),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if quoted else False,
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
            f"{path}, line {line}: found {row.actual_columns} fields, but there are {width} columns"
        ) from None
