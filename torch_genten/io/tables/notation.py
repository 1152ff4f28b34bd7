"""Numbers as people write them: with signs of currency, brackets, and marks between digits."""

from typing import Any

from ...results.labels import NUMBER
from .columns import pyarrow

# Characters that may separate thousands. The last two are no-break spaces.
SEPARATORS = ".,' \u2019\xa0\u202f"
_CURRENCY = r"(?:US|[ACR])?\p{Sc}"
_BLANKS = "[ \xa0\u202f]*"
_DIGITS = rf"[\d.,](?:[\d{SEPARATORS}]*\d)?"


def any_match(column: Any, pattern: str) -> bool:
    """Says whether some cell of a column of text matches the pattern."""
    compute = pyarrow("compute")
    return bool(compute.any(compute.match_substring_regex(column, pattern)).as_py())


def is_plain_number(column: Any) -> Any:
    """Flags the cells that Python would read as numbers."""
    return pyarrow("compute").match_substring_regex(column, f"^{NUMBER.pattern}$")


def currencies(column: Any) -> list[str]:
    """Lists the signs of currency that a column has."""
    compute = pyarrow("compute")
    found = compute.extract_regex(column, f"(?P<sign>{_CURRENCY})")
    return compute.unique(compute.struct_field(found, "sign")).drop_null().to_pylist()


def _bare(column: Any) -> Any:
    """Takes off a sign of currency, and writes a minus in place of brackets or a long dash."""
    replace = pyarrow("compute").replace_substring_regex
    column = replace(column, "[\u2212\u2013]", "-")
    column = replace(column, rf"^([(+-]?){_CURRENCY}{_BLANKS}([(+-]?{_DIGITS}\)?)$", r"\1\2")
    column = replace(column, rf"^([(+-]?{_DIGITS}\)?){_BLANKS}{_CURRENCY}(\)?)$", r"\1\2")
    return replace(column, rf"^\(({_DIGITS})\)$", r"-\1")


def _grouped(separators: str) -> str:
    """Returns a pattern for an integer with thousands separators, also as in India's 12,34,567."""
    return rf"^[+-]?[1-9]\d{{0,2}}([{separators}]\d{{2,3}})*[{separators}]\d{{3}}"


def _leaves_no_doubt(mark: str) -> str:
    """Matches a number whose separators of thousands show that this is the decimal mark."""
    other = ".,".replace(mark, "")
    with_fraction = _grouped(SEPARATORS.replace(mark, "")) + rf"[{mark}]\d+$"
    two_groups = rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})+[{other}]\d{{3}}$"
    return f"{with_fraction}|{two_groups}"


_COMMA_GROUPS = _grouped(",") + "$"
_DECIMAL_POINT = r"^[+-]?\d*\.(\d{1,2}|\d{4,})$"
_CURRENCY_WITH_POINTS = r"^[(+-]?[$£¥₹]"


def telling_numbers(column: Any, *, all_are_plain: bool) -> dict[str, str]:
    """Picks one example of each pattern that helps to decide the column's decimal mark."""
    compute = pyarrow("compute")
    searched = {_DECIMAL_POINT: column}
    if not all_are_plain:
        patterns = _DECIMAL_POINT, _COMMA_GROUPS, ",", *map(_leaves_no_doubt, ".,")
        searched = dict.fromkeys(patterns, _bare(column)) | {_CURRENCY_WITH_POINTS: column}
    places = {
        pattern: compute.index(compute.match_substring_regex(cells, pattern), True).as_py()
        for pattern, cells in searched.items()
    }
    return {pattern: column[place].as_py() for pattern, place in places.items() if place >= 0}


def shown_decimal_mark(column: Any, semicolons: bool) -> str | None:
    """Returns the decimal mark, if cells with separators of thousands leave no doubt of it."""
    bare = _bare(column)
    shown = [mark for mark in ".," if any_match(bare, _leaves_no_doubt(mark))]
    if shown or semicolons:
        return shown[0] if len(shown) == 1 else None
    # 1,300 has thousands if it stands beside 2.5, or after a sign that goes with decimal points.
    has_points = any_match(bare, _DECIMAL_POINT) or any_match(column, _CURRENCY_WITH_POINTS)
    return "." if has_points and any_match(bare, _COMMA_GROUPS) else None


def as_plain_numbers(column: Any, decimal: str | None, semicolons: bool) -> Any:
    """Rewrites numbers in Python's notation. One with a misplaced mark is left unreadable."""
    compute, column = pyarrow("compute"), _bare(column)
    separators = SEPARATORS.replace(decimal or ".,", "")
    fraction = rf"([{decimal}]\d*)?" if decimal else ""
    grouped = compute.match_substring_regex(column, f"{_grouped(separators)}{fraction}$")
    ungrouped = compute.replace_substring_regex(column, f"[{separators}]", "")
    column = compute.if_else(grouped, ungrouped, column)
    if decimal == "," or (decimal is None and semicolons and any_match(column, ",")):
        column = compute.replace_substring(compute.replace_substring(column, ".", "?"), ",", ".")
    return column


def marked_cells(column: Any, mark: str) -> list[str]:
    """Lists the numbers that have this mark after a digit."""
    marked = column.filter(pyarrow("compute").match_substring_regex(column, rf"\d[{mark}]"))
    return list(_bare(marked).to_pylist())
