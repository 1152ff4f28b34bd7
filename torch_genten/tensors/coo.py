"""A sparse tensor as plain coordinates, which, unlike torch's, may have any number of cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import sorting
from ..kernels.bounds import check_bounds
from ..kernels.choice import kernels_for
from ..support import checks

SparseInput = Tensor | tuple[Tensor, Tensor, Sequence[int]]
DUPLICATES = ("sum", "mean", "max", "error")


class Coo(NamedTuple):
    indices: Tensor
    values: Tensor
    shape: tuple[int, ...]

    @property
    def nnz(self) -> int:
        return len(self.values)

    def widened(self) -> "Coo":
        """With the values in the dtype in which they are summed."""
        return self._replace(values=self.values.to(checks.working_dtype(self.values.dtype)))


def checked_coo(x: SparseInput, least_order: int = 2) -> Coo:
    """The user's own indices and values, detached, once they are known to be valid."""
    if isinstance(x, Tensor):
        checks.check_sparse(x, least_order)
        indices, values, lengths = x._indices(), x._values(), tuple(x.shape)
    elif isinstance(x, tuple | list) and len(x) == 3:
        indices, values, given = x
        lengths = checks.check_shape(given, least_order)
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


class RepeatedCoordinate(ValueError):
    def __init__(self, coordinate: tuple[int, ...], repeats: int) -> None:
        super().__init__(coordinate, repeats)
        self.coordinate, self.repeats = coordinate, repeats

    def describe(self, place: object) -> str:
        return (
            f"{place} occurs more than once ({self.repeats:,} of the entries repeat another); "
            "set duplicates to mean, max or sum to say how they merge"
        )

    def __str__(self) -> str:
        return self.describe(f"coordinate {self.coordinate}, counted from 0,")


def coalesce(coo: Coo, duplicates: str = "sum", *, in_place: bool = False) -> Coo:
    """Sorts the nonzeros and merges repeats. Returns `coo` itself if there is nothing to do."""
    if sorting.strictly_ascending(coo.indices):
        return coo
    perm = sorting.lexsort(coo.indices, coo.shape, range(len(coo.shape)))
    indices, values, shape = coo
    if in_place:
        for row in (*indices, values):
            row.copy_(sorting.take(row, perm))
    else:
        indices, values = sorting.take_columns(indices, perm), sorting.take(values, perm)
    starts = sorting.run_starts(indices)
    if starts.all():
        return Coo(indices, values, shape)
    if duplicates == "error":
        repeats = (~starts).nonzero()
        raise RepeatedCoordinate(tuple(indices[:, int(repeats[0])].tolist()), len(repeats))
    offsets = torch.cat([starts, starts.new_ones(1)]).nonzero().squeeze(1)
    # Unlike `index_add_`, this adds in a fixed order on every device.
    merged = torch.segment_reduce(values.double(), duplicates, offsets=offsets, unsafe=True)
    return Coo(sorting.take_columns(indices, offsets[:-1]), merged.to(values.dtype), shape)


def torch_can_hold(shape: Sequence[int]) -> bool:
    return math.prod(max(length, 1) for length in shape) < sorting.KEY_LIMIT


def as_torch(coo: Coo, *, coalesced: bool = True) -> Tensor:
    indices, values, shape = coo
    return torch.sparse_coo_tensor(
        indices.long(),
        values,
        shape,
        is_coalesced=coalesced,
        check_invariants=False,
        device=values.device,
    )


def cells_of(x: Tensor, kept: Tensor | None = None) -> Coo:
    """The cells of a dense tensor that `kept` flags, or all of them."""
    kept = torch.ones_like(x, dtype=torch.bool) if kept is None else kept
    return Coo(kept.nonzero().T, x[kept], tuple(x.shape))
