"""FROSTT's `.tns` format: a line for each nonzero, with its indices and then its value.

Column names may come first. So may the order, count and shape, as ParTI and PASTA write them.
"""

import re
from collections.abc import Sequence
from typing import BinaryIO

from ...support.alerts import warn
from ...support.checks import MAX_ORDER
from ...tensors.coo import Coo
from ..coordinates import Header
from .lines import Lines
from .numbers import (
    could_be_thousands,
    delimiter_of,
    header_words,
    is_number,
    split_fields,
    unquoted,
    write_lines,
)

TABLE_ADVICE = (
    "To read a table, give the names or numbers of the columns that are its modes, with --modes "
    "or from_table"
)
# What each line of a header may hold. Where two layouts fit a file, the first is taken.
_LAYOUTS = (
    ("order", "shape", "count"),
    ("order", "count", "shape"),
    ("order count", "shape"),
    ("order", "shape"),
    ("count", "shape"),
    ("shape", "count"),
    ("order shape count",),
    ("shape",),
    ("order count",),
    ("order",),
    ("count",),
)
_LONGEST_HEADER = max(map(len, _LAYOUTS))
_SAMPLED_LINES = 50
_JSON = ("{", "[")


def _fields(line: str) -> list[str]:
    fields = split_fields(unquoted(line), delimiter_of(line)) if line else []
    # A line may end in a delimiter, once it has two indices and a value.
    return fields[:-1] if len(fields) > 3 and not fields[-1] else fields


def _whole_numbers(line: str) -> list[int] | None:
    fields = header_words(unquoted(line))
    whole = all(re.fullmatch("[0-9]{1,18}", field) for field in fields)
    return list(map(int, fields)) if whole else None


def _is_numeric(word: str) -> bool:
    return word[:1].isdigit() or is_number(word)


def _take_column_names(lines: Lines) -> list[str] | None:
    first, below, *_ = [*lines.upcoming(2), "", ""]
    # Names may hold blanks, so the line below tells the delimiter.
    delimiter = delimiter_of(below if " " in first and delimiter_of(below) in first else first)
    names = split_fields(unquoted(first).removesuffix(delimiter), delimiter)[: MAX_ORDER + 2]
    if not first or any(map(_is_numeric, names)):
        return None
    line = lines.take()
    # A stray delimiter makes one field of an entry's numbers, which must not pass for a name.
    words = re.split("[ \t,;]+", line, maxsplit=4 * MAX_ORDER)
    named = all(name.lstrip("\"'")[:1].isalpha() for name in names)
    if any(map(_is_numeric, words)) and not (named and len(names) == len(_fields(below))):
        message = f"{line[:40]!r} is neither an entry nor a name for each column"
        raise lines.error(f"{message}. {TABLE_ADVICE}", ahead=0)
    return [name.strip("\"'") for name in names]


def _match(layout: Sequence[str], rows: Sequence[list[int]], order: int) -> dict[str, list[int]]:
    """Splits the header's lines into the layout's parts. It is empty if they do not fit."""
    parts = {}
    for names, row in zip(layout, rows, strict=True):
        sizes = [order if name == "shape" else 1 for name in names.split()]
        if sum(sizes) != len(row):
            return {}
        for name, size in zip(names.split(), sizes, strict=True):
            parts[name], row = row[:size], row[size:]
    return parts if parts.get("order", [order]) == [order] else {}


def _take_sizes(lines: Lines) -> Header | None:
    """Reads the order, count or shape, if lines that differ in length from an entry hold them."""
    upcoming = lines.upcoming(_LONGEST_HEADER + 1)
    order = len(_fields(upcoming[-1])) - 1
    rows: list[list[int]] = []
    for row in map(_whole_numbers, upcoming[:-1]):
        if row is None or len(row) == order + 1:
            break
        rows.append(row)
    for layout in _LAYOUTS:
        if len(layout) == len(rows) and (parts := _match(layout, rows, order)):
            break
    else:
        return None
    lacks_value = layout == ("shape",) and len(_fields(upcoming[0])) > order
    if lacks_value or not 2 <= order <= MAX_ORDER:
        return None
    header = Header(lines.path, "tns", order, tuple(parts.get("shape", ())) or None)
    for names in layout:
        lines.take()
        if "count" in names:
            header = header._replace(nnz=parts["count"][0], count_line=lines.number)
    return header._replace(shape_is_guess=layout == ("shape",))


def _check_first_entry(lines: Lines) -> int:
    """Returns the order that it has."""
    line = lines.peek()
    fields = _fields(line)
    if "::" in line or line.startswith(_JSON):
        kind = "JSON" if line.startswith(_JSON) else "a table with '::' between its fields"
        raise lines.error(f"this is {kind}. {TABLE_ADVICE}")
    indices = fields[: max(min(len(fields) - 1, MAX_ORDER), 1)]
    if label := next((field for field in indices if field and not is_number(field)), None):
        raise lines.error(f"{label[:40]!r} is not a number. {TABLE_ADVICE}")
    if not 2 <= len(fields) - 1 <= MAX_ORDER:
        raise lines.error(
            f"found {len(fields):,} fields, but an entry needs from 2 to {MAX_ORDER} indices "
            "and a value"
        )
    return len(fields) - 1


def read_header(lines: Lines) -> Header:
    if lines.banner:
        number, banner = lines.banner
        message = f"{banner[:60]!r} is the banner of a format that torch-genten does not know"
        raise lines.error(message, ahead=number - lines.number)
    names = None if lines.peek().startswith(_JSON) else _take_column_names(lines)
    if not lines.peek():
        return Header(lines.path, "tns", 0)
    header = _take_sizes(lines) or Header(lines.path, "tns", _check_first_entry(lines))
    first = _whole_numbers(lines.peek())
    if ";" in lines.peek():
        values = [_fields(line)[-1] for line in lines.upcoming(_SAMPLED_LINES)]
        if example := could_be_thousands(values):
            warn(
                f"{lines.path}: {example} was read with a decimal point, but between semicolons "
                "the point could separate thousands; if it does, remove it"
            )
    return header._replace(
        columns=None if names is None else tuple(names),
        first_entry=None if first is None else tuple(first),
    )


def write_tns(file: BinaryIO, coo: Coo) -> None:
    if coo.nnz == 0:
        raise ValueError("a .tns file with no entries could not be read back; use .sptensor")
    implied = tuple((coo.indices.amax(1) + 1).tolist())
    if implied != coo.shape:
        warn(
            f".tns stores no shape, so {coo.shape} will be read back as {implied}; "
            ".sptensor and .safetensors keep it"
        )
    write_lines(file, coo.values[:, None], coo.indices)
