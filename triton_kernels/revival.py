"""Gives the dead columns of a non-negative factor new directions; see kernels/plain/revival.py."""

import triton
import triton.language as tl
from torch import Tensor

from .row_tiles import launch_on_rows, load_row, load_tile, own_tile, store_tile, strided


@triton.jit(do_not_specialize=("count", "salt"))
def revival_kernel(
    mttkrp: tl.tuple,
    factor: tl.tuple,
    alive: tl.tensor,
    numbers: tl.tensor,
    salt: tl.int64,
    count: tl.tensor,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    rows, columns, inside = own_tile(count, RANK, ROWS, COLUMNS)
    dead = (load_row(alive, columns, RANK) == 0) & (columns < RANK)
    if tl.max(dead.to(tl.int32)) > 0:
        reached = tl.max(tl.abs(load_tile(mttkrp, (rows, columns, inside))), 1, keep_dims=True) > 0
        number = rows if numbers is None else tl.load(numbers + rows, rows < count, 0)
        by_row = (number + 1) * 40503 % 65521 + 1
        by_column = (columns + salt.to(tl.int64) * RANK + 1) * 25717 % 65519 + 1
        scrambled = (by_row * by_column % 1_000_003).to(tl.float64)
        turns = scrambled * scrambled * 0.6180339887498949
        square = (turns - tl.floor(turns)) * (turns - tl.floor(turns))
        store_tile(factor, (rows, columns, inside & dead & reached), square * square)


def revive(
    mttkrp: Tensor, factor: Tensor, alive: Tensor, numbers: Tensor | None, salt: int
) -> None:
    """Refills the columns that are not `alive`. If there are none, neither matrix is read."""
    matrices = {"mttkrp": strided(mttkrp), "factor": strided(factor)}
    # A fused multiply-add would keep more of the fraction than the plain kernel does.
    arguments = {"alive": alive, "numbers": numbers, "salt": salt, "enable_fp_fusion": False}
    launch_on_rows(revival_kernel, factor, **matrices, **arguments)
