"""Chooses the columns of a wide table that become the rows of a mode."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ...results.labels import NUMBER
from ...support.alerts import warn
from ...support.dates import looks_like_date
from ...support.process_group import ONE_PROCESS
from .columns import Table, is_text, pyarrow
from .notation import any_match
from .passes import plain_batches, until_read
from .request import Request
from .values import parse


def value_positions(table: Table, request: Request, of_modes: Collection[int]) -> list[int]:
    """Lists the columns of values: none, one, or those of a wide table."""
    if request.wide is not None and not request.values:
        return _numeric_columns(table, request, of_modes)
    positions = [p for wanted in request.values for p in _positions(table, wanted, request)]
    if len({*positions, *of_modes}) < len(positions) + len(set(of_modes)):
        raise ValueError(f"a column is used twice among {[*request.modes, *request.values]}")
    return positions


def _positions(table: Table, wanted: str, request: Request) -> range:
    is_range = request.wide is not None and ".." in wanted and wanted not in table.names
    found = [table.find(end) for end in (wanted.split("..", 1) if is_range else [wanted])]
    if any(part for _, part in found):
        raise ValueError(f"{wanted!r} is a part of a time, so it can be a mode but not the value")
    ends = [position for position, _ in found]
    return range(min(ends), max(ends) + 1)


def _numeric_columns(table: Table, request: Request, of_modes: Collection[int]) -> list[int]:
    others = [position for position in range(len(table.names)) if position not in of_modes]
    positions, measured = until_read(lambda: _survey(table, others, request))
    if not positions:
        raise ValueError(f"{table.place} has no column of numbers beside the modes")
    names = [table.names[position] for position in positions]
    if any(table.names):
        dated = list(filter(_is_dated, names))
        for position in sorted(set(others).difference(positions)):
            name = table.names[position]
            if (dated and _is_dated(name)) or position in measured:
                warn(f"{table.place}: the column {name!r} holds no numbers, and was left out")
                break
        unlike = [name for name in names if name not in dated] if dated else []
        if odd := unlike or [name for name in names if name.lower() in ("", "id", "total", "sum")]:
            warn(
                f"{table.place}: the column {odd[0]!r} is unlike the others that became "
                f"{request.wide!r}; choose them with --value FIRST..LAST or value="
            )
    return positions


def _survey(table: Table, positions: list[int], request: Request) -> tuple[list[int], set[int]]:
    """Lists the columns that have a number or nothing at all, and those that have measurements."""
    numeric: set[int] = set()
    filled, measured = set(), set()
    for batch in plain_batches(table, positions, ONE_PROCESS) if positions else ():
        for position in set(positions) - numeric:
            column = batch.columns[position]
            if _holds_numbers(column, request, table.semicolons):
                numeric.add(position)
            elif not is_text(column) or not parse(column, None, False).missing.all():
                filled.add(position)
            if _has_measurements(column):
                measured.add(position)
    return [p for p in positions if p in numeric or (table.names[p] and p not in filled)], measured


def _holds_numbers(column: Any, request: Request, semicolons: bool) -> bool:
    if is_text(column):
        marks = dict.fromkeys((request.decimal, ".", ","))
        return any(np.isfinite(parse(column, mark, semicolons).values).any() for mark in marks)
    types = pyarrow().types
    kinds = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    return any(is_kind(column.type) for is_kind in kinds)


def _is_dated(name: str) -> bool:
    return looks_like_date(name) or bool(NUMBER.fullmatch(name))


def _has_measurements(column: Any) -> bool:
    """Says whether a column has cells such as 5%, <0.1 or 3 kg."""
    pattern = r"^ *([<>]=? ?[\d.,]+|[+-]?[\d.,]+( ?%| \pL{1,3})) *$"
    return is_text(column) and any_match(column, pattern)
