"""Chooses an algorithm and builds its layout."""

from ...kernels import kernels_for
from ..coo import Coo, coalesce
from ..sparse import SparseTensor
from .folded import Folded, choose_group
from .numbering import drop_empty_slices
from .sorted_copies import SortedCopies
from .tiled import Tiled
from .unpacked import Permuted

ALGORITHMS = ("auto", "blocked", "permuted", "packed")
_USUAL_RANK = 16
# Repeats show only once the entries are sorted. More of them than this have misled the plan.
_LEAST_DISTINCT_SHARE = 0.8


def lay_out(coo: Coo, algorithm: str, rank: int | None) -> tuple[SparseTensor, str]:
    """Lays out entries in any order, and adds up their repeats. Also returns the algorithm used."""
    # Packed was the fastest on every CPU workload. On a GPU it moves the fewest bytes.
    algorithm = "packed" if algorithm == "auto" else algorithm
    if algorithm == "packed" and coo.nnz and kernels_for(coo.values.device).packs_in_tiles:
        tensor = _in_tiles(coo, rank or _USUAL_RANK)
        if len(tensor.values) < _LEAST_DISTINCT_SHARE * coo.nnz:
            tensor = _in_tiles(tensor.coo(), rank or _USUAL_RANK)
        return tensor, algorithm
    coo = coalesce(coo)
    if algorithm == "blocked" or coo.nnz == 0:
        return SparseTensor.unpacked(coo.compact_copy()), algorithm
    if algorithm == "permuted":
        return SparseTensor(coo.shape, Permuted.of(coo), (None,) * len(coo.shape)), algorithm
    compact, rows = drop_empty_slices(coo)
    return SparseTensor(coo.shape, SortedCopies.of(compact), rows), algorithm


def _in_tiles(coo: Coo, rank: int) -> SparseTensor:
    compact, rows = drop_empty_slices(coo)
    group = choose_group(compact)
    layout = Folded.of(compact, group, rank) if group else Tiled.of(compact, rank)
    return SparseTensor(coo.shape, layout, rows)
