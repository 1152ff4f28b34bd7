"""A sparse tensor spread over processes, as a solver sees it.

Each factor row that a nonzero touches has one owner among the processes that touch it. After an
MTTKRP the others send it their partial sums, and before the next it sends them the new row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import sorting
from ..tensors.base import BoundWorkspace, ExtendedTensor, Multiply, Workspace
from ..tensors.coo import without
from ..tensors.sparse import SparseTensor
from ..tensors.unfolding import SparseUnfolding
from .partition import redistribute, scramble
from .processes import DistributedGroup


class RowPlan(NamedTuple):
    """Which rows of one mode this process owns, borrows and lends.

    Places are rows of this process's working factor.
    """

    owned: Tensor
    owned_places: Tensor
    borrowed_places: Tensor  # grouped by owner
    borrowed_counts: list[int]
    lent: Tensor  # positions in `owned`, grouped by borrower
    lent_counts: list[int]


def plan_rows(
    indices: Tensor, length: int, kept: Tensor | None, group: DistributedGroup
) -> RowPlan:
    """Agrees on an owner for each row in `indices`. The local layout numbers only `kept`."""
    touched = sorting.occurring(indices, length).nonzero().squeeze(1)
    # The highest bid wins, and bids are scattered, which spreads the dense work evenly.
    bids = touched.new_full((length,), -1)
    bids[touched] = scramble([touched, touched], group.member) * group.size + group.member
    owners = group.max(bids)[touched] % group.size
    mine = owners == group.member
    owned, (lenders, by_lender) = touched[mine], owners[~mine].sort(stable=True)
    borrowed, counts = touched[~mine][by_lender], lenders.bincount(minlength=group.size).tolist()
    lent_counts = group.counts_to_receive(counts)
    lent = torch.searchsorted(owned, group.exchange(borrowed, counts, lent_counts))
    places = (
        rows if kept is None else torch.searchsorted(kept, rows) for rows in (owned, borrowed)
    )
    return RowPlan(owned, next(places), next(places), counts, lent, lent_counts)


@dataclass(frozen=True)
class ShardedTensor(ExtendedTensor[SparseTensor]):
    """This process's part of a tensor.

    `merged` counts the repeats that this process merged.
    """

    plans: tuple[RowPlan, ...]
    processes: DistributedGroup
    merged: int

    @property
    def group(self) -> DistributedGroup:
        return self.processes

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        local, exchange = self.stored.workspace(factors), self.group.exchange
        owned = [
            factor.index_select(0, plan.owned).to(self.dtype)
            for factor, plan in zip(factors, self.plans, strict=True)
        ]
        # At first every mode, since the solver may scale the owned rows before its first MTTKRP.
        changed = set(range(len(factors)))

        def mttkrp(mode: int, out: Tensor) -> None:
            for m in sorted(changed - {mode}):
                plan = self.plans[m]
                rows = exchange(
                    owned[m].index_select(0, plan.lent), plan.lent_counts, plan.borrowed_counts
                )
                local.factors[m].index_put_((plan.borrowed_places,), rows)
                local.factors[m].index_put_((plan.owned_places,), owned[m])
            changed.clear()
            changed.add(mode)
            plan, partial = self.plans[mode], local.mttkrp(mode, overwrite=True)
            torch.index_select(partial, 0, plan.owned_places, out=out)
            sums = partial.index_select(0, plan.borrowed_places)
            out.index_add_(0, plan.lent, exchange(sums, plan.borrowed_counts, plan.lent_counts))

        return BoundWorkspace(
            owned, factors[0].shape[1], [plan.owned for plan in self.plans], mttkrp
        )

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        return (self._unfolding_gram(mode, dtype) for mode in range(len(self.shape)))

    def _unfolding_gram(self, mode: int, dtype: torch.dtype) -> Multiply:
        """Sums X Xᵀ over the fibers, after bringing each fiber whole to one process."""

        def by_fiber(indices: Tensor) -> Tensor:
            return scramble(without(indices.unbind(), mode), 0) % self.group.size

        unfolding = SparseUnfolding(
            redistribute(self.stored.coo(), by_fiber, self.group), mode, dtype
        )
        return lambda vectors: self.group.sum(unfolding.gram(vectors))
