"""Chooses the columns of a wide table that become the rows of a mode."""

from collections.abc import Collection
from typing import Any

from ...results.labels import NUMBER
from ...support.alerts import warn
from ...support.dates import looks_like_date
from .columns import Columns, is_text
from .notation import any_match
from .request import Request
from .values import holds_numbers


def value_positions(columns: Columns, request: Request, of_modes: Collection[int]) -> list[int]:
    """Lists the columns of values: none, one, or those of a wide table."""
    if request.wide is not None and not request.values:
        return _numeric_columns(columns, request, of_modes)
    positions = [p for wanted in request.values for p in _positions(columns, wanted, request)]
    if len({*positions, *of_modes}) < len(positions) + len(set(of_modes)):
        raise ValueError(f"a column is used twice among {[*request.modes, *request.values]}")
    return positions


def _positions(columns: Columns, wanted: str, request: Request) -> range:
    is_range = request.wide is not None and ".." in wanted and wanted not in columns.names
    found = [columns.find(end) for end in (wanted.split("..", 1) if is_range else [wanted])]
    if any(part for _, part in found):
        raise ValueError(f"{wanted!r} is a part of a time, so it can be a mode but not the value")
    ends = [position for position, _ in found]
    return range(min(ends), max(ends) + 1)


def _numeric_columns(columns: Columns, request: Request, of_modes: Collection[int]) -> list[int]:
    others = [position for position in range(len(columns.names)) if position not in of_modes]
    positions = [position for position in others if holds_numbers(columns, position, request)]
    if not positions:
        raise ValueError(f"{columns.place} has no column of numbers beside the modes")
    names = [columns.names[position] for position in positions]
    if any(columns.names):
        dated = list(filter(_is_dated, names))
        for position in sorted(set(others).difference(positions)):
            name = columns.names[position]
            if (dated and _is_dated(name)) or _has_measurements(columns.read(position)):
                warn(f"{columns.place}: the column {name!r} holds no numbers, and was left out")
                break
        unlike = [name for name in names if name not in dated] if dated else []
        if odd := unlike or [name for name in names if name.lower() in ("", "id", "total", "sum")]:
            warn(
                f"{columns.place}: the column {odd[0]!r} is unlike the others that became "
                f"{request.wide!r}; choose them with --value FIRST..LAST or value="
            )
    return positions


def _is_dated(name: str) -> bool:
    return looks_like_date(name) or bool(NUMBER.fullmatch(name))


def _has_measurements(column: Any) -> bool:
    """Says whether a column has cells such as 5%, <0.1 or 3 kg."""
    pattern = r"^ *([<>]=? ?[\d.,]+|[+-]?[\d.,]+( ?%| \pL{1,3})) *$"
    return is_text(column) and any_match(column, pattern)
