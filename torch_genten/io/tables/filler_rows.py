"""Rows of a text file or a sheet that hold no data: blank ones, and repeats of the header."""

from collections.abc import Sequence
from typing import Any

from ...results.labels import NUMBER
from ...support.alerts import warn
from .columns import pyarrow


class FillerRows:
    """Removes blank rows and repeated headers from each batch, and counts the repeats."""

    def __init__(self, names: Sequence[str] | None) -> None:
        # Names that are all numbers could also be a row of data.
        is_wordy = names and not all(NUMBER.fullmatch(name) for name in names if name)
        self._names = names if is_wordy else None
        self._rows = self._repeats = self._first_repeat = 0

    def without(self, table: Any) -> Any:
        """Returns a pyarrow table without its filler rows. Its columns must all be text."""
        compute = pyarrow("compute")
        # A row of nothing but delimiters is how a spreadsheet saves a blank line.
        dropped = _rows_like(table, [""] * table.num_columns)
        if self._names and compute.any(repeats := _rows_like(table, self._names)).as_py():
            if not self._repeats:
                self._first_repeat = self._rows + compute.index(repeats, True).as_py()
            self._repeats += compute.sum(repeats).as_py()
            dropped = compute.or_(dropped, repeats)
        self._rows += table.num_rows
        return table.filter(compute.invert(dropped)) if compute.any(dropped).as_py() else table

    def warn_of_repeats(self, place: str) -> None:
        if self._repeats:
            warn(
                f"{place}: the column names come again in {self._repeats:,} of the rows, first in "
                f"row {self._first_repeat + 1:,} of the data; those were left out"
            )


def _rows_like(table: Any, cells: Sequence[str]) -> Any:
    compute, alike = pyarrow("compute"), None
    for column, cell in zip(table.columns, cells, strict=True):
        # Joined files keep each one's byte-order mark.
        equal = compute.equal(compute.utf8_trim(column, " \t\ufeff"), cell)
        alike = equal if alike is None else compute.and_(alike, equal)
        if not compute.any(alike).as_py():
            break
    return alike
