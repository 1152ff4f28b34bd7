"""A sparse tensor spread over processes, as a solver sees it.

After an MTTKRP, the processes that touch a row send its owner their partial sums. Before the next,
the owner sends them the new row.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.precision import wide_sum
from ...support.process_group import ProcessGroup
from ..base import Batches, BoundWorkspace, Multiply, SolverTensor, ValueMap, Workspace
from ..coo import Coo, without
from ..disk.tensor import DiskTensor
from ..incomplete import FillingWorkspace, IncompleteTensor, outside
from ..masked import MaskedTensor
from ..sparse import SparseTensor, held_matrix
from ..unfolding import SparseUnfolding
from .dealing import redistribute, scramble
from .ownership import Loans, SharedOwnership

# This process's entries, with the numbers that their rows have in the whole tensor.
Local = SparseTensor | DiskTensor | IncompleteTensor


def touched_rows(local: Local) -> list[Tensor]:
    """Lists for each mode the rows in which there are entries."""
    flags = [torch.zeros(n, dtype=torch.bool, device=local.device) for n in local.shape]
    for indices, _ in local.batches():
        for rows, marks in zip(indices, flags, strict=True):
            kernels_for(local.device).mark_present(rows, marks)
    return [marks.nonzero().squeeze(1) for marks in flags]


class _Exchanges:
    """The loans for the MTTKRPs of one layout. They are arranged when they are first needed."""

    def __init__(self, ownership: SharedOwnership, touched: list[Tensor]) -> None:
        self._ownership = ownership
        self._touched = touched
        self._arranged: tuple[tuple[Tensor | None, ...], list[Loans]] | None = None

    def for_layout(
        self, kept: Sequence[Tensor | None]
    ) -> tuple[tuple[Tensor | None, ...], list[Loans]]:
        """Returns the own rows that any process touches, and the loans to a layout of `kept`."""
        if self._arranged is None:
            held, rows = self._ownership.without_untouched(dict(enumerate(self._touched)))
            loans = [
                held.loans(mode, needed, needed if own is None else torch.searchsorted(own, needed))
                for mode, (needed, own) in enumerate(zip(self._touched, kept, strict=True))
            ]
            self._arranged, self._touched = (rows, loans), []
        return self._arranged


@dataclass(frozen=True)
class ShardedTensor(SolverTensor):
    """This process's part of a tensor. No cell is in two parts.

    Attributes:
        nnz: the number of its entries, without the zeros that keep a place for unknown cells.
        is_in_memory, keeps_precision: are the same in every process.
    """

    local: Local
    nnz: int
    shared: SharedOwnership
    _exchanges: _Exchanges
    is_in_memory: bool = True
    keeps_precision: bool = False

    def __post_init__(self) -> None:
        local = self.local
        vars(self).update(shape=local.shape, dtype=local.dtype, device=local.device)
        vars(self).update(has_unknown_cells=local.has_unknown_cells)

    @classmethod
    def of(cls, local: Local, group: ProcessGroup) -> Self:
        """Agrees on the rows' owners. Either every process has unknown cells, or none has."""
        with group.together():
            touched = touched_rows(local)
            nnz = _known_entries(local).nnz if _keeps_places(local) else local.nnz
        return cls._made(local, nnz, SharedOwnership.agreed(local.shape, touched, group), touched)

    def with_local(self, local: Local) -> Self:
        """Returns a tensor of other entries, whose rows have the same owners."""
        with self.group.together():
            touched = touched_rows(local)
        return self._made(local, local.nnz, self.shared, touched)

    @classmethod
    def _made(cls, local: Local, nnz: int, shared: SharedOwnership, touched: list[Tensor]) -> Self:
        on_disk, is_precise = shared.group.any(not local.is_in_memory, local.keeps_precision)
        return cls(local, nnz, shared, _Exchanges(shared, touched), not on_disk, is_precise)

    @property
    def ownership(self) -> SharedOwnership:
        return self.shared

    @property
    def unknown(self) -> Tensor:
        assert isinstance(self.local, IncompleteTensor)
        return self.local.unknown

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        # The zeros that keep places depend on the number of processes, and a fingerprint must not.
        if _keeps_places(self.local):
            return iter([_known_entries(self.local)[:2]])
        return self.local.parts()

    def value_parts(self) -> Iterator[Tensor]:
        return self.local.value_parts()

    def batches(self) -> Batches:
        return self.local.batches()

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, local=self.local.map_values(function))

    def filled(self, guesses: Tensor) -> Self:
        """Returns the tensor that has these values in this process's unknown cells."""
        assert isinstance(self.local, IncompleteTensor)
        local = self.local.filled(guesses)
        assert isinstance(local, SparseTensor)
        return self.with_local(local)

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        rank = factors[0].shape[1]
        blank = self.like.new_zeros(rank)
        local = self.local.workspace([blank.expand(length, -1) for length in self.shape])
        if self.has_unknown_cells and self.keeps_precision:
            assert isinstance(local, FillingWorkspace)
            local.first_guess = self._mean_of_known_cells()
            local.forget_guesses()
        rows, loans = self._exchanges.for_layout(local.rows)
        pairs = zip(factors, rows, strict=True)
        own = [held_matrix(factor, kept, rank, self.like) for factor, kept in pairs]
        return ShardedWorkspace(own, rows, _Traffic(own, local, loans), self.group)

    def _mean_of_known_cells(self) -> float:
        total = self.group.total(sum(float(wide_sum(values)) for values in self.value_parts()))
        unknown = sum(self.group.gather(self.unknown.shape[1]))
        return total * (1 / max(math.prod(self.shape) - unknown, 1))

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        with self.group.together():
            local = self.local.known() if isinstance(self.local, MaskedTensor) else self.local
            stored = local.stored if isinstance(local, IncompleteTensor) else local
            assert isinstance(stored, SparseTensor | DiskTensor)
            coo = stored.coo("the SVD") if isinstance(stored, DiskTensor) else stored.coo()
        return (self._unfolding_gram(coo, mode, dtype) for mode in range(len(self.shape)))

    def _unfolding_gram(self, coo: Coo, mode: int, dtype: torch.dtype) -> Multiply:
        """Sums X Xᵀ over the fibers, after bringing each fiber whole to one process."""

        def by_fiber(indices: Tensor) -> Tensor:
            return scramble(without(indices.unbind(), mode), 0) % self.group.size

        unfolding = SparseUnfolding(redistribute(coo, by_fiber, self.group), mode, dtype)
        return lambda vectors: self.group.sum(unfolding.gram(vectors))


def _keeps_places(local: Local) -> bool:
    return isinstance(local, IncompleteTensor) and not isinstance(local, MaskedTensor)


def _known_entries(local: Local) -> Coo:
    assert isinstance(local, IncompleteTensor)
    assert isinstance(local.stored, SparseTensor)
    return outside(local.stored.coo(), local.unknown)


class _Traffic:
    """Keeps the factors of a `local` workspace the same as the `own` rows of all the processes."""

    def __init__(self, own: Sequence[Tensor], local: Workspace, loans: Sequence[Loans]) -> None:
        self.local = local
        self._own = own
        self._loans = loans
        # At first every mode, since the solver may scale the own rows before its first MTTKRP.
        self._changed = set(range(len(own)))

    def refresh(self, but: int | None = None) -> None:
        for mode in sorted(self._changed - {but}):
            self._loans[mode].borrow(self._own[mode], self.local.factors[mode])

    def mttkrp(self, mode: int, out: Tensor) -> None:
        self.refresh(but=mode)
        self._changed = {mode}
        self._loans[mode].repay(self.local.mttkrp(mode, overwrite=True), out)


class ShardedWorkspace(BoundWorkspace):
    """Has the methods of a `FillingWorkspace` too, if the tensor has unknown cells."""

    def __init__(
        self,
        own: Sequence[Tensor],
        rows: Sequence[Tensor | None],
        traffic: _Traffic,
        group: ProcessGroup,
    ) -> None:
        super().__init__(own, own[0].shape[1], rows, traffic.mttkrp)
        self._traffic = traffic
        self._group = group

    @functools.cached_property
    def _filling(self) -> FillingWorkspace:
        assert isinstance(self._traffic.local, FillingWorkspace)
        return self._traffic.local

    def fill_in(self, weights: Tensor) -> Tensor:
        self._traffic.refresh()
        return self._group.sum(self._filling.fill_in(weights).view(1))[0]

    def forget_guesses(self) -> None:
        self._filling.forget_guesses()
