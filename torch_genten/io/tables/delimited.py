"""CSV and TSV files as people save them, read by pyarrow with every cell as text.

We cut the text into blocks of whole rows ourselves. pyarrow's streaming reader would call back into
Python from its own threads, which can abort a program that is exiting.
"""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from ..text.lines import MAX_LINE_BYTES
from .columns import Batch, ReadAgain, Table, pyarrow, reader_of
from .filler_rows import FillerRows
from .headers import ROWS_SEARCHED, Start, find_start
from .quotes import SwallowedRows, scan_quotes
from .request import Request
from .text_blocks import TextBlocks

# Delimiters in the order in which they are tried: those that are rare within a field come first.
# The blank stands for any run of blanks.
_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
# pyarrow takes only delimiters of one character, so `::` is replaced by this one.
_UNIT_SEPARATOR = "\x1f"
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|\Z)")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "::" or (delimiter == " " and '"' not in line):
        cells = line.split(delimiter.strip() or None)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter), [])
        except csv.Error:
            cells = []
    return [cell.strip() for cell in cells]


def read_delimited(path: str, text: TextBlocks, request: Request) -> Table:
    head = text.head(ROWS_SEARCHED)
    if re.match(rb"(?i)\s*%+ *MatrixMarket", head):
        raise ValueError(f"{path} is Matrix Market, not a table; use load, or leave out --modes")
    lines = list(itertools.islice(_LINE.finditer(head), ROWS_SEARCHED))
    splits = {each: [_split(line[0].decode(), each) for line in lines] for each in _DELIMITERS}
    start = find_start(path, splits, request)
    offset = lines[start.first_row - 1].end() if start.first_row else 0
    body = _Body(path, text, start, offset)
    return Table(start.names or [""] * start.width, body.batches, path, start.split == ";")


class _Body:
    """The rows of data, which begin `offset` bytes into the text."""

    def __init__(self, path: str, text: TextBlocks, start: Start, offset: int) -> None:
        self._path = path
        self._text = text
        self._start = start
        self._offset = offset
        self._delimiter = _UNIT_SEPARATOR if start.split == "::" else start.split
        # Many programs write tab-separated text with no quoting at all.
        self._may_be_unquoted = self._delimiter in ("\t", _UNIT_SEPARATOR)
        # The next two are assumed for the whole file. If a block disproves one, the pass restarts.
        self._is_quoted = True
        self._joins_blanks = start.split == " "
        self._has_warned = False

    def batches(self, positions: Sequence[int], sharers: ProcessGroup) -> Iterator[Batch]:
        """Yields this process's batches.

        Every process parses all the blocks, since any block may show how the others are to be read.
        """
        filler, swallowed = FillerRows(self._start.names), SwallowedRows(self._delimiter)
        rows = 0
        number = None
        for number, (lines_before, block) in enumerate(self._whole_rows()):
            table = _parse(
                self._path, block, self._delimiter, self._start.width, lines_before,
                quoted=self._is_quoted,
            )  # fmt: skip
            if self._is_quoted and b'"' in block:
                swallowed.look_at(table)
            table = filler.without(table)
            if table.num_rows and number % sharers.size == sharers.member:
                yield Batch({p: table.column(p) for p in positions}, rows, table.num_rows)
            rows += table.num_rows
        if number is None:
            raise ValueError(f"{self._path} has no rows below its column names")
        if not self._has_warned:
            self._object_to(swallowed.found())
            filler.warn_of_repeats(self._path)
            self._has_warned = True

    def _object_to(self, swallowing: str | None) -> None:
        if swallowing is None:
            return
        unquoted = self._may_be_unquoted
        outcome = "so quotes were read as text" if unquoted else "and were read as one cell"
        warn(
            f"{self._path}: {len(swallowing.splitlines()):,} lines between the quotes that begin "
            f"at {swallowing[:30]!r} look like rows, {outcome}. A stray quote must be doubled, "
            "and its field quoted"
        )
        if unquoted:
            self._is_quoted = False
            raise ReadAgain

    def _blocks(self) -> Iterator[bytes]:
        """Yields whole lines, whose delimiter is one character."""
        skipped = self._offset
        for block in self._text:
            block, skipped = block[skipped:], max(skipped - len(block), 0)
            if self._start.split == "::":
                block = block.replace(b"::", _UNIT_SEPARATOR.encode())
            elif self._joins_blanks:
                if b'"' in block:
                    self._joins_blanks = False
                    raise ReadAgain
                block = re.sub(rb"[ \t]{2,}|\t", b" ", block)
                block = re.sub(rb"(?<![^\r\n]) | (?![^\r\n])", b"", block)
            yield block

    def _whole_rows(self) -> Iterator[tuple[int, bytes]]:
        """Yields blocks that end outside quotes, each after the number of lines before it."""
        lines = self._start.first_row
        rest = b""
        for block in self._blocks():
            block, rest = rest + block, b""
            if self._is_quoted and b'"' in block:
                rows_end, stray, may_close = scan_quotes(block, self._delimiter)
                if stray is not None:
                    if not may_close or len(block) - stray > MAX_LINE_BYTES:
                        self._refuse_quote(lines + block.count(b"\n", 0, stray))
                    block, rest = block[:rows_end], block[rows_end:]
            if block and not block.isspace():
                yield lines, block
            lines += block.count(b"\n")
        if rest:
            self._refuse_quote(
                lines + rest.count(b"\n", 0, scan_quotes(rest, self._delimiter).stray)
            )

    def _refuse_quote(self, lines_before: int) -> None:
        if self._may_be_unquoted:
            self._is_quoted = False
            raise ReadAgain
        raise ValueError(
            f"{self._path}, line {lines_before + 1}: a quote is not closed at the end of its field"
        )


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
