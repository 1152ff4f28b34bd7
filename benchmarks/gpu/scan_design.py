"""The other design for `permuted`, kept for comparison: a segmented scan down a tile."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from torch_genten.triton_kernels.configs import Config, configs_for
from torch_genten.triton_kernels.launch import (
    VARYING,
    coordinates,
    launch,
    nonzero_and_column_blocks,
)
from torch_genten.triton_kernels.product import entries, load_index, split_program, times_rows


@triton.jit
def _add_within_row(
    total: tl.tensor, row: tl.tensor, term: tl.tensor, next_row: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    return tl.where(row == next_row, total + term, term), next_row


@triton.jit(do_not_specialize=VARYING)
def scan_kernel(
    indices: tl.tensor,
    mode_stride: tl.tensor,
    nonzero_stride: tl.tensor,
    nnz: tl.tensor,
    values: tl.tensor,
    factors: tl.tuple,
    mode: tl.tensor,
    perm: tl.tensor,
    out: tl.tensor,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    block, columns = split_program(RANK, COLUMNS)
    rows = indices + mode_stride.to(tl.int64) * mode
    position = block * LANES + tl.arange(0, LANES)[:, None]
    live, last = position < nnz, tl.minimum((block + 1) * LANES, nnz) - 1
    p = tl.load(perm + position, mask=live, other=0).to(tl.int64)
    coordinate = indices + p * nonzero_stride
    value = tl.load(values + p, mask=live, other=0).to(out.dtype.element_ty)
    term = times_rows(value, coordinate, mode_stride, mode, live, factors, columns, COUNT, RANK)
    row = load_index(coordinate, mode_stride, mode, live)
    total, _ = tl.associative_scan((term, tl.broadcast_to(row, term.shape)), 0, _add_within_row)

    after = tl.load(perm + tl.minimum(position + 1, last)).to(tl.int64)
    ends = (tl.load(rows + after * nonzero_stride) != row) | (position == last)
    first_row = tl.load(rows + tl.load(perm + block * LANES).to(tl.int64) * nonzero_stride)
    shared, mask = (row == first_row) | (position == last), ends & live & (columns < RANK)
    tl.store(entries(out, row, columns, RANK), total, mask & ~shared)
    tl.atomic_add(entries(out, row, columns, RANK), total, mask & shared, sem="relaxed")


def permuted_by_scan(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, perm: Tensor, out: Tensor
) -> None:
    columns = configs_for(out, 1)[0].columns
    # The first has the walk's block of 128 nonzeros, and so its number of atomics.
    configs = (Config(128, columns, 1, 4), Config(32, columns, 1, 4))
    launch(
        scan_kernel,
        nonzero_and_column_blocks,
        configs,
        **coordinates(indices, factors),
        values=values,
        mode=mode,
        perm=perm,
        out=out.zero_(),
    )
