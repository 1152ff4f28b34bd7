"""Products with X Xᵀ for an unfolding X of a sparse tensor, in memory that follows its nonzeros."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..ops import sorting
from .coo import Coo
from .layouts import Permuted

# Fibers taken at once, so that XᵀQ never has a row for every nonzero.
_CHUNK_FIBERS = 1 << 18


def unfolding_gram(coo: Coo, mode: int) -> Callable[[Tensor], Tensor]:
    """The map Q -> X Xᵀ Q in float64. Only the columns of X that are not empty get a number."""
    length = coo.shape[mode]
    others = [m for m in range(len(coo.shape)) if m != mode]
    perm = sorting.lexsort(coo.indices, coo.shape, others)
    opens = sorting.run_starts(sorting.take_columns(coo.indices[others], perm))
    rows, values = coo.indices[mode][perm], coo.values[perm].double()

    # A fiber with one nonzero adds to the diagonal alone. Very sparse tensors have little else.
    alone = opens & opens.roll(-1)
    diagonal = values.new_zeros(length, 1)
    diagonal.index_put_((rows[alone],), values[alone, None] ** 2, accumulate=True)
    rows, values, fibers = rows[~alone], values[~alone], opens[~alone].cumsum(0) - 1

    width = max(_CHUNK_FIBERS, length)
    counts = torch.bincount(fibers // width).tolist()
    chunks = []
    for indices, chunk_values in zip(
        torch.stack([rows, fibers % width]).split(counts, dim=1), values.split(counts), strict=True
    ):
        columns = int(indices[1, -1]) + 1
        chunks.append((Permuted.of(Coo(indices, chunk_values, (length, columns))), columns))

    def multiply(vectors: Tensor) -> Tensor:
        vectors = vectors.contiguous()
        result, part = diagonal * vectors, vectors.new_empty(vectors.shape)
        for chunk, columns in chunks:
            projected = vectors.new_empty(columns, vectors.shape[1])
            chunk.mttkrp([vectors, projected], 1)
            chunk.mttkrp([part, projected], 0)
            result += part
        return result

    return multiply
