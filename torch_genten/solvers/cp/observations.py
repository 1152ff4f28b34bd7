"""The input of the solvers that evaluate the model at each stored entry."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.precision import wide_sum
from ...objective import Objective
from ...support.process_group import ProcessGroup
from ...tensors.coo import Coo, coalesce
from ...tensors.disk.entries import DiskEntries
from ...tensors.disk.tensor import DiskTensor
from ...tensors.entries import Entries
from ...tensors.ownership import Ownership
from ...tensors.sharing.entries import ShardedEntries, in_touched_rows
from ...tensors.sharing.ownership import SharedOwnership
from ..driver.interrupts import must_hurry
from ..gaps import GapFlags

AnyEntries = Entries | DiskEntries | ShardedEntries


@dataclass
class Observations:
    """The entries to fit, with the user's values divided by 2**`exponent`.

    Attributes:
        stored: the entries, whose indices are positions in `rows`. In memory they are sorted.
        rows: for each mode, the own rows that the solver holds, or None if it holds all.
        shape: the number of own rows in each mode. In one process, that is the user's shape.
        implicit_zeros: whether there are unstored cells that count as zeros.
        unknown: the unstored cells that do not count as zeros, because they are missing or held
            out. None if there are no such cells.
        squared_norm: the sum of the squares of the values.
        rank: a hint for the layout.
        shared: None in one process. Otherwise two ownerships: that of all the rows, and that of the
            held rows alone.
        gaps: flags the unknown slices that `rows` leaves out, although unstored cells are zeros.
        weights: one for each entry of `stored`, which is then in memory. None if all are 1.
    """

    stored: Coo | DiskTensor | ShardedEntries
    rows: tuple[Tensor | None, ...]
    shape: tuple[int, ...]
    objective: Objective
    implicit_zeros: bool
    unknown: Coo | None
    exponent: int
    squared_norm: float
    rank: int
    shared: tuple[SharedOwnership, SharedOwnership] | None = None
    gaps: GapFlags = dataclasses.field(default_factory=dict)
    weights: Tensor | None = None

    @functools.cached_property
    def ownership(self) -> Ownership:
        """The ownership of all the rows, the dropped ones included."""
        return self.shared[0] if self.shared else Ownership(self.shape)

    @functools.cached_property
    def held(self) -> Ownership:
        """The ownership of the rows that the solvers hold, as if there were no others."""
        return self.shared[1] if self.shared else Ownership(self.stored.shape)

    @property
    def group(self) -> ProcessGroup:
        return self.held.group

    def must_hurry(self) -> bool:
        return must_hurry(self.group)

    @functools.cached_property
    def free(self) -> list[int]:
        """The modes that are not fixed."""
        return self.objective.free_modes

    @functools.cached_property
    def nonnegative(self) -> list[int]:
        """The modes whose factors may have no negative entries."""
        return self.objective.nonnegative_modes

    @functools.cached_property
    def coo(self) -> Coo:
        """The entries in memory, for a method that looks them up."""
        stored = self._local
        return stored if isinstance(stored, Coo) else coalesce(stored.coo("this method"))

    @property
    def _local(self) -> Coo | DiskTensor:
        return self.stored.local if isinstance(self.stored, ShardedEntries) else self.stored

    @property
    def like(self) -> Tensor:
        """A vector from which new matrices take the dtype and the device."""
        return self._local.values if isinstance(self._local, Coo) else self._local.like

    def value_parts(self) -> Iterable[Tensor]:
        """Yields the values that this process has, times their weights."""
        if self.weights is not None:
            return [self.coo.values * self.weights]
        return [self._local.values] if isinstance(self._local, Coo) else self._local.value_parts()

    def sample(
        self, most: int, seed: int, matrices: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """Draws this process's part of a sample of `most` entries, or all if there are fewer.

        `matrices` has, for each mode, a matrix of the shape of its factor. Returns the sampled
        values times their weights, and for each mode the matrix's row at each sampled entry.
        """
        local = self._local
        if self.stored.nnz > most and local.nnz:
            generator = torch.Generator().manual_seed(seed ^ self.group.member)
            count = math.ceil(most * local.nnz / self.stored.nnz)
            positions = torch.randint(local.nnz, (count,), generator=generator, device="cpu")
        else:
            positions = torch.arange(local.nnz, device="cpu")
        positions = positions.to(local.device)
        if isinstance(local, Coo):
            indices, values, _ = local.select(positions)
            values = values if self.weights is None else values * self.weights[positions]
        else:
            indices, values, _ = local.in_held_rows(positions.sort().values)
        pairs = zip(self.entries.borrowed(matrices), indices, strict=True)
        return values, [matrix.index_select(0, rows) for matrix, rows in pairs]

    @functools.cached_property
    def in_memory(self) -> Entries:
        """The entries of `coo`, laid out for passes over them all."""
        coo, weights = self.coo, self.weights
        if (
            weights is not None
            and self.unknown is not None
            and self.objective.loss.name == "gaussian"
        ):
            # Weighted least squares has no separate pass over the unknown cells. So they are added
            # to the entries, with a weight of 0.
            unknown = self.unknown
            coo = Coo(
                torch.cat([coo.indices, unknown.indices], 1),
                torch.cat([coo.values, unknown.values]),
                coo.shape,
            )
            weights = torch.nn.functional.pad(weights, (0, unknown.nnz))
        return Entries(coo, self.rank, weights, self.unstored_weight)

    @property
    def unstored_weight(self) -> float:
        """The weight of each unstored cell, or 0 if unstored cells do not count."""
        return self.objective.unstored_weight * self.implicit_zeros

    @functools.cached_property
    def mean_weight(self) -> float:
        return 1.0 if self.weights is None else float(wide_sum(self.weights)) / len(self.weights)

    def weighted(self, terms: Tensor) -> Tensor:
        """Multiplies one term for each of `entries` by that entry's weight, in place."""
        weights = None if self.weights is None else self.in_memory.weights
        return terms if weights is None else terms.mul_(weights)

    @functools.cached_property
    def entries(self) -> AnyEntries:
        """The entries, laid out for passes where they are: in memory, on disk or in processes."""
        if isinstance(self.stored, ShardedEntries):
            return self.stored
        return self.in_memory if isinstance(self.stored, Coo) else DiskEntries(self.stored)

    @functools.cached_property
    def unknown_entries(self) -> AnyEntries | None:
        """The cells of `unknown`, laid out for passes like `entries`, or None if there are none."""
        if self.unknown is None or self.shared is None:
            return self.unknown and Entries(self.unknown, self.rank)
        return ShardedEntries(*in_touched_rows(self.unknown), self.shared[1], self.rank)

    def with_objective(self, objective: Objective) -> "Observations":
        """Returns the same entries and layout, for other penalties."""
        twin = dataclasses.replace(self, objective=objective)
        twin.entries = self.entries
        if isinstance(self.entries, Entries):
            twin.in_memory = self.entries
        return twin

    def in_float32(self) -> "Observations":
        """Returns the same entries and layout in float32, as a tensor of the held rows alone."""

        def cast(coo: Coo) -> Coo:
            return coo._replace(values=coo.values.float())

        stored = self.stored
        twin = dataclasses.replace(
            self,
            stored=cast(stored) if isinstance(stored, Coo) else stored.map_values(Tensor.float),
            rows=(None,) * len(self.shape),
            shape=stored.shape,
            gaps={},
            weights=None if self.weights is None else self.weights.float(),
            unknown=self.unknown and cast(self.unknown),
            shared=self.shared and (self.shared[1], self.shared[1]),
        )
        if isinstance(stored, Coo):
            twin.entries = twin.in_memory = self.in_memory.map_values(Tensor.float)
        return twin
