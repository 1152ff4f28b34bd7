"""FROSTT's `.tns` format: a line for each nonzero, with its indices and then its value."""

import re
import warnings
from typing import BinaryIO

from ..support.checks import MAX_ORDER
from ..tensors.coo import Coo
from .coordinates import Header
from .numbers import delimiter_of, is_number, split_fields, write_lines
from .text import Lines

TABLE_ADVICE = (
    "To read a table, give the names or numbers of the columns that are its modes, with --modes "
    "or from_table"
)


def _fields(lines: Lines) -> list[str]:
    line = lines.peek()
    return split_fields(line, delimiter_of(line)) if line else []


def _is_numeric(word: str) -> bool:
    return word[:1].isdigit() or is_number(word)


def _skip_column_names(lines: Lines) -> None:
    names = _fields(lines)[: MAX_ORDER + 2]
    if not names or any(map(_is_numeric, names)):
        return
    line, number = lines.take(), lines.number
    # A stray delimiter makes one field of an entry's numbers, which must not pass for a name.
    words = re.split("[ \t,;]+", line, maxsplit=4 * MAX_ORDER)
    named = all(name.lstrip("\"'")[:1].isalpha() for name in names)
    if any(map(_is_numeric, words)) and not (named and len(names) == len(_fields(lines))):
        message = f"{line[:40]!r} is neither an entry nor a name for each column"
        raise lines.error(message, ahead=number - lines.number)


def read_header(lines: Lines) -> Header:
    _skip_column_names(lines)
    fields = _fields(lines)
    if not fields:
        return Header(lines.path, "tns", 0)
    if not any(map(is_number, fields[:2])):
        raise lines.error(f"{fields[0][:40]!r} is not a number. {TABLE_ADVICE}")
    if not 2 <= len(fields) - 1 <= MAX_ORDER:
        raise lines.error(
            f"found {len(fields):,} fields, but an entry needs from 2 to {MAX_ORDER} indices "
            "and a value"
        )
    return Header(lines.path, "tns", len(fields) - 1)


def write_tns(file: BinaryIO, coo: Coo) -> None:
    if coo.nnz == 0:
        raise ValueError("a .tns file with no entries could not be read back; use .sptensor")
    implied = tuple((coo.indices.amax(1) + 1).tolist())
    if implied != coo.shape:
        warnings.warn(
            f".tns stores no shape, so {coo.shape} will be read back as {implied}; "
            ".sptensor and .safetensors keep it",
            stacklevel=4,
        )
    write_lines(file, coo.values[:, None], coo.indices)
