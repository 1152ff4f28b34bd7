"""The block sizes to choose from."""

from typing import NamedTuple


class Config(NamedTuple):
    """A program works on a tile of `lanes` nonzeros by `columns` columns, `steps` times over."""

    lanes: int
    columns: int
    steps: int
    warps: int


# Phipps and Kolda's table, in powers of two: (highest rank, threads for each row, columns).
_PAPER = (
    (1, 1, 1), (2, 2, 2), (3, 2, 4), (4, 4, 4), (7, 4, 8), (8, 8, 8),
    (16, 8, 16), (47, 8, 32), (95, 16, 64),
)  # fmt: skip
_WIDEST = (32, 128)
_THREADS = 128


def configs_for(rank: int, steps: int) -> tuple[Config, ...]:
    """The first is the fixed rule's. The others give a thread more to load, or a program less."""
    rows = (row[1:] for row in _PAPER if rank <= row[0])
    threads_per_row, columns = next(rows, _WIDEST)
    lanes = _THREADS // threads_per_row
    return (
        Config(lanes, columns, steps, 4),
        Config(2 * lanes, columns, steps, 4),
        Config(lanes // 2, columns, max(steps // 4, 1), 2),
    )
