"""Matrix Market files, and taco's `.ttx`, which is the same format with more modes.

SciPy's reader takes matrices alone, so both go through the parser of `.tns` lines.
"""

import re
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.alerts import warn
from ...support.checks import MAX_ORDER
from ...support.process_group import ProcessGroup
from ..contents import Contents
from ..coordinates import Header, RawEntries
from .lines import Lines
from .numbers import read_dense, read_entries, take_integers

FORMAT = "Matrix Market"
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
# The sign of each entry's mirror image. A real Hermitian matrix is a symmetric one.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Banner(NamedTuple):
    dense: bool
    has_values: bool
    mirror: int


def is_matrix_market(lines: Lines) -> bool:
    return bool(lines.banner and "matrixmarket" in lines.banner[1].lower())


def _read_banner(lines: Lines) -> _Banner:
    assert lines.banner is not None
    number, text = lines.banner
    words = re.findall(r"[\w-]+", text.lower())[1:]
    if "complex" in words:
        message = "this Matrix Market file is complex, but torch-genten takes real values only"
        raise lines.error(message, ahead=number - lines.number)
    known = (("matrix", "tensor"), ("coordinate", "array"), _FIELDS, tuple(_MIRRORS))
    for position, choices in enumerate(known):
        if position >= len(words) or words[position] not in choices:
            found = repr(words[position][:40]) if position < len(words) else "nothing"
            message = f"the Matrix Market banner has {found} in place of {' or '.join(choices)}"
            raise lines.error(message, ahead=number - lines.number)
    if words[1:3] == ["array", "pattern"]:
        raise lines.error("a Matrix Market array cannot be a pattern", ahead=number - lines.number)
    return _Banner(words[1] == "array", words[2] != "pattern", _MIRRORS[words[3]])


def read_header(lines: Lines) -> Header:
    """Reads the line of sizes. That of a dense array has no count."""
    banner = _read_banner(lines)
    sizes = take_integers(lines, None, "the shape" + " and the count" * (not banner.dense))
    shape, count = (tuple(sizes), None) if banner.dense else (tuple(sizes[:-1]), sizes[-1])
    if not 2 <= len(shape) <= MAX_ORDER:
        raise lines.error(f"the shape has {len(shape)} modes, but needs 2 to {MAX_ORDER}", ahead=0)
    if banner.mirror and shape != (shape[0], shape[0]):
        raise lines.error(f"the shape is {shape}, but only a square matrix has a symmetry", ahead=0)
    header = Header(lines.path, FORMAT, len(shape), shape, count, lines.number, index_base=1)
    return header._replace(mirror=banner.mirror)


def lists_each_entry(lines: Lines) -> bool:
    """Says whether each line has indices and a value, and stands for that one entry alone."""
    return _read_banner(lines) == _Banner(dense=False, has_values=True, mirror=0)


def read(lines: Lines, group: ProcessGroup) -> RawEntries | Contents:
    banner, header = _read_banner(lines), read_header(lines)
    assert header.shape is not None
    if banner.dense:
        x = _read_triangle(lines, header) if banner.mirror else read_dense(lines, header.shape)
        return Contents(x, FORMAT, index_base=1)
    if banner.has_values:
        indices, values = read_entries(lines, header.order, group)
    else:
        indices = _read_pattern(lines, header.order, group)
        values = torch.ones(indices.shape[1], dtype=torch.float64, device="cpu")
    if banner.mirror and (indices[0] < indices[1]).any() and (indices[0] > indices[1]).any():
        warn(
            f"{lines.path} says that it lists one triangle, but has entries in both; each was "
            "mirrored, so one that is listed in both counts twice"
        )
    return RawEntries(header, indices, values)


def _read_pattern(lines: Lines, order: int, group: ProcessGroup) -> Tensor:
    """Reads lines of indices alone, the last of which the parser takes for a value."""
    indices, last = read_entries(lines, order - 1, group)
    wrong = last[(last.frac() != 0) | (last < 0) | (last >= 2**53)]
    if len(wrong):
        raise ValueError(
            f"{lines.path}: index {float(wrong[0])} must be a whole number below 2**53"
        )
    return torch.cat([indices.long(), last.long()[None]])


def _read_triangle(lines: Lines, header: Header) -> Tensor:
    """Reads a lower triangle, column by column. A skew-symmetric one has no diagonal."""
    assert header.shape is not None
    length, offset = header.shape[0], int(header.mirror < 0)
    _, values = read_entries(lines, 0)
    expected = length * (length + 1) // 2 - offset * length
    if len(values) != expected:
        raise ValueError(
            f"{lines.path}, line {header.count_line}: a triangle of {header.shape} has "
            f"{expected:,} cells, but there are {len(values):,} values"
        )
    columns, rows = torch.triu_indices(length, length, offset, device="cpu")
    x = values.new_zeros(length, length)
    x[columns, rows] = header.mirror * values
    x[rows, columns] = values
    return x
