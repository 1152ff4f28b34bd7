"""From a column's cells to numbers."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...results.labels import NUMBER
from ...support.alerts import warn
from ...support.dates import timestamp_unit
from ..text.numbers import could_be_thousands
from .columns import Columns, is_text, pyarrow
from .request import Request

# As R, pandas, spreadsheets, databases and the World Bank write an unknown value, in lower case.
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "..", "?")
# Of thousands. The last two are blanks at which a line cannot break.
_SEPARATORS = ".,' \xa0\u202f"
_WRITING_ADVICE = (
    "; thousands separators, and decimal commas outside a file with semicolons, need the decimal "
    "mark named with --decimal or decimal="
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def holds_numbers(columns: Columns, position: int, request: Request) -> bool:
    """Says whether a column has a number in it, or nothing but missing values."""
    column, types = columns.read(position), pyarrow().types
    if not is_text(column):
        kinds = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
        return any(is_kind(column.type) for is_kind in kinds)
    values, missing = _parse(columns, position, request.decimal)
    return bool(np.isfinite(values).any() or (missing.all() and columns.names[position]))


def read_values(columns: Columns, positions: list[int], request: Request) -> NDArray[np.float64]:
    """Returns these columns' values, one column after the other. Missing ones are NaN."""
    parts = []
    for position in positions:
        values, missing = _parse(columns, position, request.decimal)
        bad = ~np.isfinite(values) & ~(missing & request.skip_missing)
        if bad.any():
            raise _bad_value(columns, position, bad, missing)
        parts.append(values)
    values = np.concatenate(parts)
    known = values[~np.isnan(values)]
    if not len(known):
        raise ValueError(f"{columns.place}: every value is missing")
    if len(known) < len(values):
        warn(
            f"{columns.place}: {len(values) - len(known):,} of the {len(values):,} values are "
            "empty or NA, and were left out as unobserved"
        )
    if timestamp_unit(known.min(), known.max()) and not (known % 1).any():
        name = columns.name_of(positions[0])
        warn(f"{columns.place}: the values, from {name!r}, look like timestamps")
    if columns.semicolons and request.decimal is None:
        _warn_of_thousands(columns, positions)
    return values


def _parse(
    columns: Columns, position: int, decimal: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Returns the values, with NaN for what is no number, and flags for the missing cells."""
    arrow, compute, column = pyarrow(), pyarrow("compute"), columns.read(position)
    missing = compute.is_null(column, nan_is_null=True)
    if is_text(column):
        column = compute.utf8_trim_whitespace(column)
        spelled = compute.is_in(compute.ascii_lower(column), arrow.array(_MISSING, column.type))
        missing = compute.or_(missing, spelled)
        column = _with_decimal_points(column, decimal, columns.semicolons)
        numeric = compute.match_substring_regex(column, f"^{NUMBER.pattern}$")
        column = compute.if_else(numeric, column, None)
    try:
        values = column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    except arrow.ArrowException:
        name = columns.name_of(position)
        message = f"{columns.place}: column {name!r} holds {column.type}, not numbers"
        raise ValueError(message) from None
    return values, missing.to_numpy(zero_copy_only=False)


def _with_decimal_points(column: Any, decimal: str | None, semicolons: bool) -> Any:
    """Rewrites numbers as Python does. One with a mark that is out of place is spoilt."""
    compute = pyarrow("compute")
    if decimal is not None:
        separator = f"[{_SEPARATORS.replace(decimal, '')}]"
        pattern = rf"^[+-]?\d{{1,3}}({separator}\d{{3}})+([{decimal}]\d*)?$"
        grouped = compute.match_substring_regex(column, pattern)
        ungrouped = compute.replace_substring_regex(column, separator, "")
        column = compute.if_else(grouped, ungrouped, column)
    if decimal == "," or (decimal is None and semicolons and _has_commas(column)):
        column = compute.replace_substring(compute.replace_substring(column, ".", "?"), ",", ".")
    return column


def _has_commas(column: Any) -> bool:
    compute = pyarrow("compute")
    return bool(compute.any(compute.match_substring(column, ",")).as_py())


def _warn_of_thousands(columns: Columns, positions: list[int]) -> None:
    compute, pointed = pyarrow("compute"), []
    for column in map(columns.read, positions):
        cells = compute.unique(column.filter(compute.match_substring_regex(column, r"\d\.")))
        pointed += [cell.strip() for cell in cells.to_pylist()]
    if example := could_be_thousands(pointed):
        warn(
            f"{columns.place}: {example} was read with a decimal point, but between semicolons it "
            f"could be {example.replace('.', ',')} with thousands separated; name the decimal mark "
            "with --decimal or decimal="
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
        advice = _WRITING_ADVICE if re.search(rf"\d[{_SEPARATORS}]\d", text) else ""
    return ValueError(
        f"{columns.place}, row {row + 1:,} of the data: column {columns.name_of(position)!r} has "
        f"{found} ({bad.sum():,} such in all){advice}"
    )
