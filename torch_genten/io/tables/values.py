"""From a column's cells to numbers."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...results.labels import list_names
from ...support.alerts import warn
from ...support.dates import timestamp_unit
from ..gaps import is_gap
from ..text.numbers import could_be_thousands
from . import notation
from .columns import Columns, is_text, pyarrow
from .request import Request

# As R, pandas, spreadsheets, databases and the World Bank write an unknown value, in lower case.
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "..", "?")
_WRITING_ADVICE = (
    "; where thousands separators could be decimal marks, name the decimal mark with --decimal or "
    "decimal="
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def holds_numbers(columns: Columns, position: int, request: Request) -> bool:
    """Says whether a column has a number in it, or nothing but missing values."""
    column, types = columns.read(position), pyarrow().types
    if not is_text(column):
        kinds = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
        return any(is_kind(column.type) for is_kind in kinds)
    for decimal in dict.fromkeys((request.decimal, ".", ",")):
        values, missing = _parse(columns, position, decimal)
        if np.isfinite(values).any():
            return True
    return bool(missing.all() and columns.names[position])


def decimal_mark(columns: Columns, positions: list[int]) -> str | None:
    """Returns the mark that these columns show to be the decimal one, by having thousands too."""
    compute = pyarrow("compute")
    texts = _texts(columns, positions)
    if all(compute.all(_is_simple(column)).as_py() for column in texts):
        return None
    return notation.shown_decimal_mark(texts, columns.semicolons)


def _texts(columns: Columns, positions: list[int]) -> list[Any]:
    """Returns the different cells of each of these columns that holds text."""
    compute = pyarrow("compute")
    texts = filter(is_text, map(columns.read, positions))
    return [compute.utf8_trim_whitespace(compute.unique(column)) for column in texts]


def _is_simple(column: Any) -> Any:
    """Flags the cells that need no rewriting, unless a comma is the decimal mark."""
    compute = pyarrow("compute")
    return compute.or_(notation.is_plain_number(column), _spells_missing(column))


def _spells_missing(column: Any) -> Any:
    compute = pyarrow("compute")
    return compute.is_in(compute.ascii_lower(column), pyarrow().array(_MISSING, column.type))


def read_values(columns: Columns, positions: list[int], request: Request) -> NDArray[np.float64]:
    """Returns these columns' values, one column after the other. Missing ones are NaN."""
    parts = []
    for position in positions:
        values, missing = _parse(columns, position, request.decimal)
        bad = ~np.isfinite(values) & ~(missing & request.skip_missing)
        if bad.any():
            raise _bad_value(columns, position, bad, missing)
        if request.missing_value is not None:
            values = np.where(is_gap(values, request.missing_value), np.nan, values)
        parts.append(values)
    values = np.concatenate(parts)
    known = values[~np.isnan(values)]
    if not len(known):
        raise ValueError(f"{columns.place}: every value is missing")
    if len(known) < len(values):
        kinds = ["empty or NA"] * request.skip_missing
        kinds += [] if request.missing_value is None else [f"{request.missing_value:g}"]
        warn(
            f"{columns.place}: {len(values) - len(known):,} of the {len(values):,} values are "
            f"{' or '.join(kinds)}, and were left out as unobserved"
        )
    if timestamp_unit(known.min(), known.max()) and not (known % 1).any():
        name = columns.name_of(positions[0])
        warn(f"{columns.place}: the values, from {name!r}, look like timestamps")
    texts = _texts(columns, positions)
    if columns.semicolons and request.decimal is None:
        _warn_of_thousands(columns.place, texts)
    signs = sorted({sign for column in texts for sign in notation.currencies(column)})
    if len(signs) > 1:
        warn(f"{columns.place}: the values are in {list_names(signs)}, and were not converted")
    return values


def _parse(
    columns: Columns, position: int, decimal: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Returns the values, with NaN for what is no number, and flags for the missing cells."""
    arrow, compute, column = pyarrow(), pyarrow("compute"), columns.read(position)
    missing = compute.is_null(column, nan_is_null=True)
    if is_text(column):
        column = compute.utf8_trim_whitespace(column)
        missing = compute.or_kleene(missing, _spells_missing(column))
        numeric = notation.is_plain_number(column)
        if decimal == "," or not compute.all(compute.or_kleene(numeric, missing)).as_py():
            column = notation.as_plain_numbers(column, decimal, columns.semicolons)
            numeric = notation.is_plain_number(column)
        column = compute.if_else(numeric, column, None)
    try:
        values = column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    except arrow.ArrowException:
        name = columns.name_of(position)
        message = f"{columns.place}: column {name!r} holds {column.type}, not numbers"
        raise ValueError(message) from None
    return values, missing.to_numpy(zero_copy_only=False)


def _warn_of_thousands(place: str, texts: list[Any]) -> None:
    for mark, name in ((".", "point"), (",", "comma")):
        cells = notation.marked_cells(texts, mark)
        if example := could_be_thousands([cell.replace(",", ".") for cell in cells]):
            warn(
                f"{place}: {example.replace('.', mark)} was read with a decimal {name}, "
                f"but between semicolons it could be {example.replace('.', ',')} with thousands "
                "separated; name the decimal mark with --decimal or decimal="
            )


def _bad_value(
    columns: Columns, position: int, bad: NDArray[np.bool_], missing: NDArray[np.bool_]
) -> ValueError:
    row = int(bad.argmax())
    cell = columns.read(position)[row].as_py()
    text = "" if cell is None else str(cell).strip()
    found = f"{text[:40]!r}, which is not a finite number" if text else "an empty cell"
    if missing[row]:
        advice = "; to leave such cells out, use --complete, --skip-missing or skip_missing=True"
    else:
        advice = _WRITING_ADVICE if re.search(rf"\d[{notation.SEPARATORS}]\d", text) else ""
    return ValueError(
        f"{columns.place}, row {row + 1:,} of the data: column {columns.name_of(position)!r} has "
        f"{found} ({bad.sum():,} such in all){advice}"
    )
