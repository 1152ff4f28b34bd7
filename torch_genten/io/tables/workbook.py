"""Excel workbooks, read by openpyxl with every cell as text."""

import datetime
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from ...results.labels import list_names
from ...support.alerts import warn
from ...support.extras import require
from .columns import Table, pyarrow, table_in_memory
from .filler_rows import FillerRows
from .headers import ROWS_SEARCHED, Start, find_start
from .request import Request


def read_workbook(path: str, file: io.BufferedReader, request: Request, batch_rows: int) -> Table:
    sheets = _open_sheets(path, file)
    if request.sheet is not None and request.sheet not in sheets:
        listed = list_names(list(sheets))
        raise ValueError(f"{path} has no sheet {request.sheet!r}; its sheets are {listed}")
    found, errors = [], []
    for title in sheets if request.sheet is None else [request.sheet]:
        place = f"{path}, sheet {title!r}" if len(sheets) > 1 else path
        try:
            with warnings.catch_warnings(action="ignore"):  # only the chosen sheet should warn
                _find_start(place, sheets[title], request)
            found.append((title, place))
        except ValueError as error:
            errors.append(str(error))
    if not found:
        raise ValueError("; ".join(errors[:3]) or f"{path} has no sheet of cells")
    (title, place), *others = found
    if others:
        warn(
            f"{path}: read the sheet {title!r}, but {others[0][0]!r} has those columns too; "
            "choose with --sheet or sheet="
        )
    start = _find_start(place, sheets[title], request)
    cells: list[list[str]] = [[] for _ in range(start.width)]
    for row in itertools.islice(_rows(place, sheets[title]), start.first_row, None):
        for column, cell in zip(cells, itertools.chain(row, itertools.repeat("")), strict=False):
            column.append(cell)
    arrow = pyarrow()
    table = arrow.table({str(k): arrow.array(c, arrow.string()) for k, c in enumerate(cells)})
    filler = FillerRows(start.names)
    table = filler.without(table)
    filler.warn_of_repeats(place)
    return table_in_memory(start.names or [""] * start.width, table.column, place, batch_rows)


def _open_sheets(path: str, file: io.BufferedReader) -> dict[str, Any]:
    openpyxl = require("openpyxl", "reading Excel workbooks")
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns only about styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except Exception as error:  # of zip, of XML, or of openpyxl's own
        raise ValueError(f"{path} cannot be read as a workbook: {error}") from None
    return {sheet.title: sheet for sheet in book.worksheets}


def _find_start(place: str, sheet: Any, request: Request) -> Start:
    rows = list(itertools.islice(_rows(place, sheet), ROWS_SEARCHED))
    width = max(map(len, rows), default=0)
    padded = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    return find_start(place, {"cells": padded}, request)


def _rows(place: str, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state too few rows, and others a million
    try:
        for row in sheet.iter_rows(values_only=True):
            yield list(map(_as_text, row))
    except Exception as error:
        raise ValueError(f"{place} cannot be read as a workbook: {error}") from None


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return "" if cell is None else str(cell)
