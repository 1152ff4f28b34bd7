"""Looks over the entries of a `.tns` file for signs that it means something else.

Any table of numbers parses as that format, so only its contents can show a mistake.
"""

import re
from collections.abc import Callable

import torch
from torch import Tensor

from ...support.alerts import warn
from ...support.dates import timestamp_unit
from ...support.process_group import ProcessGroup
from ..coordinates import Extent, Header, RawEntries
from .tns import TABLE_ADVICE

# With fewer entries, a first line can equal the shape and count by chance.
_ENTRIES_TO_BE_SURE = 10
# A first column that counts upwards by 1 through at least this many lines is taken to be row
# numbers. A real mode is unlikely to do that by chance.
_ROWS_OF_A_COUNTER = 10
_ROW_NAMES = re.compile(r"(?i)|unnamed: \d+|index|level_0|row_?(id|name|number)s?|\.\.\.1")
_VALUE_NAMES = re.compile(r"(?i)values?|vals?|ratings?|counts?|scores?|weights?|amounts?")
_MODE_NAMES = re.compile(
    r"(?i)(unix_?)?time(stamp)?|date(time)?|ts|day|month|year|(.+[_ ])?id|[ijk]|mode.?\d+"
)


def review(raw: RawEntries, group: ProcessGroup) -> RawEntries:
    """Warns of what looks wrong, and drops a first entry that is really the tensor's sizes.

    Args:
        group: the processes that each hold a part of this file.
    """
    if not raw.header.order:
        return raw
    raw = _without_sizes(raw, group)
    warn_of_doubts(raw)
    return raw


def warn_of_doubts(raw: RawEntries) -> None:
    if len(raw.values) and (doubts := _doubts(raw)):
        warn(f"{raw.header.path}: {describe_columns(raw.header)}, but {doubts}. {TABLE_ADVICE}")


def describe_columns(header: Header) -> str:
    *modes, value = _column_names(header)
    return f"took {', '.join(modes)} as the modes and {value} as the value"


def _column_names(header: Header) -> list[str]:
    width, names = header.order + 1, list(header.columns or ())
    if len(names) == width - 1:  # R leaves out the name of its row names
        names.insert(0, "")
    if len(names) != width:
        names = [""] * width
    return [repr(name[:40]) if name else f"column {n}" for n, name in enumerate(names, 1)]


def may_begin_with_sizes(header: Header) -> bool:
    """Says whether the first entry could be a line of sizes. Only the other entries can tell."""
    return not (header.shape or header.nnz is not None or header.first_entry is None)


def _without_sizes(raw: RawEntries, group: ProcessGroup) -> RawEntries:
    header = raw.header
    if header.shape_is_guess:
        check_guessed_shape(header, _largest_indices(raw, group))
    if not may_begin_with_sizes(header):
        return raw
    counts = group.gather(len(raw.values))
    holds_first = group.member == next((k for k, count in enumerate(counts) if count), 0)
    rest = raw._replace(indices=raw.indices[:, 1:], values=raw.values[1:]) if holds_first else raw
    shape = shape_in_first_line(header, sum(counts) - 1, lambda: _largest_indices(rest, group))
    return raw if shape is None else rest._replace(header=header._replace(shape=shape))


def check_guessed_shape(header: Header, largest: list[int]) -> None:
    if largest not in _ends_of(header.shape or ()):
        warn(f"{header.path}: the short first line was taken for the shape, {header.shape}")


def shape_in_first_line(
    header: Header, others: int, largest_of_others: Callable[[], list[int]]
) -> tuple[int, ...] | None:
    """Returns the shape if the first line holds sizes, given that `others` entries follow it."""
    first = header.first_entry
    assert first is not None
    if not others or (first[-1] != others and first[0] != header.order):
        return None
    largest = largest_of_others()
    if first[-1] == others and all(map(int.__le__, largest, first)):
        meaning, shape = "the shape and the count", first[:-1]
    elif first[0] == header.order and largest in _ends_of(first[1:]):
        meaning, shape = "the order and the shape", first[1:]
    else:
        return None
    line = f"{header.path}: the first line, {' '.join(map(str, first))},"
    if others < _ENTRIES_TO_BE_SURE:
        warn(f"{line} was taken for an entry, but could be {meaning}; if it is, delete it")
        return None
    warn(f"{line} was taken for {meaning}; if it is an entry, move it to the end")
    return shape


def _ends_of(shape: tuple[int, ...]) -> list[list[int]]:
    """Lists the last cell's indices, counted from 1 and from 0."""
    return [list(shape), [length - 1 for length in shape]]


def _largest_indices(raw: RawEntries, group: ProcessGroup) -> list[int]:
    parts = group.gather(Extent.of(raw).highest)
    return [max(column) for column in zip(*parts, strict=True)]


def _doubts(raw: RawEntries) -> str:
    header, shown = raw.header, _column_names(raw.header)
    names, doubts = header.columns, []
    named = names is not None and len(names) == len(shown)
    if names is not None and len(names) not in (len(shown), len(shown) - 1):
        doubts.append(f"skipped {' '.join(names)[:60]!r}, which does not name those columns")
    elif names is not None and not named:
        doubts.append("one has no name, as a column of row numbers does")
    elif (names and _ROW_NAMES.fullmatch(names[0])) or _counts_rows(raw.indices):
        doubts.append(f"{shown[0]} looks like row numbers")
    columns = zip(shown, [*raw.indices, raw.values], strict=True)
    stamps = [name for name, column in columns if _holds_timestamps(column)]
    doubts += [f"{name} looks like timestamps" for name in stamps]
    if names and named and not _VALUE_NAMES.fullmatch(names[-1]):
        pairs = zip(shown, names, strict=True)
        doubts += [
            f"{n} sounds like the value" for n, name in pairs if _VALUE_NAMES.fullmatch(name)
        ]
        if _MODE_NAMES.fullmatch(names[-1]) and shown[-1] not in stamps:
            doubts.append(f"{shown[-1]} sounds like a mode")
    return ", and ".join(doubts)


def _counts_rows(indices: Tensor) -> bool:
    rows, count = indices[0], indices.shape[1]
    ends_fit = int(rows[0]) <= 1 and int(rows[-1] - rows[0]) == count - 1
    if len(indices) < 3 or count < _ROWS_OF_A_COUNTER or not ends_fit:
        return False
    return bool((rows.diff() == 1).all()) and not torch.equal(rows, indices[1])


def _holds_timestamps(column: Tensor) -> bool:
    first = float(column[0])
    if timestamp_unit(first, first) is None:  # this spares nearly every file a pass
        return False
    whole = not column.is_floating_point() or not column.frac().any()
    return whole and timestamp_unit(float(column.min()), float(column.max())) is not None
