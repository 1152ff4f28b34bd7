"""The block sizes to choose from, for the passes over the nonzeros."""

from typing import NamedTuple

import triton
from torch import Tensor

_WIDEST_PANEL, _LOAD_BYTES, _WARP, _THREADS = 128, 16, 32, 128
# Long walks share fewer rows, but a small tensor has too few of them to fill a GPU.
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
    """Suits rows as long as this tensor's last mode, in its dtype.

    In the first, which is the fixed rule's, each thread has one widest load from each row. The
    others give a thread twice that, or a program a single warp.
    """
    columns = min(triton.next_power_of_2(row.shape[-1]), _WIDEST_PANEL)
    lanes = _THREADS // min(max(columns * row.itemsize // _LOAD_BYTES, 1), _WARP)
    return (
        Config(lanes, columns, steps, 4),
        Config(2 * lanes, columns, steps, 4),
        Config(lanes // 4, columns, steps, 1),
    )
