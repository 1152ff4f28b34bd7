"""Chooses what `holdout` keeps out of a large and very sparse tensor, without sorting it.

A hash of its coordinates decides for each entry, so the choice does not depend on the layout.
"""

import math

import torch
from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.allocation import empty
from ...kernels.plain.search import Hashing
from ...support.memory import index_dtype
from ...tensors.coo import Coo
from ...tensors.sparse import SparseTensor
from .held_out import count_zeros

# Hashing is used only if both parts of the split have at least this many entries. The number that
# it holds out is then within a few percent of what was asked.
_LEAST_HELD = 1 << 10
# The held-out zeros may be at most this share of all cells. So few need not be hidden from the
# solver: they move the model by about that share, and hiding them would cost a pass per update.
_MOST_ZEROS = 1e-3
# This is mixed into the seed, so that the split and the start draw different random numbers.
_SALT = 0x5EED


def suits_hashing(
    shape: tuple[int, ...], nnz: int, share: float, *, hides_zeros: bool = False
) -> bool:
    """Says whether a tensor is large and sparse enough to be split by a hash.

    `hides_zeros` says that the solver will not see the held-out zeros. They then need not be few.
    """
    held = share * nnz
    is_large = min(held, nnz - held) >= _LEAST_HELD
    are_few = count_zeros(math.ceil(held)) / _MOST_ZEROS <= math.prod(shape)
    return is_large and (hides_zeros or are_few)


def split_generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed ^ _SALT)


def hashed_split(tensor: SparseTensor, share: float, seed: int) -> tuple[Tensor, Coo]:
    """Returns the positions of the held-out stored entries, and all the held-out cells.

    The cells are those entries, followed by some cells that are zeros.
    """
    generator = split_generator(seed)
    hashing = Hashing.drawn(len(tensor.shape), tensor.nnz.bit_length() + 1, generator)
    ((indices, values),) = tensor.batches()
    buckets = buckets_of(indices, hashing)
    positions = (buckets < round(share * 2**hashing.bits)).nonzero().squeeze(1)
    held = Coo(indices, values, tensor.shape).select(positions)

    # A cell whose bucket has no stored entry is sure to be a zero.
    free = sorting.occurring(buckets, 2**hashing.bits).logical_not_()
    draws = round(count_zeros(held.nnz) * len(free) / int(free.count_nonzero()))
    drawn = torch.empty(len(indices), draws, dtype=indices.dtype, device="cpu")
    for rows, length in zip(drawn, tensor.shape, strict=True):
        rows.random_(length, generator=generator)
    drawn = drawn.to(tensor.device)
    unstored = sorting.take(free, buckets_of(drawn, hashing)).nonzero().squeeze(1)
    cells = torch.cat([held.indices, sorting.take_columns(drawn, unstored)], 1)
    values = torch.nn.functional.pad(held.values, (0, len(unstored)))
    return positions, Coo(cells, values, tensor.shape)


def buckets_of(indices: Tensor, hashing: Hashing) -> Tensor:
    buckets = empty(indices.shape[1], dtype=index_dtype(2**hashing.bits), device=indices.device)
    kernels_for(indices.device).hash_cells(indices, hashing, buckets)
    return buckets
