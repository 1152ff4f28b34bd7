"""The value of a CP model at each of a list of coordinates."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from .configs import configs_for
from .launch import coordinates, launch, nonzero_blocks
from .product import times_rows

_STEPS = 4


@triton.jit(do_not_specialize=("mode_stride", "nnz"))
def cp_values_kernel(
    indices: tl.tensor,
    mode_stride: tl.tensor,
    nonzero_stride: tl.tensor,
    nnz: tl.tensor,
    factors: tl.tuple,
    weights: tl.tensor,
    out: tl.tensor,
    COUNT: tl.constexpr,
    RANK: tl.constexpr,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    first = tl.program_id(0).to(tl.int64) * (LANES * STEPS)
    for step in range(tl.cdiv(tl.minimum(nnz - first, LANES * STEPS).to(tl.int32), LANES)):
        p = first + step * LANES + tl.arange(0, LANES)[:, None]
        live = p < nnz
        coordinate = indices + p * nonzero_stride
        total = tl.zeros((LANES, COLUMNS), out.dtype.element_ty)
        for column in range(0, RANK, COLUMNS):
            columns = column + tl.arange(0, COLUMNS)[None, :]
            weight = tl.load(weights + columns, mask=columns < RANK, other=0)
            total += times_rows(
                weight, coordinate, mode_stride, COUNT, live, factors, columns, COUNT, RANK
            )
        tl.store(out + p, tl.sum(total, axis=1, keep_dims=True), mask=live)


def cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor) -> None:
    launch(
        cp_values_kernel,
        nonzero_blocks,
        configs_for(weights, _STEPS),
        **coordinates(indices, factors),
        weights=weights,
        out=out,
    )
