"""Numbers as people write them: with signs of currency, brackets, and marks between digits."""

from collections.abc import Sequence
from typing import Any

from ...results.labels import NUMBER
from .columns import pyarrow

# Of thousands. The last two are blanks at which a line cannot break.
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
    """Matches a whole number in groups. In India, all but the last have two digits."""
    return rf"^[+-]?[1-9]\d{{0,2}}([{separators}]\d{{2,3}})*[{separators}]\d{{3}}"


def shown_decimal_mark(columns: Sequence[Any], semicolons: bool) -> str | None:
    """Returns the decimal mark, if cells with separators of thousands leave no doubt of it."""
    bare = list(map(_bare, columns))
    shown = []
    for mark, other in (".,", ",."):
        with_fraction = _grouped(SEPARATORS.replace(mark, "")) + rf"[{mark}]\d+$"
        two_groups = rf"^[+-]?[1-9]\d{{0,2}}([{other}]\d{{2,3}})+[{other}]\d{{3}}$"
        if any(any_match(column, f"{with_fraction}|{two_groups}") for column in bare):
            shown.append(mark)
    if shown or semicolons:
        return shown[0] if len(shown) == 1 else None
    if not any(any_match(column, _grouped(",") + "$") for column in bare):
        return None
    # 1,300 has thousands if it stands beside 2.5, or after a sign that goes with decimal points.
    has_point = any(any_match(column, r"^[+-]?\d*\.(\d{1,2}|\d{4,})$") for column in bare)
    return "." if has_point or any(any_match(c, r"^[(+-]?[$£¥₹]") for c in columns) else None


def as_plain_numbers(column: Any, decimal: str | None, semicolons: bool) -> Any:
    """Rewrites numbers as Python does. One with a mark that is out of place is spoilt."""
    compute, column = pyarrow("compute"), _bare(column)
    separators = SEPARATORS.replace(decimal or ".,", "")
    fraction = rf"([{decimal}]\d*)?" if decimal else ""
    grouped = compute.match_substring_regex(column, f"{_grouped(separators)}{fraction}$")
    ungrouped = compute.replace_substring_regex(column, f"[{separators}]", "")
    column = compute.if_else(grouped, ungrouped, column)
    if decimal == "," or (decimal is None and semicolons and any_match(column, ",")):
        column = compute.replace_substring(compute.replace_substring(column, ".", "?"), ",", ".")
    return column


def marked_cells(columns: Sequence[Any], mark: str) -> list[str]:
    """Lists the numbers that have this mark after a digit."""
    compute = pyarrow("compute")
    marked = (c.filter(compute.match_substring_regex(c, rf"\d[{mark}]")) for c in columns)
    return [cell for column in marked for cell in _bare(column).to_pylist()]
