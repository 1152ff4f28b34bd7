"""Sorts, gathers and numbers coordinates, with whichever kernels serve their device."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..support.memory import index_dtype
from .allocation import empty
from .choice import kernels_for

KEY_LIMIT = 2**63


def argsort(keys: Tensor, bound: int) -> Tensor:
    """Returns the stable permutation that sorts `keys`, which lie in [0, bound)."""
    perm = empty(len(keys), dtype=index_dtype(len(keys)), device=keys.device)
    kernels_for(keys.device).argsort(keys, bound, perm)
    return perm


def take(vector: Tensor, positions: Tensor, out: Tensor | None = None) -> Tensor:
    """Gathers `vector[positions]`."""
    if out is None:
        out = empty(len(positions), dtype=vector.dtype, device=vector.device)
    return torch.index_select(vector, 0, positions, out=out)


def take_columns(matrix: Tensor, positions: Tensor) -> Tensor:
    """Gathers `matrix[:, positions]` row by row, which is several times faster on a CPU."""
    out = empty(len(matrix), len(positions), dtype=matrix.dtype, device=matrix.device)
    for row, taken in zip(matrix, out, strict=True):
        take(row, positions, taken)
    return out


def steps_of(shape: Sequence[int], modes: Sequence[int]) -> list[int]:
    """Returns row-major strides over `modes`, the first one slowest, and 0 for the other modes."""
    steps, step = [0] * len(shape), 1
    for mode in reversed(modes):
        steps[mode] = step
        step *= shape[mode]
    return steps


def linearize(indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> tuple[Tensor, int]:
    """Returns a key for each nonzero's coordinates in `modes`, and their bound, below KEY_LIMIT."""
    bound, steps = math.prod(shape[mode] for mode in modes), steps_of(shape, modes)
    keys = empty(indices.shape[1], dtype=index_dtype(bound), device=indices.device)
    kernels_for(indices.device).linearize(indices, steps, keys)
    return keys, bound


def lexsort(indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> Tensor:
    """Returns the stable permutation that sorts by `modes`, the first one slowest."""
    # A shape may have more cells than one key can count, so sort by as many modes as fit at once.
    words: list[list[int]] = [[]]
    for mode in reversed(modes):
        if math.prod(shape[m] for m in words[-1]) * shape[mode] >= KEY_LIMIT:
            words.append([])
        words[-1].insert(0, mode)
    perm = argsort(*linearize(indices, shape, words[0]))
    for word in words[1:]:
        keys, bound = linearize(indices, shape, word)
        perm = take(perm, argsort(take(keys, perm), bound))
    return perm


def sort_into_runs(
    indices: Tensor, shape: Sequence[int], modes: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Returns `lexsort`'s permutation, and flags for where the coordinates in `modes` change."""
    if math.prod(shape[mode] for mode in modes) >= KEY_LIMIT:
        perm = lexsort(indices, shape, modes)
        return perm, run_starts(take(indices[mode], perm) for mode in modes)
    keys, bound = linearize(indices, shape, modes)
    perm = argsort(keys, bound)
    return perm, run_starts([take(keys, perm)])


def occurring(keys: Tensor, bound: int) -> Tensor:
    """Flags each of 0 to `bound` - 1 that is among `keys`."""
    flags = torch.zeros(bound, dtype=torch.bool, device=keys.device)
    kernels_for(keys.device).mark_present(keys, flags)
    return flags


def run_starts(sorted_indices: Iterable[Tensor]) -> Tensor:
    """Flags each column that differs from the one before it. It takes the rows one by one."""
    rows = iter(sorted_indices)
    first = next(rows)
    starts = torch.ones_like(first, dtype=torch.bool)
    starts[1:] = first[1:] != first[:-1]
    for row in rows:
        starts[1:] |= row[1:] != row[:-1]
    return starts
