"""Finds where a table begins among the first rows of a text file or a sheet."""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...results.labels import NUMBER
from ...support.alerts import warn
from ...support.dates import looks_like_date
from .request import Request, as_number, find_column, missing_columns, split_part
from .values import is_missing

# The header may follow up to 50 rows of titles.
ROWS_SEARCHED = 51
Rows = Sequence[list[str]]


class Start(NamedTuple):
    """Where a table begins.

    Attributes:
        split: which of the ways to split the rows into cells is the right one.
        first_row: the number of the first row of data, from 0.
        names: the columns' names, or None if there is no header.
    """

    split: str
    first_row: int
    width: int
    names: list[str] | None


def find_start(place: str, splits: Mapping[str, Rows], request: Request) -> Start:
    """Finds the delimiter, the header and the first row of data.

    `splits` has the file's first rows, split into cells by each candidate delimiter, with the
    likeliest delimiter first.
    """
    wanted = request.wanted
    numbers = [number for number in map(as_number, wanted) if number is not None]
    if len(numbers) == len(wanted) and (start := _by_shape(place, splits, max(numbers), request)):
        return start
    if request.header is False:
        raise ValueError(
            f"{place} has no column {', '.join(map(repr, wanted))}; without a header, its columns "
            "are numbered from 1"
        )
    closest: list[str] = []

    def closeness(names: list[str]) -> tuple[int, int]:
        folded = {name.casefold() for name in names}
        found = sum(n.casefold() in folded or split_part(n)[0].casefold() in folded for n in wanted)
        return found, min(sum(map(bool, names)), 2)

    for number in range(ROWS_SEARCHED):
        for split, rows in splits.items():
            names = rows[number] if number < len(rows) else []
            if closeness(names)[0] and all(find_column(name, names) for name in wanted):
                return Start(split, number + 1, len(names), names)
            if split != " " or closeness(names)[0]:  # blanks split any title into words
                closest = max(closest, names, key=closeness)
    raise missing_columns(place, wanted, closest)


def _by_shape(
    place: str, splits: Mapping[str, Rows], least_width: int, request: Request
) -> Start | None:
    """Finds the table as the rows that have the usual number of cells."""
    widths: collections.Counter[tuple[str, int]] = collections.Counter(
        (split, len(row))
        for split, rows in splits.items()
        for row in rows
        if len(row) >= max(least_width, 2) and _could_be_data(row)
    )
    if not widths:
        return None
    split, width = max(widths, key=lambda key: (key[0] != " ", widths[key]))
    rows = splits[split]
    numbers = [n for n, row in enumerate(rows) if len(row) == width and _could_be_data(row)]
    first, *below = (rows[number] for number in numbers)
    titles = [" ".join(row).strip() for row in rows[: numbers[0]] if any(row)]
    if titles := [title for title in titles if not title.startswith(("#", "%"))]:
        warn(f"{place}: skipped {titles[0][:60]!r}, and all else above line {numbers[0] + 1}")
    header = _is_header(place, first, below, request) if request.header is None else request.header
    return Start(split, numbers[0] + header, width, first if header else None)


def _could_be_data(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and not row[0].startswith(("# ", "%")) and row[0] != "#"


def _is_figure(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", "."))) or looks_like_date(cell)


def _is_header(place: str, first: list[str], below: Rows, request: Request) -> bool:
    """Says whether the first row is a header, by how it differs from the rest. Warns if unsure."""
    all_figures, unlike, recurs = False, False, False
    for position, cell in enumerate(first):
        column = [row[position] for row in below if not is_missing(row[position])]
        kinds = set(map(_is_figure, column))
        if len(kinds) == 1 and not is_missing(cell):
            unlike |= _is_figure(cell) not in kinds
            all_figures |= kinds == {True}
        recurs |= cell in column and not _is_figure(cell)
    if unlike and not recurs:
        return True
    # pandas numbers nameless columns from 0, and a wide table's names are often years.
    numbered = first == list(map(str, range(len(first))))
    header = numbered or (request.wide is not None and not recurs)
    named = all(split_part(name)[0] in first for name in request.wanted)
    if header or named or not (all_figures or recurs or any(map(_is_figure, first))):
        taken, flag = ("column names", "--no-header") if header else ("data", "--header")
        warn(
            f"{place}: took the first row, {', '.join(first)[:60]!r}, for {taken}; "
            f"if that is wrong, set {flag} or header={not header}"
        )
    return header
