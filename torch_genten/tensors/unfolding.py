"""Products with an unfolding X of a sparse tensor, in memory that follows its nonzeros."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels import sorting
from ..kernels.precision import float64_device
from .coo import Coo
from .layouts.unpacked import Permuted

# Fibers taken at once, so that XᵀQ never has a row for every nonzero.
_CHUNK_FIBERS = 1 << 18


class SparseUnfolding:
    """The unfolding X of a sparse tensor along one mode.

    It works in float64. Only the columns of X that are not empty get a number.
    """

    def __init__(self, coo: Coo, mode: int) -> None:
        length, device = coo.shape[mode], float64_device(coo.values.device)
        coo = Coo(coo.indices.to(device), coo.values.to(device), coo.shape)
        others = [m for m in range(len(coo.shape)) if m != mode]
        perm = sorting.lexsort(coo.indices, coo.shape, others)
        opens = sorting.run_starts(sorting.take(coo.indices[m], perm) for m in others)
        rows, values = coo.indices[mode][perm].long(), coo.values[perm].double()

        # A fiber with one nonzero adds to the diagonal alone. Very sparse tensors have little else.
        alone = opens & opens.roll(-1)
        self._lone_squares = values.new_zeros(length, 2)  # of the positive and the negative values
        places = rows[alone], (values[alone] < 0).long()
        self._lone_squares.index_put_(places, values[alone] ** 2, accumulate=True)
        rows, values, fibers = rows[~alone], values[~alone], opens[~alone].cumsum(0) - 1

        width = max(_CHUNK_FIBERS, length)
        counts = torch.bincount(fibers // width).tolist()
        indices = torch.stack([rows, fibers % width])
        self._chunks = []
        for part, chunk_values in zip(indices.split(counts, 1), values.split(counts), strict=True):
            columns = int(part[1, -1]) + 1
            self._chunks.append((Permuted.of(Coo(part, chunk_values, (length, columns))), columns))

    def _projections(self, vectors: Tensor) -> Iterator[tuple[Permuted, Tensor]]:
        for chunk, columns in self._chunks:
            projected = vectors.new_empty(columns, vectors.shape[1])
            chunk.mttkrp([vectors], 1, projected)
            yield chunk, projected

    def gram(self, vectors: Tensor) -> Tensor:
        """Returns X Xᵀ `vectors`."""
        vectors = vectors.contiguous()
        result, part = self._lone_squares.sum(1, True) * vectors, torch.empty_like(vectors)
        for chunk, projected in self._projections(vectors):
            chunk.mttkrp([projected], 0, part)
            result += part
        return result

    def signed_lengths(self, vectors: Tensor) -> Tensor:
        """Returns the (columns, 2) lengths of the positive and negative parts of Xᵀ `vectors`."""
        squares = vectors.relu().square().T @ self._lone_squares
        squares += (-vectors).relu().square().T @ self._lone_squares.flip(1)
        for _, projected in self._projections(vectors.contiguous()):
            squares[:, 0] += projected.relu().square().sum(0)
            squares[:, 1] += projected.neg_().relu_().square_().sum(0)
        return squares.sqrt()
