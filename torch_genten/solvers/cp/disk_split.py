"""Chooses what `holdout` keeps out of a tensor on disk, in one pass, by hashes of the cells."""

import torch
from torch import Tensor

from ...kernels import sorting
from ...kernels.plain.search import Hashing
from ...tensors.coo import Coo
from ...tensors.disk.tensor import DiskTensor
from .hashed_split import buckets_of, split_generator, suits_hashing
from .held_out import count_zeros, draw_cells

# The entries that are kept out stay in memory. So many measure an error well enough.
_MOST_HELD = 1 << 21
_HASH_BITS = 62
# A table with so many more bits than the drawn cells spares nearly every entry a search among them.
_SPARE_BITS = 4


def _share_on_disk(tensor: DiskTensor, share: float) -> float:
    return min(share, _MOST_HELD / tensor.nnz)


def suits_disk(tensor: DiskTensor, share: float, *, hides_zeros: bool) -> bool:
    return suits_hashing(tensor, _share_on_disk(tensor, share), hides_zeros=hides_zeros)


class _DrawnCells:
    """Cells that were drawn at random, of which those that have an entry are struck out."""

    def __init__(self, cells: Tensor, hashing: Hashing) -> None:
        self._cells = cells
        self._hashes, self._order = buckets_of(cells, hashing).sort()
        bits = len(self._hashes).bit_length() + _SPARE_BITS
        self._shift = _HASH_BITS - bits
        self._flags = sorting.occurring(self._hashes >> self._shift, 2**bits)
        self._is_zero = torch.ones_like(self._hashes, dtype=torch.bool)

    def strike_out(self, hashes: Tensor) -> None:
        suspects = hashes[sorting.take(self._flags, hashes >> self._shift)]
        places = torch.searchsorted(self._hashes, suspects).clamp_(max=len(self._hashes) - 1)
        self._is_zero[self._order[places[self._hashes[places] == suspects]]] = False

    def zeros(self) -> Tensor:
        return self._cells[:, self._is_zero]


def split_on_disk(
    tensor: DiskTensor, share: float, seed: int, *, with_zeros: bool
) -> tuple[Tensor, Coo]:
    """Returns the positions of the stored entries to keep out, and those with any zeros after."""
    share = _share_on_disk(tensor, share)
    generator = split_generator(seed)
    hashing = Hashing.drawn(len(tensor.shape), _HASH_BITS, generator)
    cells = torch.zeros(len(tensor.shape), 0, dtype=torch.int64, device=tensor.device)
    if with_zeros:
        cells = draw_cells(tensor, share, count_zeros(round(share * tensor.nnz)), generator)
    drawn = _DrawnCells(cells, hashing)
    first = 0
    positions, held = [], []
    for indices, values in tensor.batches():
        hashes = buckets_of(indices, hashing)
        drawn.strike_out(hashes)
        chosen = (hashes < round(share * 2**_HASH_BITS)).nonzero().squeeze(1)
        held.append(Coo(indices, values, tensor.shape).select(chosen))
        positions.append(chosen + first)
        first += len(values)
    zeros = drawn.zeros().int()
    held.append(Coo(zeros, tensor.like.new_zeros(zeros.shape[1]), tensor.shape))
    return torch.cat(positions), tensor.joined(held)._replace(shape=tensor.shape)
