"""Chooses an algorithm and builds its layout."""

from ..ops.backend import on_host
from .coo import Coo
from .folded import Folded, choose_group
from .layouts import Blocked, Permuted
from .numbering import drop_empty_slices
from .sparse import SparseTensor
from .tiled import Tiled

ALGORITHMS = ("auto", "blocked", "permuted", "packed")
_USUAL_RANK = 16


def lay_out(coo: Coo, algorithm: str, rank: int | None) -> tuple[SparseTensor, str]:
    """`coo` is coalesced. Returns the tensor, and the algorithm that `auto` stood for."""
    if algorithm == "auto":
        algorithm = "packed"
    if algorithm == "packed" and on_host(coo.values.device) and coo.nnz:
        compact, rows = drop_empty_slices(coo)
        group, rank = choose_group(compact), rank or _USUAL_RANK
        packed = Folded.of(compact, group, rank) if group else Tiled.of(compact, rank)
        return SparseTensor(coo.shape, packed, rows), algorithm
    layout = Blocked.of(coo) if algorithm == "blocked" else Permuted.of(coo)
    return SparseTensor(coo.shape, layout, (None,) * len(coo.shape)), algorithm
