"""A sparse tensor as plain coordinates, which, unlike torch's, may have any number of cells."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import checks, sorting
from ..ops.backend import kernels_for
from ..ops.bounds import check_bounds

SparseInput = Tensor | tuple[Tensor, Tensor, Sequence[int]]


class Coo(NamedTuple):
    indices: Tensor
    values: Tensor
    shape: tuple[int, ...]

    @property
    def nnz(self) -> int:
        return len(self.values)


def checked_coo(x: SparseInput) -> Coo:
    """The user's own indices and values, detached, once they are known to be valid."""
    if isinstance(x, Tensor):
        checks.check_sparse(x)
        indices, values, lengths = x._indices(), x._values(), tuple(x.shape)
    elif isinstance(x, tuple | list) and len(x) == 3:
        indices, values, given = x
        lengths = checks.check_shape(given)
    else:
        raise TypeError(
            "x must be a sparse COO tensor or (indices, values, shape), "
            f"but it is a {type(x).__name__}"
        )
    checks.check_indices(indices)
    checks.check_per_nonzero("values", values, indices)
    checks.check_real("values", values.dtype)
    if len(indices) != len(lengths):
        raise ValueError(
            f"indices has shape {tuple(indices.shape)}, which is (order, nnz), "
            f"but shape has {len(lengths)} modes"
        )
    if max(lengths) >= sorting.KEY_LIMIT:
        raise ValueError(f"shape is {lengths}, but each length must be below 2**63")
    kernels_for(indices.device)
    check_bounds(indices, lengths)
    return Coo(indices, values.detach(), lengths)


def coalesce(coo: Coo) -> Coo:
    """Sorts the nonzeros and adds up repeats. Returns `coo` itself if there is nothing to do."""
    if sorting.strictly_ascending(coo.indices):
        return coo
    perm = sorting.lexsort(coo.indices, coo.shape, range(len(coo.shape)))
    indices, values = sorting.take_columns(coo.indices, perm), sorting.take(coo.values, perm)
    starts = sorting.run_starts(indices)
    if starts.all():
        return Coo(indices, values, coo.shape)
    first = starts.nonzero().squeeze(1)
    offsets = torch.cat([first, first.new_tensor([coo.nnz])])
    # Unlike `index_add_`, this adds in a fixed order on every device.
    sums = torch.segment_reduce(values.double(), "sum", offsets=offsets, unsafe=True)
    return Coo(sorting.take_columns(indices, first), sums.to(values.dtype), coo.shape)
