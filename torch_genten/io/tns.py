"""FROSTT's `.tns` format: a line for each nonzero, with its indices and then its value."""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray

from ..tensors.coo import Coo
from .text import open_text

_CHUNK_CHARACTERS = 1 << 22
# Past this, a float64 no longer holds every whole number.
_MAX_INDEX = 2**53 - 1


def read_tns(path: str) -> Coo:
    """The entries in the file's order, with indices from 0."""
    chunks: list[NDArray[np.float64]] = []
    first_line = 1
    with open_text(path) as file:
        while lines := file.readlines(_CHUNK_CHARACTERS):
            width = chunks[0].shape[1] if chunks else None
            table = _parse(lines, width)
            if table is None:
                raise ValueError(f"{path}, {_find_fault(lines, first_line, width)}")
            if len(table):
                chunks.append(table)
            first_line += len(lines)
    if not chunks:
        raise ValueError(f"{path} has no entries, so its shape is unknown")

    indices = np.empty((chunks[0].shape[1] - 1, sum(map(len, chunks))), np.int64)
    np.concatenate([chunk[:, :-1].T for chunk in chunks], axis=1, out=indices, casting="unsafe")
    values = np.concatenate([chunk[:, -1] for chunk in chunks])
    if indices.min() > 0:
        indices -= 1
    shape = tuple((indices.max(axis=1) + 1).tolist())
    return Coo(torch.from_numpy(indices), torch.from_numpy(values), shape)


def _numbers(lines: list[str]) -> NDArray[np.float64] | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "loadtxt: input contained no data")
            return np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None


def _are_indices(numbers: NDArray[np.float64]) -> bool:
    return bool(((numbers >= 0) & (numbers <= _MAX_INDEX) & (numbers == np.floor(numbers))).all())


def _parse(lines: list[str], width: int | None) -> NDArray[np.float64] | None:
    """A row for each entry, or None if any line is at fault."""
    table = _numbers(lines)
    if table is None or len(table) == 0:
        return table
    fits = table.shape[1] >= 3 and width in (None, table.shape[1])
    return table if fits and _are_indices(table[:, :-1]) else None


def _find_fault(lines: list[str], first_line: int, width: int | None) -> str:
    """Describes the first faulty line, which bisection finds with the parser itself."""
    good, bad = 0, len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        table = _parse(lines[good:middle], width)
        if table is None:
            bad = middle
        else:
            good, width = middle, table.shape[1] if len(table) else width
    return f"line {first_line + good}: {_describe(lines[good].partition('#')[0].split(), width)}"


def _describe(fields: list[str], width: int | None) -> str:
    for position, field in enumerate(fields, 1):
        number = _numbers([field])
        if number is None:
            return (
                f"{field[:40]!r} is not a number; each line of a .tns file has the indices and "
                "then the value, with spaces between them and no header"
            )
        if position < len(fields) and not _are_indices(number):
            return f"index {field[:40]} must be a whole number from 0 to 2**53 - 1"
    if width is None:
        return f"found {len(fields)} fields, but an entry needs at least two indices and a value"
    return f"found {len(fields)} fields, but the lines before it have {width}"
