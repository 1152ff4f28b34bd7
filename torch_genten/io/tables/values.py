"""From a column's cells to numbers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import notation
from .columns import is_text, pyarrow

# As R, pandas, spreadsheets, databases and the World Bank write an unknown value, in lower case.
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "..", "?")


class Parsed(NamedTuple):
    """A column's values, with NaN for what is no number, and flags for its missing cells."""

    values: NDArray[np.float64]
    missing: NDArray[np.bool_]


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def distinct_texts(column: Any) -> Any:
    compute = pyarrow("compute")
    return compute.utf8_trim_whitespace(compute.unique(column))


def are_simple(texts: Any) -> bool:
    """Says whether no cell needs rewriting, unless a comma is the decimal mark."""
    compute = pyarrow("compute")
    is_simple = compute.or_(notation.is_plain_number(texts), _spells_missing(texts))
    return compute.all(is_simple).as_py() is not False


def _spells_missing(column: Any) -> Any:
    compute = pyarrow("compute")
    return compute.is_in(compute.ascii_lower(column), pyarrow().array(_MISSING, column.type))


def parse(column: Any, decimal: str | None, semicolons: bool) -> Parsed:
    """Raises an error of pyarrow's if the column's type has no numbers."""
    arrow, compute = pyarrow(), pyarrow("compute")
    missing = compute.is_null(column, nan_is_null=True)
    if is_text(column):
        column = compute.utf8_trim_whitespace(column)
        missing = compute.or_kleene(missing, _spells_missing(column))
        numeric = notation.is_plain_number(column)
        if decimal == "," or not compute.all(compute.or_kleene(numeric, missing)).as_py():
            column = notation.as_plain_numbers(column, decimal, semicolons)
            numeric = notation.is_plain_number(column)
        column = compute.if_else(numeric, column, None)
    values = column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    return Parsed(values, missing.to_numpy(zero_copy_only=False))
