"""A sparse tensor as plain coordinates, which, unlike torch's, may have any number of cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..kernels import kernels_for, sorting
from ..kernels.allocation import copy_of, empty, new_empty
from ..kernels.bounds import check_bounds
from ..kernels.plain.coordinates import SortedEntries, TileGrid
from ..kernels.precision import in_working_dtype
from ..ops.sparse import trusted_cp_values
from ..ops.torch_private import stored_entries
from ..support import checks
from ..support.memory import index_dtype

T = TypeVar("T")
SparseInput = Tensor | tuple[Tensor, Tensor, Sequence[int]]
DUPLICATES = ("sum", "mean", "max", "error")


class Coo(NamedTuple):
    """A sparse tensor as (order, nnz) indices that lie within `shape`, and a value for each.

    The methods that take factors need them contiguous, and in the dtype of the values.
    """

    indices: Tensor
    values: Tensor
    shape: tuple[int, ...]

    @property
    def nnz(self) -> int:
        return self.values.shape[0]

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def mostly_zeros(self) -> bool:
        return 10 * self.nnz < math.prod(self.shape)

    def slice_cells(self, mode: int) -> int:
        """Counts the cells in one slice of the mode."""
        return math.prod(self.shape) // self.shape[mode]

    def widened(self) -> "Coo":
        """Casts the values to the dtype in which they are summed."""
        return self._replace(values=in_working_dtype(self.values))

    def compact_copy(self) -> "Coo":
        """Copies the entries into contiguous memory of their own, with the narrowest indices."""
        indices = copy_of(self.indices, index_dtype(max(self.shape)))
        return Coo(indices, copy_of(self.values), self.shape)

    def with_long_indices(self) -> "Coo":
        """Returns the entries with indices as torch has them: contiguous, and int64."""
        if self.indices.dtype == torch.int64 and self.indices.is_contiguous():
            return self
        indices = empty(*self.indices.shape, dtype=torch.int64, device=self.indices.device)
        # Copying row by row is faster than copying the whole matrix at once.
        for row, given in zip(indices, self.indices, strict=True):
            row.copy_(given)
        return self._replace(indices=indices)

    def select(self, positions: Tensor) -> "Coo":
        """Copies out the entries at these positions."""
        indices = sorting.take_columns(self.indices, positions)
        return Coo(indices, sorting.take(self.values, positions), self.shape)

    def coordinate(self, position: int) -> tuple[int, ...]:
        return tuple(self.indices[:, position].tolist())

    def observed_rows(self, mode: int) -> Tensor:
        """Flags each row of the mode that has an entry."""
        return sorting.occurring(self.indices[mode], self.shape[mode])

    def model_values(self, factors: Sequence[Tensor]) -> Tensor:
        """Evaluates a model with weights of 1 at each entry."""
        return trusted_cp_values(self.indices, factors)

    def mttkrp(self, values: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Computes the MTTKRP of the tensor that has `values` at these coordinates."""
        out = new_empty(values, *factors[mode].shape)
        kernels_for(values.device).blocked(
            self.indices, values, without(factors, mode), mode, out, avoid_atomics=True
        )
        return out


def without(items: Sequence[T], mode: int) -> list[T]:
    """Returns a list with one item for each mode, without the item of `mode`."""
    return [*items[:mode], *items[mode + 1 :]]


def checked_coo(x: SparseInput, least_order: int = 2) -> Coo:
    """Returns the user's own indices and values, detached, once they are known to be valid."""
    if isinstance(x, Tensor):
        checks.check_sparse(x, least_order)
        (indices, values), lengths = stored_entries(x), tuple(x.shape)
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
    check_bounds(indices, lengths)
    return Coo(indices, values.detach(), lengths)


class RepeatedCoordinate(ValueError):
    def __init__(self, coordinate: tuple[int, ...], repeats: int) -> None:
        super().__init__(coordinate, repeats)
        self.coordinate, self.repeats = coordinate, repeats

    def moved(self, base: int) -> "RepeatedCoordinate":
        """Returns the same error for indices that count from `base`."""
        return RepeatedCoordinate(tuple(index + base for index in self.coordinate), self.repeats)

    def describe(self, place: object) -> str:
        return (
            f"{place} occurs more than once ({self.repeats:,} of the entries repeat another); "
            "set duplicates to mean, max or sum to say how they merge"
        )

    def __str__(self) -> str:
        return self.describe(f"coordinate {self.coordinate}, counted from 0,")


def coalesce(coo: Coo, duplicates: str = "sum") -> Coo:
    """Sorts the nonzeros and merges repeats. Returns `coo` itself if there is nothing to do."""
    if kernels_for(coo.indices.device).strictly_ascending(coo.indices):
        return coo
    return merge_cells(*sort_cells(coo), duplicates).with_long_indices()


def sort_cells(coo: Coo) -> tuple[Coo, bool]:
    """Copies the entries in lexicographic order, and says whether any repeats another."""
    shifts = [max(length - 1, 0).bit_length() for length in coo.shape]
    one_tile = TileGrid(coo.shape, shifts, [0] * len(coo.shape))
    (coordinates, values, _), has_repeats = sorting.sort_entries(*coo[:2], one_tile, 1)
    return Coo(coordinates.T, values, coo.shape), has_repeats


def merge_cells(coo: Coo, has_repeats: bool, duplicates: str = "sum") -> Coo:
    """Merges the repeated coordinates in the result of `sort_cells`, which it may overwrite."""
    if not has_repeats:
        return coo
    one_tile = torch.tensor([0, coo.nnz], device=coo.device)
    merged = merge_repeats(SortedEntries(coo.indices.T, coo.values, one_tile), duplicates)
    return Coo(merged.coordinates.T, merged.values, coo.shape)


def merge_repeats(entries: SortedEntries, duplicates: str) -> SortedEntries:
    """Merges sorted entries that are known to have repeats, and may overwrite them."""
    if duplicates == "error":
        repeats = (~sorting.run_starts(entries.coordinates.T)).nonzero()
        raise RepeatedCoordinate(tuple(entries.coordinates[int(repeats[0])].tolist()), len(repeats))
    return kernels_for(entries.values.device).merge_repeats(entries, duplicates)


def torch_can_hold(shape: Sequence[int]) -> bool:
    return math.prod(max(length, 1) for length in shape) < sorting.KEY_LIMIT


def as_torch(coo: Coo, *, coalesced: bool = True) -> Tensor:
    indices, values, shape = coo.with_long_indices()
    return torch.sparse_coo_tensor(
        indices,
        values,
        shape,
        is_coalesced=coalesced,
        check_invariants=False,
        device=values.device,
    )


def cells_of(x: Tensor, kept: Tensor | None = None) -> Coo:
    """Lists the cells of a dense tensor that `kept` flags, or all of them."""
    kept = torch.ones_like(x, dtype=torch.bool) if kept is None else kept
    return Coo(kept.nonzero().T, x[kept], tuple(x.shape))
