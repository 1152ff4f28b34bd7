"""Chooses an algorithm and builds its layout."""

from torch import Tensor

from ...kernels import kernels_for
from ..coo import Coo
from ..sparse import SparseTensor
from .base import Layout
from .folded import Folded, choose_group
from .numbering import drop_empty_slices
from .sorted_copies import SortedCopies
from .tiled import Tiled
from .unpacked import Blocked, Permuted

ALGORITHMS = ("auto", "blocked", "permuted", "packed")
_USUAL_RANK = 16


def lay_out(coo: Coo, algorithm: str, rank: int | None) -> tuple[SparseTensor, str]:
    """Lays coalesced entries out, and returns the tensor and the algorithm that was used."""
    # Packed was the fastest on every CPU workload. On a GPU it moves the fewest bytes.
    algorithm = "packed" if algorithm == "auto" else algorithm
    layout: Layout
    rows: tuple[Tensor | None, ...] = (None,) * len(coo.shape)
    if algorithm == "blocked" or coo.nnz == 0:
        layout = Blocked(coo.compact_copy())
    elif algorithm == "permuted":
        layout = Permuted.of(coo)
    elif kernels_for(coo.values.device).packs_in_tiles:
        compact, rows = drop_empty_slices(coo)
        group, rank = choose_group(compact), rank or _USUAL_RANK
        layout = Folded.of(compact, group, rank) if group else Tiled.of(compact, rank)
    else:
        layout = SortedCopies.of(coo)
    return SparseTensor(coo.shape, layout, rows), algorithm
