"""MTTKRP-B of Phipps and Kolda (2019): nonzeros in any order, added to their rows atomically."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from .configs import configs_for
from .launch import VARYING, coordinates, launch, nonzero_and_column_blocks
from .permuted import permuted
from .product import entries, load_index, split_program, times_rows

_STEPS = 8


@triton.jit(do_not_specialize=VARYING)
def blocked_kernel(
    indices: tl.tensor,
    mode_stride: tl.tensor,
    nonzero_stride: tl.tensor,
    nnz: tl.tensor,
    values: tl.tensor,
    factors: tl.tuple,
    mode: tl.tensor,
    out: tl.tensor,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    block, columns = split_program(RANK, COLUMNS)
    first = block * (LANES * STEPS)
    for step in range(tl.cdiv(tl.minimum(nnz - first, LANES * STEPS).to(tl.int32), LANES)):
        p = first + step * LANES + tl.arange(0, LANES)[:, None]
        live = p < nnz
        coordinate = indices + p * nonzero_stride
        value = tl.load(values + p, mask=live, other=0).to(out.dtype.element_ty)
        term = times_rows(value, coordinate, mode_stride, mode, live, factors, columns, COUNT, RANK)
        row = load_index(coordinate, mode_stride, mode, live)
        tl.atomic_add(
            entries(out, row, columns, RANK), term, live & (columns < RANK), sem="relaxed"
        )


def blocked(
    indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int, out: Tensor
) -> None:
    if torch.are_deterministic_algorithms_enabled():
        # Atomics land in any order, so repeatable sums need the nonzeros sorted.
        return permuted(indices, values, factors, mode, indices[mode].argsort(stable=True), out)
    launch(
        blocked_kernel,
        nonzero_and_column_blocks,
        configs_for(out, _STEPS),
        **coordinates(indices, factors),
        values=values,
        mode=mode,
        out=out.zero_(),
    )
