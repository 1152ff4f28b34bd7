"""The interfaces through which a solver uses a tensor: `SolverTensor` and its `Workspace`."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from ..kernels.allocation import empty, new_empty
from ..kernels.sweep import Pass, run_passes
from ..support.process_group import ProcessGroup
from .ownership import Ownership

# `parts` yields this many entries at a time, so that work on their coordinates stays in the cache.
PART_ENTRIES = 1 << 16

# A function of each value alone: a cast or a scaling.
ValueMap = Callable[[Tensor], Tensor]
# The product of a matrix, which is never formed, with some vectors.
Multiply = Callable[[Tensor], Tensor]
# Given a mode and a matrix, writes the MTTKRP along that mode to the matrix.
BoundMttkrp = Callable[[int, Tensor], None]
# Given a mode and a matrix, lists the passes that write the MTTKRP along that mode to the matrix.
Planner = Callable[[int, Tensor], Sequence[Pass]]
# A process's nonzeros as pairs of indices and values. They can be gone through any number of times.
Batches = Iterable[tuple[Tensor, Tensor]]
Stored = TypeVar("Stored", bound="StoredTensor")


class Workspace(ABC):
    """Working copies of the factors, laid out for one tensor, and MTTKRP on them.

    After `mttkrp(mode)` the caller may change `factors[mode]` and no other, so that a tensor can
    carry partial products from one call to the next.

    Attributes:
        factors: one (rows, rank) matrix for each mode.
        rows: for each mode, the only own rows that its matrix holds, or None if it holds all. The
            other slices are empty.
    """

    def __init__(
        self, matrices: Sequence[Tensor], rank: int, rows: Sequence[Tensor | None]
    ) -> None:
        """Takes each factor as a matrix with columns of zeros after the first `rank`."""
        self.factors, self.rows = [matrix[:, :rank] for matrix in matrices], rows
        self._matrices, self._rank = matrices, rank

    @property
    def phase(self) -> Hashable:
        """The state that one MTTKRP leaves for the next, such as which partial product is kept.

        From the same phase, `plan` gives the same passes, so a caller may cache plans by phase.
        """
        return None

    @phase.setter
    def phase(self, phase: Hashable) -> None:
        assert phase is None

    @abstractmethod
    def _plan(self, mode: int, out: Tensor) -> Sequence[Pass]:
        """Lists the passes that write the MTTKRP to `out`, which is padded like the factor."""

    def plan(self, mode: int, *, overwrite: bool) -> tuple[Sequence[Pass], Tensor]:
        """Returns the passes that do the work of `mttkrp`, and the matrix that they fill.

        Several modes may be planned ahead, but all their passes must then run, in that order.
        """
        padded, result = (
            (self._matrices[mode], self.factors[mode]) if overwrite else self._spare[mode]
        )
        return self._plan(mode, padded), result

    def mttkrp(self, mode: int, *, overwrite: bool) -> Tensor:
        """Returns the MTTKRP along `mode`, which is valid until the next call.

        With `overwrite` it takes the place of `factors[mode]`, which saves memory and a pass.
        """
        passes, result = self.plan(mode, overwrite=overwrite)
        run_passes(passes)
        return result

    def padded(self, weights: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        """Returns the contiguous matrices that hold the factors, and these weights padded alike."""
        padded = self._matrices[0].new_zeros(self._matrices[0].shape[1])
        padded[: self._rank] = weights
        return self._matrices, padded

    def forget_partial_products(self) -> None:
        """Drops any kept partial product, so that the caller may change any of the factors."""
        self.phase = None

    def release_spare(self) -> None:
        """Frees the buffer of the MTTKRPs that do not overwrite, until the next of those."""
        vars(self).pop("_spare", None)

    def state(self) -> dict[str, Tensor]:
        """Returns what a checkpoint needs besides the factors, to resume bit for bit."""
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        """Loads what `state` returned. It must be called before the first MTTKRP."""

    @functools.cached_property
    def _spare(self) -> list[tuple[Tensor, Tensor]]:
        """For each mode, a view of one shared buffer with its padding, and one without."""
        longest = max(self._matrices, key=len)
        buffer = new_empty(longest, *longest.shape)
        return [(buffer[: len(m)], buffer[: len(m), : self._rank]) for m in self._matrices]


class PhasedPlanner:
    """The base of a planner that carries a partial product from one MTTKRP to the next.

    Attributes:
        phase: identifies the partial product that is carried, or None if there is none.
    """

    phase: Hashable = None


class PlannedWorkspace(Workspace):
    """A workspace whose passes come from a `Planner`, which is bound to the same matrices."""

    def __init__(
        self,
        matrices: Sequence[Tensor],
        rank: int,
        rows: Sequence[Tensor | None],
        planner: Planner,
    ) -> None:
        super().__init__(matrices, rank, rows)
        self._planner = planner

    @property
    def phase(self) -> Hashable:
        return self._planner.phase if isinstance(self._planner, PhasedPlanner) else None

    @phase.setter
    def phase(self, phase: Hashable) -> None:
        if isinstance(self._planner, PhasedPlanner):
            self._planner.phase = phase

    def _plan(self, mode: int, out: Tensor) -> Sequence[Pass]:
        return self._planner(mode, out)


class BoundWorkspace(PlannedWorkspace):
    """A workspace whose MTTKRP is one call of a function that is bound to the same matrices."""

    def __init__(
        self,
        matrices: Sequence[Tensor],
        rank: int,
        rows: Sequence[Tensor | None],
        mttkrp: BoundMttkrp,
    ) -> None:
        super().__init__(matrices, rank, rows, in_one_pass(mttkrp))


def in_one_pass(mttkrp: BoundMttkrp) -> Planner:
    """Plans each MTTKRP as a single call of this function."""
    return lambda mode, out: [(functools.partial(mttkrp, mode), out)]


@dataclasses.dataclass
class Repeatable:
    """An iterable that can be read many times, since it calls `generate` anew each time."""

    generate: Callable[[], Iterator[tuple[Tensor, Tensor]]]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self.generate()


class SolverTensor(ABC):
    """A tensor as a source of entries, which may be in memory, on disk or in several processes.

    Attributes:
        shape: the length of each mode.
        dtype: that of the values, float32 or float64.
        device: where the values arrive, and where the factors live.
        nnz: the number of entries that this process has.
        is_in_memory: whether all the entries are at hand, as an SVD needs them.
        has_unknown_cells: whether its workspace fills some cells in with the model's values.
        keeps_precision: whether a fit in float64 must not begin on a copy in float32.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    nnz: int
    is_in_memory = False
    has_unknown_cells = False
    keeps_precision = False

    @property
    def ownership(self) -> Ownership:
        """Says which rows of the factors this process has, and so passes to this tensor."""
        return Ownership(self.shape)

    @property
    def group(self) -> ProcessGroup:
        """The processes among which the entries are shared."""
        return self.ownership.group

    @property
    def like(self) -> Tensor:
        """An empty vector, from which new matrices take the dtype and the device."""
        return torch.empty(0, dtype=self.dtype, device=self.device)

    @abstractmethod
    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields this process's entries as (indices, values), a few at a time, each cell once."""

    def value_parts(self) -> Iterator[Tensor]:
        """Yields the values alone, which a subclass may be able to do faster than `parts`."""
        return (values for _, values in self.parts())

    def batches(self) -> Batches:
        """Returns the entries for several passes. A subclass may hold them ready for those."""
        return Repeatable(self.parts)

    @abstractmethod
    def map_values(self, function: ValueMap) -> Self:
        """Returns the same entries with other values. The coordinates are shared."""

    @abstractmethod
    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        """Copies the factors into this tensor's dtype, in the form that it multiplies fastest."""

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        """Yields for each mode the map Q -> X Xᵀ Q, where X is the unfolding along it.

        Q has this dtype. It is on the CPU if the tensor's own device lacks float64.
        """
        raise ValueError(f"init is 'svd', which a {type(self).__name__} does not support")


class StoredTensor(SolverTensor):
    """A tensor whose values are all in memory, so that any entry can be looked up."""

    is_in_memory = True

    def __post_init__(self) -> None:
        # The subclasses are frozen dataclasses, which refuse plain assignment.
        vars(self).update(dtype=self.values.dtype, device=self.values.device, nnz=len(self.values))

    @property
    @abstractmethod
    def values(self) -> Tensor:
        """Every value that this process stores, once, as a vector."""

    @abstractmethod
    def coordinates(self, positions: Tensor) -> Tensor:
        """Returns the (order, n) int64 coordinates of `values[positions]`."""

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, self.nnz, PART_ENTRIES):
            values = self.values[first : first + PART_ENTRIES]
            yield self.coordinates(first + torch.arange(len(values), device=self.device)), values

    def value_parts(self) -> Iterator[Tensor]:
        yield self.values


@dataclasses.dataclass(frozen=True)
class ExtendedTensor(StoredTensor, Generic[Stored]):
    """The base of the tensors that add something to `stored`, such as unknown cells.

    The methods that list entries see only `stored`. A subclass's workspace adds the rest to each
    MTTKRP.
    """

    shape: tuple[int, ...]
    stored: Stored

    @property
    def values(self) -> Tensor:
        return self.stored.values

    def coordinates(self, positions: Tensor) -> Tensor:
        return self.stored.coordinates(positions)

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self.stored.parts()

    def batches(self) -> Batches:
        return self.stored.batches()

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, stored=self.stored.map_values(function))


def expand_rows(matrix: Tensor, rows: Tensor | None, length: int) -> Tensor:
    """Returns a matrix of `length` rows that has `matrix` at `rows`, and zeros elsewhere."""
    if rows is None:
        return matrix
    full = empty(length, matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return full.zero_().index_copy_(0, rows, matrix)
