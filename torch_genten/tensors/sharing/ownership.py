"""Which process owns each row of the factors, and how the others borrow rows from it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from ...kernels.allocation import new_empty
from ...support.process_group import ProcessGroup
from ..base import expand_rows
from ..ownership import Lookup, Ownership
from .dealing import scramble

# Every process draws all the random rows, so many at a time, and keeps its own.
_DRAWN_ROWS = 1 << 14


class SharedOwnership(Ownership):
    """Every process knows the owner of every row.

    Attributes:
        owners: for each mode, the member that owns each row.
        rows: for each mode, the ascending numbers of the own rows.
    """

    def __init__(
        self,
        owners: Sequence[Tensor],
        group: ProcessGroup,
        kept: Mapping[int, Tensor] | None = None,
    ) -> None:
        """For some modes, `kept` lists the tensor's rows that these stand for."""
        super().__init__(list(map(len, owners)))
        self.group = group
        self.owners = owners
        self.rows = [(table == group.member).nonzero().squeeze(1) for table in owners]
        self.lengths = tuple(map(len, self.rows))
        self._kept = kept or {}

    @classmethod
    def agreed(cls, shape: Sequence[int], touched: Sequence[Tensor], group: ProcessGroup) -> Self:
        """Gives each row to one of the processes whose entries touch it, or to any if none do."""
        owners = []
        for length, rows in zip(shape, touched, strict=True):
            # The highest bid wins, and bids are scattered, which spreads the dense work evenly.
            bids = torch.arange(length, device=rows.device).remainder_(group.size).sub_(group.size)
            bids[rows] = scramble([rows, rows], group.member) * group.size + group.member
            owners.append(group.max(bids).remainder_(group.size).int())
        return cls(owners, group)

    def without_untouched(
        self, touched: Mapping[int, Tensor]
    ) -> tuple["SharedOwnership", tuple[Tensor | None, ...]]:
        """Drops, in these modes, the rows that no process lists.

        It also returns for each mode the positions of the own rows that stay, or None if all do.
        """
        owners = list(self.owners)
        positions: list[Tensor | None] = [None] * len(owners)
        kept = {}
        for mode, rows in touched.items():
            marks = torch.zeros(self.shape[mode], dtype=torch.uint8, device=rows.device)
            flags = self.group.max(marks.index_fill_(0, rows, 1)).bool()
            if not flags.all():
                kept[mode] = flags.nonzero().squeeze(1)
                owners[mode] = owners[mode][flags]
                positions[mode] = flags[self.rows[mode]].nonzero().squeeze(1)
        return SharedOwnership(owners, self.group, kept), tuple(positions)

    def loans(self, mode: int, needed: Tensor, places: Tensor | None = None) -> "Loans":
        """Arranges to borrow these rows of the tensor, into these rows of a matrix or in order."""
        rows = torch.searchsorted(self._kept[mode], needed) if mode in self._kept else needed
        places = torch.arange(len(rows), device=rows.device) if places is None else places
        return Loans(rows, self.owners[mode][rows], places, self.rows[mode], self.group)

    def own(self, mode: int, whole: Tensor) -> Tensor:
        return whole.index_select(0, self.rows[mode].to(whole.device))

    def numbers(self, mode: int, positions: Tensor | None) -> Tensor:
        return self.rows[mode] if positions is None else self.rows[mode][positions]

    def find(self, mode: int, rows: Tensor) -> tuple[Tensor, Tensor]:
        there = rows.to(self.rows[mode].device, torch.int64)
        flags = self.owners[mode][there] == self.group.member
        positions = torch.searchsorted(self.rows[mode], there[flags])
        return flags.to(rows.device), positions.to(rows.device, rows.dtype)

    def lookup(self, indices: Tensor) -> Lookup:
        needed, places = zip(
            *(row.long().unique(return_inverse=True) for row in indices), strict=True
        )
        loans = [self.loans(mode, rows) for mode, rows in enumerate(needed)]
        cells = torch.stack(places)
        return lambda matrices: (cells, list(map(Loans.borrowed, loans, matrices)))

    def drawn(self, mode: int, draw: Callable[[int], Tensor]) -> Tensor:
        is_own = (self.owners[mode] == self.group.member).cpu()
        return torch.cat([draw(len(flags))[flags] for flags in is_own.split(_DRAWN_ROWS)])

    def uniform(
        self, seed: int, centre: float, like: Tensor, rank: int, modes: Sequence[int]
    ) -> list[Tensor]:
        generator = torch.Generator().manual_seed(seed)

        def draw(rows: int) -> Tensor:
            numbers = torch.rand(rows, rank, dtype=torch.float64, generator=generator, device="cpu")
            return numbers.sub_(centre).to(like.dtype)

        return [self.drawn(mode, draw).to(like.device) for mode in modes]

    def mean_row(self, mode: int, matrix: Tensor) -> Tensor:
        return self.column_sums(matrix) / self.shape[mode]

    def whole(self, mode: int, own: Tensor) -> Tensor:
        return self.group.sum(expand_rows(own, self.rows[mode].to(own.device), self.shape[mode]))

    def _loan_of_all(self, mode: int) -> "Loans":
        count = self.shape[mode] * self.group.is_leader
        rows = torch.arange(count, device=self.rows[mode].device)
        return Loans(rows, self.owners[mode][rows], rows, self.rows[mode], self.group)

    def to_leader(self, mode: int, own: Tensor) -> Tensor:
        whole = self._loan_of_all(mode).borrowed(own)
        return whole if self.group.is_leader else own

    def from_leader(self, mode: int, whole: Tensor) -> Tensor:
        whole = whole.to(self.rows[mode].device)
        own = new_empty(whole, self.lengths[mode], whole.shape[1])
        return self._loan_of_all(mode).repay(whole, own)


class Loans:
    """The rows of one mode that this process needs, and the own ones that others need.

    A *local* matrix has the needed rows, at their `places`. All members call each method together.
    """

    def __init__(
        self, needed: Tensor, owners: Tensor, places: Tensor, own: Tensor, group: ProcessGroup
    ) -> None:
        self._group = group
        self._count = len(needed)
        is_own = owners == group.member
        lenders, by_lender = owners[~is_own].sort(stable=True)
        self._own = torch.searchsorted(own, needed[is_own])
        self._own_places = places[is_own]
        self._borrowed_places = places[~is_own][by_lender]
        self._borrowed_counts = lenders.bincount(minlength=group.size).tolist()
        self._lent_counts = group.counts_to_receive(self._borrowed_counts)
        self._lent = torch.searchsorted(own, self._to_owners(needed[~is_own][by_lender]))

    def _to_owners(self, rows: Tensor) -> Tensor:
        return self._group.exchange(rows, self._borrowed_counts, self._lent_counts)

    def borrow(self, own: Tensor, local: Tensor) -> Tensor:
        """Fills the needed rows of a local matrix from their owners, and returns it."""
        lent = own.index_select(0, self._lent)
        arrived = self._group.exchange(lent, self._lent_counts, self._borrowed_counts)
        local.index_put_((self._borrowed_places,), arrived)
        used = own if len(self._own) == len(own) else own.index_select(0, self._own)
        return local.index_put_((self._own_places,), used)

    def borrowed(self, own: Tensor) -> Tensor:
        """Returns a new local matrix, of the needed rows alone."""
        return self.borrow(own, new_empty(own, self._count, own.shape[1]))

    def repay(self, local: Tensor, own: Tensor) -> Tensor:
        """Overwrites the own rows with their sums over all the local matrices, and returns them."""
        if len(self._own) == len(own) and own.is_contiguous():
            torch.index_select(local, 0, self._own_places, out=own)
        else:
            own.zero_().index_put_((self._own,), local.index_select(0, self._own_places))
        sums = self._to_owners(local.index_select(0, self._borrowed_places))
        return own.index_add_(0, self._lent, sums)
