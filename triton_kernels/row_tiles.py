"""What the kernels on factors share. A program holds a few whole rows in registers."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch_untuned

# The bytes of a tile that each thread holds. A tile always has at least one whole row.
_THREAD_BYTES = 64
# Within one warp, a sum along a row needs neither shared memory nor a barrier. So a program gets
# more warps, up to `_MAX_WARPS`, only if a row has more than `_WARP_BYTES` bytes.
_WARP_BYTES, _MAX_WARPS = 4096, 16


def strided(matrix: Tensor) -> tuple[Tensor, Any]:
    """Makes a kernel's argument of a matrix whose rows are contiguous.

    With the stride a constant, the compiler knows how far the rows are aligned.
    """
    assert matrix.stride(1) == 1 or matrix.shape[1] == 1 or not len(matrix)
    return matrix, tl.constexpr(matrix.stride(0) if len(matrix) > 1 else matrix.shape[1])


def _tile_shape(like: Tensor) -> tuple[int, int]:
    columns = triton.next_power_of_2(like.shape[1])
    return max(32 * _THREAD_BYTES // like.itemsize // columns, 1), columns


def new_sums(like: Tensor) -> Tensor:
    """Allocates a float64 number for each program of a launch on this matrix."""
    return like.new_empty(triton.cdiv(len(like), _tile_shape(like)[0]), dtype=torch.float64)


def launch_on_rows(kernel: Any, like: Tensor, **arguments: Any) -> None:
    """Starts a kernel with a program for each tile of this matrix."""
    rows, columns = _tile_shape(like)
    warps = min(max(columns * like.itemsize // _WARP_BYTES, 1), _MAX_WARPS)
    sizes = {"count": len(like), "RANK": like.shape[1], "ROWS": rows, "COLUMNS": columns}
    launch_untuned(kernel, triton.cdiv(len(like), rows), warps, like.device, **sizes, **arguments)


@triton.jit
def own_tile(
    count: tl.tensor, RANK: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Returns this program's rows, the columns, and flags for the entries that exist."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    columns = tl.arange(0, COLUMNS)[None, :]
    return rows, columns, (rows < count) & (columns < RANK)


@triton.jit
def load_tile(matrix: tl.tuple, tile: tl.tuple) -> tl.tensor:
    """Loads a tile of a `strided` matrix, with zeros where the tile reaches past its edges."""
    return tl.load(matrix[0] + tile[0] * matrix[1] + tile[1], tile[2], 0)


@triton.jit
def store_tile(matrix: tl.tuple, tile: tl.tuple, values: tl.tensor) -> None:
    tl.store(matrix[0] + tile[0] * matrix[1] + tile[1], values, tile[2])


@triton.jit
def load_row(vector: tl.tensor, columns: tl.tensor, RANK: tl.constexpr) -> tl.tensor:
    """Loads a number for each column."""
    return tl.load(vector + columns, columns < RANK, 0)


@triton.jit
def row_sums(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tile, axis=1, keep_dims=True)


@triton.jit
def divided(numbers: tl.tensor, divisors: tl.tensor) -> tl.tensor:
    """Divides with correct rounding, which `/` lacks in float32. A divisor of 0 counts as 1."""
    divisors = tl.where(divisors == 0, 1, divisors)
    return tl.div_rn(numbers, divisors) if numbers.dtype == tl.float32 else numbers / divisors
