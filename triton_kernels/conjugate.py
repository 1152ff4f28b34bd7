"""Conjugate gradients on all rows of a factor. kernels/plain/conjugate.py defines the steps."""

from typing import TYPE_CHECKING, Any

import triton
import triton.language as tl
from torch import Tensor

from .row_tiles import (
    divided,
    launch_on_rows,
    load_row,
    load_tile,
    own_tile,
    row_sums,
    store_tile,
    strided,
)

if TYPE_CHECKING:
    from torch_genten.kernels.plain.conjugate import RowDescent


@triton.jit
def _bounded(step: tl.tensor, rows: tl.tensor, NONNEGATIVE: tl.constexpr) -> tl.tensor:
    return tl.maximum(step, -rows) if NONNEGATIVE else step


@triton.jit(do_not_specialize=("count",))
def begin_descent_kernel(
    rows: tl.tuple,
    remainder: tl.tuple,
    scaling: tl.tuple,
    direction: tl.tuple,
    ridge: tl.tuple,
    shift: tl.tensor,
    pull: tl.tensor,
    count: tl.tensor,
    NONNEGATIVE: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tile = own_tile(count, RANK, ROWS, COLUMNS)
    now, ridges = load_tile(rows, tile), load_tile(ridge, tile)
    diagonal = load_tile(scaling, tile) + ridges + load_row(shift, tile[1], RANK)
    scales = divided(tl.full(now.shape, 1, now.dtype), diagonal)
    left = load_tile(remainder, tile) + load_row(pull, tile[1], RANK) - ridges * now
    store_tile(scaling, tile, scales)
    store_tile(remainder, tile, left)
    store_tile(direction, tile, _bounded(left * scales, now, NONNEGATIVE))


@triton.jit(do_not_specialize=("count", "last"))
def advance_descent_kernel(
    rows: tl.tuple,
    remainder: tl.tuple,
    scaling: tl.tuple,
    direction: tl.tuple,
    ridge: tl.tuple,
    shift: tl.tensor,
    image: tl.tuple,
    stretch: tl.float64,
    last: tl.tensor,
    count: tl.tensor,
    NONNEGATIVE: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tile = own_tile(count, RANK, ROWS, COLUMNS)
    now, left, way = load_tile(rows, tile), load_tile(remainder, tile), load_tile(direction, tile)
    change = (
        load_tile(image, tile) + (load_tile(ridge, tile) + load_row(shift, tile[1], RANK)) * way
    )
    slope, curvature = row_sums(way * left), row_sums(way * change)
    length = tl.where((curvature > 0) & (slope > 0), divided(slope, curvature), 0)
    if NONNEGATIVE:
        room = tl.where(way < 0, divided(-now, way), length)
        length = tl.minimum(length, tl.min(room, axis=1, keep_dims=True))
    now += _bounded(tl.full((1, 1), stretch, now.dtype) * length * way, now, NONNEGATIVE)
    store_tile(rows, tile, now)
    if last == 0:
        left -= change * length
        scaled = left * load_tile(scaling, tile)
        size = row_sums(left * _bounded(scaled, now, NONNEGATIVE))
        scaled += way * tl.where(slope > 0, divided(size, slope), 0)
        store_tile(remainder, tile, left)
        store_tile(direction, tile, _bounded(scaled, now, NONNEGATIVE))


def _launch(kernel: Any, descent: "RowDescent", **arguments: Any) -> None:
    names = ("rows", "remainder", "scaling", "direction", "ridge")
    arguments |= {name: strided(getattr(descent, name)) for name in names}
    launch_on_rows(
        kernel, descent.rows, shift=descent.shift, NONNEGATIVE=descent.nonnegative, **arguments
    )


def begin_descent(descent: "RowDescent", pull: Tensor) -> None:
    _launch(begin_descent_kernel, descent, pull=pull)


def advance_descent(descent: "RowDescent", image: Tensor, stretch: float, last: bool) -> None:
    _launch(advance_descent_kernel, descent, image=strided(image), stretch=stretch, last=int(last))
