"""Some of the entries of a tensor on disk, as a new tensor in scratch."""

from collections.abc import Callable, Container, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...kernels import kernels_for, sorting
from ..coo import Coo
from .tensor import DiskTensor, Piece, within


def in_held_shape(tensor: DiskTensor) -> DiskTensor:
    """Views a tensor as one of its held rows alone."""
    return replace(tensor, shape=tensor.held_shape, rows=(None,) * len(tensor.shape))


def drop_entries_and_slices(
    tensor: DiskTensor, positions: Tensor | None, modes: Container[int], rank: int
) -> DiskTensor:
    """Leaves out the entries at these ascending positions, and the empty slices of these modes."""
    if positions is None and all(rows is None or m in modes for m, rows in enumerate(tensor.rows)):
        return tensor

    def kept(piece: Piece) -> Tensor:
        flags = torch.ones(piece.coo.nnz, dtype=torch.bool, device=tensor.device)
        if positions is not None:
            flags[positions[within(positions, piece.first, piece.coo.nnz)] - piece.first] = False
        return flags.nonzero().squeeze(1)

    return subset(tensor, kept, modes, rank)


def subset(
    tensor: DiskTensor, choose: Callable[[Piece], Tensor], modes: Container[int], rank: int
) -> DiskTensor:
    """Keeps the positions that `choose` gives for each part. `modes` lose their empty slices.

    The other modes hold all their rows.
    """

    def batches() -> Iterator[Coo]:
        return map(tensor.in_full_rows, tensor.selected(choose))

    occupied = {
        mode: torch.zeros(length, dtype=torch.bool, device=tensor.device)
        for mode, length in enumerate(tensor.shape)
        if mode in modes
    }
    for coo in batches() if occupied else ():
        for mode, flags in occupied.items():
            kernels_for(tensor.device).mark_present(coo.indices[mode], flags)
    occupied = {mode: flags for mode, flags in occupied.items() if not flags.all()}
    numbers = {mode: flags.cumsum(0, dtype=torch.int32).sub_(1) for mode, flags in occupied.items()}

    def renumbered(coo: Coo) -> Coo:
        for mode, table in numbers.items():
            coo.indices[mode] = sorting.take(table, coo.indices[mode])
        return coo

    rows = tuple(
        occupied[mode].nonzero().squeeze(1) if mode in occupied else None
        for mode in range(len(tensor.shape))
    )
    return tensor.rewritten(
        _in_full_parts(map(renumbered, batches()), tensor), tensor.shape, rows, rank
    )


def _in_full_parts(batches: Iterator[Coo], tensor: DiskTensor) -> Iterator[Coo]:
    """Joins batches up to the size of the tensor's largest part, since each part has a cost."""
    most = max((part.box.nnz for part in tensor.stored), default=0)
    waiting: list[Coo] = []
    for batch in batches:
        if sum(coo.nnz for coo in waiting) + batch.nnz > most:
            yield tensor.joined(waiting)
            waiting.clear()
        waiting.append(batch)
    yield tensor.joined(waiting)
