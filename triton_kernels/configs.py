"""The block sizes to choose from, for the passes over the nonzeros."""

from typing import NamedTuple

import triton
from torch import Tensor

# In order: the most columns that a program takes, the bytes of a thread's widest load, the threads
# in a warp, and the threads in a program of four warps.
_WIDEST_PANEL, _LOAD_BYTES, _WARP, _THREADS = 128, 16, 32, 128
# A walk is the run of sorted nonzeros that one lane of `permuted` sums. Long walks share fewer
# output rows, and so need fewer atomic adds. But a tensor with fewer nonzeros than the threshold
# has too few long walks to fill a GPU, and gets short ones.
_SHORT_WALK, _LONG_WALK, _NONZEROS_FOR_LONG_WALKS = 32, 128, 1 << 22


class Config(NamedTuple):
    """A program works on a tile of `lanes` nonzeros by `columns` columns, `steps` times over."""

    lanes: int
    columns: int
    steps: int
    warps: int


def walk_length(nnz: int) -> int:
    """Returns how many sorted nonzeros each lane of `permuted` sums. A layout depends on it."""
    return _LONG_WALK if nnz >= _NONZEROS_FOR_LONG_WALKS else _SHORT_WALK


def configs_for(row: Tensor, steps: int) -> tuple[Config, ...]:
    """Returns the configurations to try for rows of `row.shape[-1]` entries in its dtype.

    The first is used when nothing is tuned. In it, each thread makes one 16-byte load from each
    factor row. The second gives a thread twice as much, and the third gives a program a single
    warp.
    """
    columns = min(triton.next_power_of_2(row.shape[-1]), _WIDEST_PANEL)
    lanes = _THREADS // min(max(columns * row.itemsize // _LOAD_BYTES, 1), _WARP)
    return (
        Config(lanes, columns, steps, 4),
        Config(2 * lanes, columns, steps, 4),
        Config(lanes // 4, columns, steps, 1),
    )
