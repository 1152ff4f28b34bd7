"""The paper's MTTKRP-C: each lane walks a block of the sorted nonzeros, summing in registers.

A row that begins and ends inside a block is stored plainly. Only the block's first and last rows
can be shared. They are added atomically, or, for repeatable results, set aside in `edges`. Those
partial sums are again sorted by row, so the same kernel adds them up, until one block is left.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import launch as launching
from .configs import configs_for
from .elementwise import fused_term
from .launch import VARYING, coordinates, launch, nonzero_and_column_blocks
from .product import entries, load_index, split_program, times_rows

_STEPS = 128


@triton.jit
def _nonzero_at(perm: tl.tensor, position: tl.tensor, live: tl.tensor) -> tl.tensor:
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


@triton.jit(do_not_specialize=VARYING)
def permuted_kernel(
    indices: tl.tensor,
    mode_stride: tl.tensor,
    nonzero_stride: tl.tensor,
    nnz: tl.tensor,
    values: tl.tensor,
    factors: tl.tuple,
    mode: tl.tensor,
    perm: tl.tensor,
    edges: tl.tensor,
    out: tl.tensor,
    own: tl.tensor,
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
    coordinate = indices + _nonzero_at(perm, start, started) * nonzero_stride
    first_row = load_index(coordinate, mode_stride, mode, started)
    row = first_row
    total = tl.zeros((LANES, COLUMNS), out.dtype.element_ty)
    first_total = total

    for step in range(tl.minimum(nnz - program * (LANES * STEPS), STEPS).to(tl.int32)):
        live = start + step < nnz
        p = _nonzero_at(perm, start + step, live)
        coordinate = indices + p * nonzero_stride
        next_row = load_index(coordinate, mode_stride, mode, live)
        value = tl.load(values + p, mask=live, other=0).to(total.dtype)
        if STEP is None:
            term = times_rows(
                value, coordinate, mode_stride, mode, live, factors, columns, COUNT, RANK
            )
        else:
            term = fused_term(
                value, coordinate, mode_stride, mode, live, factors, own, next_row, columns,
                STEP, COUNT, RANK, COLUMNS,
            )  # fmt: skip

        ended = live & (next_row != row)
        tl.store(entries(out, row, columns, RANK), total, ended & (row != first_row) & inside)
        # The first row waits in registers. An atomic here would want its operand in another
        # layout on most GPUs, which costs a trip through shared memory on every step.
        first_total = tl.where(row == first_row, total, first_total)
        total = tl.where(ended, term, total + term)
        row = tl.where(ended, next_row, row)

    # Loaded afresh, since the loop would otherwise carry `row` in the atomics' layout as well.
    last = _nonzero_at(perm, tl.minimum(start + STEPS, nnz) - 1, started)
    last_row = load_index(indices + last * nonzero_stride, mode_stride, mode, started)
    several = started & (last_row != first_row)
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
    """Without `perm`, the nonzeros are already sorted by `indices[mode]`."""
    _add_sorted(indices, values, factors, mode, perm, out.zero_())


def fused_permuted(
    step: str,
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    perm: Tensor | None,
    out: Tensor,
) -> None:
    """`step` is the name of an `Elementwise`, and `factors` has every mode's matrix."""
    others = [*factors[:mode], *factors[mode + 1 :]]
    _add_sorted(indices, values, others, mode, perm, out.zero_(), factors[mode], step)


def _add_sorted(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    perm: Tensor | None,
    out: Tensor,
    own: Tensor | None = None,
    step: str | None = None,
) -> None:
    nnz, configs = len(values), configs_for(out.shape[1], _STEPS)
    steps, edges = launching.fixed_rule(configs).steps, None
    if torch.are_deterministic_algorithms_enabled() and nnz > steps:
        edges = out.new_zeros(2 * triton.cdiv(nnz, steps), out.shape[1])
    launch(
        permuted_kernel,
        nonzero_and_column_blocks,
        configs,
        **coordinates(indices, factors),
        values=values,
        mode=mode,
        perm=perm,
        edges=edges,
        out=out,
        own=own,
        STEP=step,
    )
    if edges is not None:
        edge = torch.arange(len(edges), device=out.device)
        position = (edge // 2 * steps + edge % 2 * (steps - 1)).clamp_(max=nnz - 1)
        rows = indices[mode][position if perm is None else perm[position]]
        _add_sorted(
            torch.stack([rows.long(), edge]), out.new_ones(len(edge)), [edges], 0, None, out
        )
