"""The text files of GenTen, pyttb and the Tensor Toolbox, whose first word names their kind."""

from collections.abc import Callable, Sequence
from typing import BinaryIO

import torch
from torch import Tensor

from ...results import CPModel
from ...support.alerts import warn
from ...support.checks import MAX_ORDER
from ...tensors.coo import Coo
from ..coordinates import Header
from .lines import Lines
from .numbers import describe_fault, header_words, parse, read_dense, take_integers, write_lines

KINDS = ("sptensor", "tensor", "ktensor", "matrix", "facmatrix")
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
_ROWS_AT_ONCE = 1 << 14


def kind_of(lines: Lines) -> str | None:
    words = header_words(lines.peek()[:100].lower())
    return words[0] if words and words[0] in KINDS and len(words) <= 2 else None


def _read_shape(lines: Lines) -> tuple[int, ...]:
    (order,) = take_integers(lines, 1, "the number of modes")
    if not 2 <= order <= MAX_ORDER:
        raise lines.error(f"the number of modes is {order:,}, but must be from 2 to {MAX_ORDER}", 0)
    return tuple(take_integers(lines, order, f"the lengths of {order} modes"))


def read_sptensor_header(lines: Lines) -> Header:
    _, *options = header_words(lines.take().lower())
    if options and options[0] not in _BASES:
        raise lines.error(f"{options[0][:40]!r} is neither {' nor '.join(_BASES)}", ahead=0)
    shape = _read_shape(lines)
    (count,) = take_integers(lines, 1, "the number of entries")
    base = _BASES[options[0]] if options else None
    return Header(lines.path, "sptensor", len(shape), shape, count, lines.number, base)


def read_tensor(lines: Lines) -> Tensor:
    lines.take()
    return read_dense(lines, _read_shape(lines))


def read_matrix(lines: Lines) -> Tensor:
    """Reads a bare matrix, which MATLAB lists by columns, and pyttb and GenTen by rows."""
    lines.take()
    lines.peek()
    # Only MATLAB ends the line of the order with a blank.
    from_matlab = (lines.raw_line() or b"").endswith(b" ")
    shape = _read_shape(lines)
    has_rows = len(header_words(lines.peek())) == shape[-1]
    x = read_dense(lines, shape, by_rows=has_rows or not from_matlab)
    if not (has_rows or from_matlab) and min(shape) > 1:
        warn(
            f"{lines.path} was read row by row, as pyttb writes a matrix. If it lists columns, "
            "as MATLAB does, change its first word to tensor"
        )
    return x


def _read_rows(lines: Lines, rows: int, rank: int, what: str) -> Tensor:
    """Reads a block of numbers, without ever allocating by what the header claims."""
    parts = [torch.empty(0, dtype=torch.float64, device="cpu")]
    for first in range(0, rows, _ROWS_AT_ONCE):
        taken = []
        for _ in range(min(_ROWS_AT_ONCE, rows - first)):
            words = header_words(lines.take())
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
    (rank,) = take_integers(lines, 1, "the rank")
    if rank == 0:
        raise lines.error("the rank is 0", ahead=0)
    weights = _read_rows(lines, 1, rank, "a line of weights")[0]
    factors: list[Tensor] = []
    for length in shape:
        if header_words(lines.take().lower()) not in (["matrix"], ["facmatrix"]):
            raise lines.error(f"expected 'matrix' or 'facmatrix' for mode {len(factors)}", ahead=0)
        is_matrix = take_integers(lines, 1, "2") == [2]
        if not is_matrix or take_integers(lines, 2, "a shape") != [length, rank]:
            raise lines.error(f"mode {len(factors)} needs a matrix of {length} by {rank}", ahead=0)
        factors.append(_read_rows(lines, length, rank, "a row"))
    if lines.peek():
        raise lines.error("there is more after the last factor")
    return CPModel(weights, factors)


DENSE_READERS: dict[str, Callable[[Lines], Tensor | CPModel]] = {
    "tensor": read_tensor,
    "ktensor": read_ktensor,
    "matrix": read_matrix,
    "facmatrix": read_matrix,
}


def _write_header(file: BinaryIO, kind: str, shape: Sequence[int], *more: int) -> None:
    header = [kind, len(shape), " ".join(map(str, shape)), *more]
    file.write("".join(f"{line}\n" for line in header).encode())


def write_sptensor(file: BinaryIO, coo: Coo) -> None:
    # The header does not state the first index. GenTen's library accepts a second word for that,
    # but its programs refuse one.
    _write_header(file, "sptensor", coo.shape, coo.nnz)
    write_lines(file, coo.values[:, None], coo.indices)


def write_tensor(file: BinaryIO, x: Tensor) -> None:
    _write_header(file, "tensor", x.shape)
    write_lines(file, x.permute(*reversed(range(x.dim()))).reshape(-1, 1))


def write_ktensor(file: BinaryIO, model: CPModel) -> None:
    _write_header(file, "ktensor", model._shape, len(model.weights))
    write_lines(file, model.weights[None])
    for factor in model.factors:
        # GenTen requires the word `facmatrix` here, and pyttb takes any word.
        _write_header(file, "facmatrix", factor.shape)
        write_lines(file, factor)
