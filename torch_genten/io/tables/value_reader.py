"""Reads the columns of values as numbers, a batch at a time, and reports what looks wrong."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...results.labels import list_names
from ...support.alerts import warn
from ...support.dates import timestamp_unit
from ...support.process_group import ProcessGroup
from ...tensors.disk.spool import Spool
from ..gaps import is_gap
from ..text.numbers import could_be_thousands
from . import notation
from .columns import Batch, Table, is_text, pyarrow
from .passes import Reader
from .request import Request
from .values import Parsed, are_simple, distinct_texts, parse
from .vocabulary import Stored, stored_in

_WRITING_ADVICE = (
    "; where thousands separators could be decimal marks, name the decimal mark with --decimal or "
    "decimal="
)
_MARKS = {".": "point", ",": "comma"}


class _BadCells(NamedTuple):
    """The first cell that is no finite number in one batch of a column, and how many there are."""

    column: int
    row: int
    text: str
    is_missing: bool
    number: int


@dataclass
class _Findings:
    """What the values have shown so far.

    Attributes:
        grouped: for each mark and each batch that has it, a number in which it could separate
            thousands, or None if some number shows that it does not.
    """

    count: int = 0
    known: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    are_whole: bool = True
    bad: list[_BadCells] = field(default_factory=list)
    currencies: set[str] = field(default_factory=set)
    grouped: dict[str, list[str | None]] = field(default_factory=lambda: {".": [], ",": []})


class ValueReader(Reader):
    """Reads each batch into one vector, with one column after the other. Missing values are NaN.

    Attributes:
        decimal: the decimal mark, if it was given or has been shown.
    """

    def __init__(self, table: Table, positions: list[int], request: Request, spool: Spool) -> None:
        self.positions = positions
        self._table = table
        self._request = request
        self._spool = spool
        self.forget()

    def forget(self) -> None:
        self._values: list[Stored] = []
        self._found = _Findings()
        self._commas = {p: cell for (p, pattern), cell in self.witnesses.items() if pattern == ","}
        self.decimal = self._request.decimal
        if self.waits and self.decimal is None:
            cells = pyarrow().array(self.witnesses.values(), pyarrow().large_string())
            self.decimal = notation.shown_decimal_mark(cells, self._table.semicolons)

    def survey(self, batch: Batch) -> None:
        found: dict[tuple[int, str], str] = {}
        for position in self.positions:
            if is_text(column := batch.columns[position]):
                texts = distinct_texts(column)
                is_simple = are_simple(texts)
                cells = notation.telling_numbers(texts, all_are_plain=is_simple)
                found |= {(position, pattern): cell for pattern, cell in cells.items()}
                self.waits |= not is_simple
        self.witnesses = {**found, **self.witnesses}
        if not self.waits:
            self.add(batch)

    def add(self, batch: Batch) -> None:
        values = np.concatenate([self._read(batch, n) for n in range(len(self.positions))])
        if self._request.missing_value is not None:
            values[is_gap(values, self._request.missing_value)] = np.nan
        found, known = self._found, values[np.isfinite(values)]
        found.count += len(values)
        found.known += len(known)
        found.lowest = known.min(initial=found.lowest)
        found.highest = known.max(initial=found.highest)
        found.are_whole = found.are_whole and np.array_equal(known, np.trunc(known))
        self._values.append(stored_in(self._spool, values))

    def _read(self, batch: Batch, number: int) -> NDArray[np.float64]:
        column = batch.columns[self.positions[number]]
        values, missing = self._parsed(column, self.positions[number])
        bad = ~np.isfinite(values) & ~(missing & self._request.skip_missing)
        if bad.any():
            row = int(bad.argmax())
            cell = column[row].as_py()
            text = "" if cell is None else str(cell).strip()
            self._found.bad.append(
                _BadCells(number, batch.first_row + row, text, bool(missing[row]), int(bad.sum()))
            )
        if is_text(column) and (self.waits or self._table.semicolons):
            self._note_the_writing(distinct_texts(column))
        return values

    def _parsed(self, column: Any, position: int) -> Parsed:
        arrow, rows = pyarrow(), len(column)
        if position in self._commas and is_text(column):
            witness = arrow.array([self._commas[position]], column.type)
            column = arrow.chunked_array([*getattr(column, "chunks", [column]), witness])
        try:
            values, missing = parse(column, self.decimal, self._table.semicolons)
        except arrow.ArrowException:
            name = self._table.name_of(position)
            message = f"{self._table.place}: column {name!r} holds {column.type}, not numbers"
            raise ValueError(message) from None
        return Parsed(values[:rows], missing[:rows])

    def _note_the_writing(self, texts: Any) -> None:
        self._found.currencies.update(notation.currencies(texts))
        if self._table.semicolons and self.decimal is None:
            for mark, examples in self._found.grouped.items():
                if None not in examples and (cells := notation.marked_cells(texts, mark)):
                    examples.append(could_be_thousands([c.replace(",", ".") for c in cells]))

    def finish(self, group: ProcessGroup) -> list[Stored]:
        """Raises or warns for what any process found, and returns each batch's values."""
        everywhere = group.gather(self._found)
        place = self._table.place
        count, known = sum(f.count for f in everywhere), sum(f.known for f in everywhere)
        with group.together():
            if bad := [cells for found in everywhere for cells in found.bad]:
                raise self._refusal(bad)
            if not known:
                raise ValueError(f"{place}: every value is missing")
        if known < count:
            request = self._request
            kinds = ["empty or NA"] * request.skip_missing
            kinds += [] if request.missing_value is None else [f"{request.missing_value:g}"]
            warn(
                f"{place}: {count - known:,} of the {count:,} values are {' or '.join(kinds)}, "
                "and were left out as unobserved"
            )
        extremes = min(f.lowest for f in everywhere), max(f.highest for f in everywhere)
        if timestamp_unit(*extremes) and all(found.are_whole for found in everywhere):
            name = self._table.name_of(self.positions[0])
            warn(f"{place}: the values, from {name!r}, look like timestamps")
        _warn_of_the_writing(place, everywhere)
        return self._values

    def _refusal(self, bad: Sequence[_BadCells]) -> ValueError:
        column, row, text, is_missing, _ = min(bad)
        count = sum(cells.number for cells in bad if cells.column == column)
        found = f"{text[:40]!r}, which is not a finite number" if text else "an empty cell"
        if is_missing:
            advice = (
                "; to leave such cells out, use --complete, --skip-missing or skip_missing=True"
            )
        else:
            advice = _WRITING_ADVICE if re.search(rf"\d[{notation.SEPARATORS}]\d", text) else ""
        name = self._table.name_of(self.positions[column])
        return ValueError(
            f"{self._table.place}, row {row + 1:,} of the data: column {name!r} has {found} "
            f"({count:,} such in all){advice}"
        )


def _warn_of_the_writing(place: str, everywhere: Sequence[_Findings]) -> None:
    for mark, name in _MARKS.items():
        examples = [example for found in everywhere for example in found.grouped[mark]]
        if all(examples) and (example := next(iter(examples), None)):
            warn(
                f"{place}: {example.replace('.', mark)} was read with a decimal {name}, "
                f"but between semicolons it could be {example.replace('.', ',')} with thousands "
                "separated; name the decimal mark with --decimal or decimal="
            )
    signs = sorted({sign for found in everywhere for sign in found.currencies})
    if len(signs) > 1:
        warn(f"{place}: the values are in {list_names(signs)}, and were not converted")
