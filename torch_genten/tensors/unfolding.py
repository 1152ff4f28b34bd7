"""Products with an unfolding X of a sparse tensor, in memory proportional to its nonzeros."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels import kernels_for, sorting
from ..kernels.allocation import empty, new_empty
from ..kernels.precision import float64_device
from ..support.memory import index_dtype
from .coo import Coo

# X is multiplied in chunks of this many columns (fibers), or of as many as it has rows if that is
# more. Otherwise XᵀQ, for some vectors Q, could have a row for nearly every nonzero.
_CHUNK_FIBERS = 1 << 19


class SparseUnfolding:
    """The unfolding X of a sparse tensor along one mode, with values in `dtype`.

    The empty columns are left out. If the tensor's device lacks float64, the unfolding is kept on
    the CPU.
    """

    def __init__(self, coo: Coo, mode: int, dtype: torch.dtype) -> None:
        length, device = coo.shape[mode], float64_device(coo.values.device)
        indices, values = coo.indices.to(device), coo.values.to(device)
        others = [m for m in range(len(coo.shape)) if m != mode]
        perm, opens = sorting.sort_into_runs(indices, coo.shape, others)

        def entries_at(flags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            places = flags.nonzero().squeeze(1)
            positions = sorting.take(perm, places)
            taken = sorting.take(values, positions).to(dtype)
            return places, sorting.take(indices[mode], positions), taken

        # A fiber with a single nonzero adds only to the diagonal of X Xᵀ, so such fibers are summed
        # apart. Very sparse tensors have few others.
        alone = opens & opens.roll(-1)
        _, rows, lone = entries_at(alone)
        squares = lone.new_zeros(2 * length)
        squares.index_add_(0, torch.add(lone < 0, rows, alpha=2), lone.square_())
        # The two columns are for the positive and the negative values.
        self._lone_squares = squares.view(length, 2)
        self._diagonal = self._lone_squares.sum(1, keepdim=True)

        places, rows, shared = entries_at(alone.logical_not_())
        entries = empty(2, len(rows), dtype=index_dtype(max(length, len(rows))), device=device)
        entries[0], entries[1] = rows, sorting.take(opens, places)
        self._chunks = list(_chunks(entries, shared, entries[1].cumsum_(0).sub_(1), length))
        self._kernels = kernels_for(device)

    def _multiply(self, chunk: Coo, matrix: Tensor, side: int) -> Tensor:
        """Multiplies `matrix` by a chunk of X if `side` is 0, and by its transpose if it is 1."""
        out = new_empty(matrix, chunk.shape[side], matrix.shape[1])
        self._kernels.blocked(chunk.indices, chunk.values, [matrix], side, out, avoid_atomics=True)
        return out

    def gram(self, vectors: Tensor) -> Tensor:
        """Returns X Xᵀ `vectors`."""
        vectors = vectors.contiguous()
        result = torch.mul(self._diagonal, vectors, out=new_empty(vectors, *vectors.shape))
        for chunk in self._chunks:
            result += self._multiply(chunk, self._multiply(chunk, vectors, 1), 0)
        return result

    def signed_lengths(self, vectors: Tensor) -> Tensor:
        """Returns the (columns, 2) lengths of the positive and negative parts of Xᵀ `vectors`."""
        vectors = vectors.to(self._diagonal.dtype).contiguous()
        squares = vectors.relu().square().T @ self._lone_squares
        squares += (-vectors).relu().square().T @ self._lone_squares.flip(1)
        for chunk in self._chunks:
            projected = self._multiply(chunk, vectors, 1)
            squares[:, 0] += projected.relu().square_().sum(0)
            squares[:, 1] += projected.neg_().relu_().square_().sum(0)
        return squares.sqrt()


def _chunks(entries: Tensor, values: Tensor, fibers: Tensor, length: int) -> Iterator[Coo]:
    """Cuts (row, fiber) entries, sorted by fiber, into matrices whose columns count from 0."""
    width, count = max(_CHUNK_FIBERS, length), int(fibers[-1]) + 1 if len(fibers) else 0
    firsts = torch.arange(0, count, width, dtype=fibers.dtype, device=fibers.device)
    bounds = [*torch.searchsorted(fibers, firsts).tolist(), len(values)]
    for first, (begin, end) in zip(firsts.tolist(), itertools.pairwise(bounds), strict=True):
        fibers[begin:end] -= first
        yield Coo(entries[:, begin:end], values[begin:end], (length, min(width, count - first)))
