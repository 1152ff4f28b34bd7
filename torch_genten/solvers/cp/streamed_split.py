"""Chooses what `holdout` keeps out of a tensor on disk or in several processes, in one pass.

Hashes of the cells decide, so the choice depends neither on the parts nor on the processes.
"""

import torch
from torch import Tensor

from ...kernels import sorting
from ...kernels.plain.search import Hashing
from ...support.memory import index_dtype
from ...support.process_group import ProcessGroup
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo
from ...tensors.incomplete import outside
from ...tensors.sharing.tensor import ShardedTensor
from .hashed_split import buckets_of, split_generator, suits_hashing
from .held_out import count_zeros, draw_cells

# Hold out at most about this many stored entries. They stay in memory, and this many are enough to
# measure an error.
_MOST_HELD = 1 << 21
_HASH_BITS = 62
# The drawn cells are marked in a table that has at least 2 to this power slots for each. Nearly
# every stored entry finds its slot empty, and so needs no binary search among those cells.
_SPARE_BITS = 4


def _count_and_share(tensor: SolverTensor, share: float) -> tuple[int, float]:
    nnz = sum(tensor.group.gather(tensor.nnz))
    return nnz, min(share, _MOST_HELD / max(nnz, 1))


def suits_streaming(tensor: SolverTensor, share: float, *, hides_zeros: bool) -> bool:
    return suits_hashing(tensor.shape, *_count_and_share(tensor, share), hides_zeros=hides_zeros)


class _DrawnCells:
    """Random candidates for the held-out zeros. A cell is struck out if it has an entry."""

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

    def zeros(self, group: ProcessGroup) -> Tensor:
        """Returns this process's share of the cells that no process has struck out."""
        is_stored = group.max((~self._is_zero).to(torch.uint8)).bool()
        cells = self._cells[:, ~is_stored]
        return cells[:, group.part_of(cells.shape[1])]


def streamed_split(
    tensor: SolverTensor, share: float, seed: int, *, with_zeros: bool
) -> tuple[Tensor, Coo]:
    """Returns the positions of the held-out stored entries, and all the held-out cells.

    The cells are those entries, followed by some zeros if `with_zeros` is set. A cell that is
    unknown is never held out. If the tensor has such cells, the positions are not valid.
    """
    asked, group, order = share, tensor.group, len(tensor.shape)
    nnz, share = _count_and_share(tensor, share)
    generator = split_generator(seed)
    hashing = Hashing.drawn(order, _HASH_BITS, generator)
    none = torch.zeros(order, 0, dtype=index_dtype(max(tensor.shape)), device=tensor.device)
    cells = none
    if with_zeros:
        most = count_zeros(round(share * nnz))
        cells = draw_cells(tensor.shape, nnz, share, most, generator, tensor.device)
    drawn = _DrawnCells(cells, hashing)
    first = 0
    positions, parts = [none[0].long()], [Coo(none, tensor.like, tensor.shape)]
    with group.together():
        for indices, values in tensor.batches():
            hashes = buckets_of(indices, hashing)
            drawn.strike_out(hashes)
            chosen = (hashes < round(share * 2**_HASH_BITS)).nonzero().squeeze(1)
            parts.append(Coo(indices, values, tensor.shape).select(chosen))
            positions.append(chosen + first)
            first += len(values)
    held = _joined(parts)
    if isinstance(tensor, ShardedTensor) and tensor.has_unknown_cells:
        drawn.strike_out(buckets_of(tensor.unknown, hashing))
        held = outside(held, tensor.unknown)
    zeros = drawn.zeros(group)
    count, zero_count = (sum(group.gather(n)) for n in (held.nnz, zeros.shape[1]))
    if count == nnz or not count + zero_count:
        outcome = "leaves none of them to fit" if count else "keeps none of them out"
        raise ValueError(f"holdout is {asked}, which of {nnz} entries {outcome}")
    held = _joined([held, Coo(zeros, tensor.like.new_zeros(zeros.shape[1]), tensor.shape)])
    return torch.cat(positions), held


def _joined(parts: list[Coo]) -> Coo:
    dtype = index_dtype(max(parts[0].shape))
    indices = torch.cat([part.indices.to(dtype) for part in parts], 1)
    return Coo(indices, torch.cat([part.values for part in parts]), parts[0].shape)
