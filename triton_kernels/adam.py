"""One step of Adam on a factor. kernels/plain/adam.py defines it."""

from typing import TYPE_CHECKING

import triton
import triton.language as tl
from torch import Tensor

from .row_tiles import launch_on_rows, load_row, load_tile, own_tile, store_tile, strided

if TYPE_CHECKING:
    from torch_genten.kernels.plain.adam import AdamState


@triton.jit(do_not_specialize=("count",))
def adam_kernel(
    factor: tl.tuple,
    root: tl.tuple,
    mean: tl.tuple,
    square: tl.tuple,
    gradient: tl.tuple,
    shared: tl.tensor,
    l2: tl.float64,
    rate: tl.float64,
    mean_decay: tl.float64,
    square_decay: tl.float64,
    floor: tl.float64,
    count: tl.tensor,
    SQUARED: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tile = own_tile(count, RANK, ROWS, COLUMNS)
    old = load_tile(root, tile).to(tl.float64)
    slope = load_tile(gradient, tile) + load_row(shared, tile[1], RANK)
    slope = (slope + old * old * l2 * 2) * old if SQUARED else slope + old * l2 * 2
    means, squares = load_tile(mean, tile), load_tile(square, tile)
    means = slope + (means - slope) * mean_decay
    squares = squares * square_decay + slope * slope * (1 - square_decay)
    new = (old - means * rate / (tl.sqrt(squares) + floor)).to(root[0].dtype.element_ty)
    store_tile(mean, tile, means)
    store_tile(square, tile, squares)
    store_tile(root, tile, new)
    if SQUARED:
        store_tile(factor, tile, new * new)


def adam_step(state: "AdamState", gradient: Tensor, shared: Tensor, **rule: float) -> None:
    """Takes one step. `rule` has `l2`, `rate`, `mean_decay`, `square_decay` and `floor`."""
    matrices = state._asdict() | {"gradient": gradient}
    launch_on_rows(
        adam_kernel,
        state.mean,
        **{name: strided(matrix) for name, matrix in matrices.items()},
        shared=shared,
        SQUARED=state.root is not state.factor,
        **rule,
    )
