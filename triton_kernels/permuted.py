"""MTTKRP-C of Phipps and Kolda (2019): each lane sums a block of sorted nonzeros in registers.

A lane's block is called its walk. An output row that begins and ends inside a block is stored
plainly. Only the block's first and last rows can be shared with other blocks. They are added
atomically, or, for repeatable results, set aside in `edges`. Those partial sums are again sorted by
row, so the same kernel adds them up, until one block is left.

Without a permutation, neighbouring walks are interleaved in memory, so that the lanes of a warp
find their next nonzeros side by side, in one sector.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import configs
from .elementwise import fused_term
from .launch import VARYING, coordinates, launch, nonzero_and_column_blocks
from .product import entries, load_index, split_program, times_rows

# The number of walks that are interleaved. Eight int32 indices fill one 32-byte sector.
_GROUP = 8


def in_walking_order(sorted_positions: Tensor) -> Tensor:
    """Interleaves each whole group of walks. What is left over keeps its order."""
    steps = configs.walk_length(len(sorted_positions))
    whole = _interleaved(len(sorted_positions))
    groups = sorted_positions[:whole].view(-1, _GROUP, steps)
    return torch.cat([groups.mT.flatten(), sorted_positions[whole:]])


def _interleaved(nnz: int) -> int:
    return nnz - nnz % (_GROUP * configs.walk_length(nnz))


@triton.jit
def _nonzero_at(
    perm: tl.tensor, first: tl.tensor, stride: tl.tensor, step: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """Returns the nonzero at a step of a walk that lies at `first`, `first + stride`, and so on."""
    position = first + step * stride
    if perm is not None:
        position = tl.load(perm + position, mask=live, other=0).to(tl.int64)
    return position


@triton.jit
def _add_shared(
    total: tl.tensor,
    mask: tl.tensor,
    out: tl.tensor,
    row: tl.tensor,
    edges: tl.tensor,
    edge: tl.tensor,
    columns: tl.tensor,
    RANK: tl.constexpr,
) -> None:
    if edges is None:
        tl.atomic_add(entries(out, row, columns, RANK), total, mask, sem="relaxed")
    else:
        tl.store(entries(edges, edge, columns, RANK), total, mask)


@triton.jit(do_not_specialize=(*VARYING, "interleaved"))
def permuted_kernel(
    indices: tl.tensor,
    mode_stride: tl.tensor,
    nonzero_stride: tl.tensor,
    nnz: tl.tensor,
    values: tl.tensor,
    factors: tl.tuple,
    mode: tl.tensor,
    perm: tl.tensor,
    interleaved: tl.tensor,
    edges: tl.tensor,
    edge_rows: tl.tensor,
    out: tl.tensor,
    own: tl.tensor,
    weights: tl.tensor,
    GROUP: tl.constexpr,
    STEP: tl.constexpr,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    program, columns = split_program(RANK, COLUMNS)
    inside = columns < RANK
    block = program * LANES + tl.arange(0, LANES)[:, None]
    start = block * STEPS
    started = start < nnz
    in_group = start < interleaved
    first = tl.where(in_group, block // GROUP * (GROUP * STEPS) + block % GROUP, start)
    stride = tl.where(in_group, GROUP, 1)
    coordinate = indices + _nonzero_at(perm, first, stride, 0, started) * nonzero_stride
    first_row = load_index(coordinate, mode_stride, mode, started)
    row = first_row
    total = tl.zeros((LANES, COLUMNS), out.dtype.element_ty)
    first_total = total

    for step in range(tl.minimum(nnz - program * (LANES * STEPS), STEPS).to(tl.int32)):
        live = start + step < nnz
        p = _nonzero_at(perm, first, stride, step, live)
        coordinate = indices + p * nonzero_stride
        next_row = load_index(coordinate, mode_stride, mode, live)
        value = tl.load(values + p, mask=live, other=0).to(total.dtype)
        if STEP is None:
            term = times_rows(
                value, coordinate, mode_stride, mode, live, factors, columns, COUNT, RANK
            )
        else:
            weight = None if weights is None else tl.load(weights + p, mask=live, other=0)
            term = fused_term(
                value, weight, coordinate, mode_stride, mode, live, factors, own, next_row,
                columns, STEP, COUNT, RANK, COLUMNS,
            )  # fmt: skip

        ended = live & (next_row != row)
        tl.store(entries(out, row, columns, RANK), total, ended & (row != first_row) & inside)
        # The first row waits in registers. An atomic here would want its operand in another
        # layout on most GPUs, which costs a trip through shared memory on every step.
        first_total = tl.where(row == first_row, total, first_total)
        total = tl.where(ended, term, total + term)
        row = tl.where(ended, next_row, row)

    # The last row's index is loaded again. If `row` were used here, the compiler would keep a
    # second copy of it throughout the loop, in the register layout that the atomics need.
    last = _nonzero_at(perm, first, stride, tl.minimum(STEPS, nnz - start) - 1, started)
    last_row = load_index(indices + last * nonzero_stride, mode_stride, mode, started)
    several = started & (last_row != first_row)
    if edges is not None:
        tl.store(edge_rows + 2 * block, first_row, started)
        tl.store(edge_rows + 2 * block + 1, last_row, started)
    _add_shared(first_total, several & inside, out, first_row, edges, 2 * block, columns, RANK)
    _add_shared(total, started & inside, out, last_row, edges, 2 * block + 1, columns, RANK)


def permuted(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    perm: Tensor | None,
    out: Tensor,
) -> None:
    """Without `perm`, the nonzeros are sorted by `indices[mode]`, and put `in_walking_order`."""
    _add_sorted(indices, values, factors, mode, perm, out.zero_())


def fused_permuted(
    step: str,
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    perm: Tensor | None,
    out: Tensor,
    weights: Tensor | None = None,
) -> None:
    """`step` is the name of an `Elementwise`, and `factors` has every mode's matrix."""
    others = [*factors[:mode], *factors[mode + 1 :]]
    _add_sorted(indices, values, others, mode, perm, out.zero_(), factors[mode], step, weights)


def _add_sorted(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    perm: Tensor | None,
    out: Tensor,
    own: Tensor | None = None,
    step: str | None = None,
    weights: Tensor | None = None,
    *,
    as_laid_out: bool = True,
) -> None:
    nnz, steps = len(values), configs.walk_length(len(values))
    edges = edge_indices = None
    if torch.are_deterministic_algorithms_enabled() and nnz > steps:
        edges = out.new_zeros(2 * triton.cdiv(nnz, steps), out.shape[1])
        # The kernel writes each edge's row of `out` over the first of these.
        edge_indices = torch.arange(len(edges), device=out.device).repeat(2, 1)
    launch(
        permuted_kernel,
        nonzero_and_column_blocks,
        configs.configs_for(out, steps),
        **coordinates(indices, factors),
        values=values,
        mode=mode,
        perm=perm,
        interleaved=_interleaved(nnz) if perm is None and as_laid_out else 0,
        edges=edges,
        edge_rows=edge_indices,
        out=out,
        own=own,
        weights=weights,
        GROUP=_GROUP,
        STEP=step,
    )
    if edges is not None and edge_indices is not None:
        ones = out.new_ones(len(edges))
        _add_sorted(edge_indices, ones, [edges], 0, None, out, as_laid_out=False)
