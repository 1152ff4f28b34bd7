"""The `sptensor`, `tensor` and `ktensor` text files of GenTen, pyttb and the Tensor Toolbox."""

import math
from collections.abc import Sequence
from typing import BinaryIO

import torch
from torch import Tensor

from ..results import CPModel
from ..support.checks import MAX_ORDER
from ..tensors.coo import Coo, torch_can_hold
from .coordinates import Header
from .numbers import delimiter_of, describe_fault, parse, read_entries, split_fields, write_lines
from .text import Lines

KINDS = ("sptensor", "tensor", "ktensor")
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
_ROWS_AT_ONCE = 1 << 14


def _words(line: str) -> list[str]:
    """Splits a header line, without the delimiters with which a spreadsheet pads it."""
    line = line.rstrip(",; \t")
    return split_fields(line, delimiter_of(line)) if line else []


def kind_of(lines: Lines) -> str | None:
    words = _words(lines.peek()[:100].lower())
    return words[0] if words and words[0] in KINDS and len(words) <= 2 else None


def _integers(lines: Lines, count: int, what: str) -> list[int]:
    line = lines.take()
    parsed = parse(" ".join([*_words(line), "0\n"]).encode(), count, " ")
    if len(parsed.values) != 1:
        found = repr(line[:60]) if line else "the end of the file"
        raise lines.error(f"expected {what}, but found {found}", ahead=int(not line))
    return parsed.indices[:, 0].tolist()


def _read_shape(lines: Lines) -> tuple[int, ...]:
    (order,) = _integers(lines, 1, "the number of modes")
    if not 2 <= order <= MAX_ORDER:
        raise lines.error(f"the number of modes is {order:,}, but must be from 2 to {MAX_ORDER}", 0)
    return tuple(_integers(lines, order, f"the lengths of {order} modes"))


def read_sptensor_header(lines: Lines) -> Header:
    _, *options = _words(lines.take().lower())
    if options and options[0] not in _BASES:
        raise lines.error(f"{options[0][:40]!r} is neither {' nor '.join(_BASES)}", ahead=0)
    shape = _read_shape(lines)
    (count,) = _integers(lines, 1, "the number of entries")
    base = _BASES[options[0]] if options else None
    return Header(lines.path, "sptensor", len(shape), shape, count, lines.number, base)


def read_tensor(lines: Lines) -> Tensor:
    lines.take()
    shape = _read_shape(lines)
    shape_line, cells = lines.number, math.prod(shape)
    _, values = read_entries(lines, 0)
    if len(values) != cells or not torch_can_hold(shape):
        raise ValueError(
            f"{lines.path}, line {shape_line}: the shape {shape} has {cells:,} cells, "
            f"but there are {len(values):,} values"
        )
    return values.view(shape[::-1]).permute(*reversed(range(len(shape)))).contiguous()


def _read_rows(lines: Lines, rows: int, rank: int, what: str) -> Tensor:
    """Reads a block of numbers, without ever allocating by what the header claims."""
    parts = [torch.empty(0, dtype=torch.float64, device="cpu")]
    for first in range(0, rows, _ROWS_AT_ONCE):
        taken = []
        for _ in range(min(_ROWS_AT_ONCE, rows - first)):
            words = _words(lines.take())
            if len(words) != rank or not all(words):
                found = f"{len(words):,} fields" if words else "the end of the file"
                raise lines.error(
                    f"expected {what} of {rank:,} values, but found {found}", int(not words)
                )
            taken.append((lines.number, " ".join(words)))
        parsed = parse("".join(f"{text}\n" for _, text in taken).encode(), 0, " ")
        if parsed.fault is not None:
            raise lines.error(
                describe_fault(parsed.fault, 0, " "), taken[parsed.lines][0] - lines.number
            )
        if len(parsed.values) != len(taken) * rank:
            raise lines.error(f"the rows up to here do not have {rank:,} values each", ahead=0)
        parts.append(parsed.values)
    return torch.cat(parts).view(rows, rank)


def read_ktensor(lines: Lines) -> CPModel:
    lines.take()
    shape = _read_shape(lines)
    (rank,) = _integers(lines, 1, "the rank")
    if rank == 0:
        raise lines.error("the rank is 0", ahead=0)
    weights = _read_rows(lines, 1, rank, "a line of weights")[0]
    factors: list[Tensor] = []
    for length in shape:
        if _words(lines.take().lower()) not in (["matrix"], ["facmatrix"]):
            raise lines.error(f"expected 'matrix' or 'facmatrix' for mode {len(factors)}", ahead=0)
        if _integers(lines, 1, "2") != [2] or _integers(lines, 2, "a shape") != [length, rank]:
            raise lines.error(f"mode {len(factors)} needs a matrix of {length} by {rank}", ahead=0)
        factors.append(_read_rows(lines, length, rank, "a row"))
    if lines.peek():
        raise lines.error("there is more after the last factor")
    return CPModel(weights, factors)


def _write_header(file: BinaryIO, kind: str, shape: Sequence[int], *more: int) -> None:
    header = [kind, len(shape), " ".join(map(str, shape)), *more]
    file.write("".join(f"{line}\n" for line in header).encode())


def write_sptensor(file: BinaryIO, coo: Coo) -> None:
    # GenTen obeys the second word. pyttb ignores it, and counts from 1 anyway.
    _write_header(file, "sptensor indices-start-at-one", coo.shape, coo.nnz)
    write_lines(file, coo.values[:, None], coo.indices)


def write_tensor(file: BinaryIO, x: Tensor) -> None:
    _write_header(file, "tensor", x.shape)
    write_lines(file, x.permute(*reversed(range(x.dim()))).reshape(-1, 1))


def write_ktensor(file: BinaryIO, model: CPModel) -> None:
    _write_header(file, "ktensor", model._shape, len(model.weights))
    write_lines(file, model.weights[None])
    for factor in model.factors:
        # GenTen insists on its own word, and pyttb takes any.
        _write_header(file, "facmatrix", factor.shape)
        write_lines(file, factor)
