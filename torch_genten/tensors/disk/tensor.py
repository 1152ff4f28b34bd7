"""A sparse tensor on disk, as the solvers use it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.allocation import check_fits, empty
from ...kernels.plain.fused import Elementwise
from ...support.alerts import warn
from ...support.memory import describe_bytes
from ..base import (
    PART_ENTRIES,
    Batches,
    BoundWorkspace,
    Repeatable,
    SolverTensor,
    ValueMap,
    expand_rows,
)
from ..coo import Coo, without
from ..layouts.planning import lay_out
from ..layouts.tiled import Tiled
from ..sparse import SparseTensor, held_matrix, held_shape
from .budget import Budget
from .parts import CPU, Box, Part, store_in, write_part
from .reading import Buffers, read_ahead
from .scratch import Scratch

USUAL_RANK = 16
Rows = tuple[Tensor | None, ...]


class Piece(NamedTuple):
    """A part in memory, until the next one is read.

    Attributes:
        first: the position in the whole tensor of its first entry.
        coo: its entries. Their rows count from the box's origin, unless `pieces` is told otherwise.
    """

    box: Box
    first: int
    coo: Coo


class Overlay(NamedTuple):
    """Values that take the place of the stored ones at some ascending positions."""

    positions: Tensor
    values: Tensor


def within(positions: Tensor, first: int, count: int) -> slice:
    """Finds those of some ascending positions that lie in a range."""
    ends = torch.searchsorted(positions, positions.new_tensor([first, first + count]))
    return slice(*ends.tolist())


@dataclass(frozen=True, eq=False)
class DiskTensor(SolverTensor):
    """Entries lie in the order of the parts, and a *position* counts them in that order.

    Attributes:
        stored_dtype: that of the values before the `maps`, which are applied as a part is read.
        rows: for each mode, the only rows that the parts number, or None if they number all.
        folder: where scratch files go.
        device: to which each part is sent.
    """

    shape: tuple[int, ...]
    stored_dtype: torch.dtype
    rows: Rows
    stored: tuple[Part, ...]
    budget: Budget
    folder: str
    device: torch.device = CPU
    maps: tuple[ValueMap, ...] = ()
    overlay: Overlay | None = None

    def __post_init__(self) -> None:
        dtype = self._mapped(torch.empty(0, dtype=self.stored_dtype, device=CPU)).dtype
        vars(self).update(dtype=dtype, nnz=sum(part.box.nnz for part in self.stored))

    @property
    def held_shape(self) -> tuple[int, ...]:
        return held_shape(self.shape, self.rows)

    def to(self, device: torch.device) -> Self:
        rows = tuple(None if kept is None else kept.to(device) for kept in self.rows)
        return dataclasses.replace(self, rows=rows, device=device)

    def map_values(self, function: ValueMap) -> Self:
        overlay = self.overlay and self.overlay._replace(values=function(self.overlay.values))
        # Stored values are exact in any wider dtype, so a first cast can be made as they are read.
        if function is Tensor.float and not self.maps:
            return dataclasses.replace(self, stored_dtype=torch.float32, overlay=overlay)
        return dataclasses.replace(self, maps=(*self.maps, function), overlay=overlay)

    def with_values_at(self, positions: Tensor, values: Tensor) -> Self:
        """Returns the tensor with other values at these ascending positions."""
        return dataclasses.replace(self, overlay=Overlay(positions, values.clone()))

    def write_values_at(self, positions: Tensor, values: Tensor) -> None:
        """Changes the values at the same positions of a tensor that `with_values_at` gave."""
        assert self.overlay is not None
        self.overlay.values.copy_(values)

    def _mapped(self, values: Tensor) -> Tensor:
        return functools.reduce(lambda result, function: function(result), self.maps, values)

    def _finished(self, values: Tensor, first: int) -> Tensor:
        values = self._mapped(values).to(self.device)
        if self.overlay is not None:
            inside = within(self.overlay.positions, first, len(values))
            values.index_copy_(
                0, self.overlay.positions[inside] - first, self.overlay.values[inside]
            )
        return values

    def buffers(self) -> Buffers:
        return Buffers(self.stored, len(self.shape), self.stored_dtype)

    def pieces(
        self, buffers: Buffers | None = None, *, from_origin: bool = True
    ) -> Iterator[Piece]:
        """Reads the parts in turn. A caller that makes many passes brings its own `buffers`."""
        buffers = buffers or self.buffers()
        first = 0
        for part, arrays in read_ahead(self.stored):
            indices = buffers.indices(part, arrays.keys, from_origin=from_origin).to(self.device)
            values = self._finished(buffers.values(arrays.values), first)
            shape = part.box.tiles.shape if from_origin else self.held_shape
            yield Piece(part.box, first, Coo(indices, values, shape))
            first += len(values)

    def value_parts(self) -> Iterator[Tensor]:
        buffers, first = self.buffers(), 0
        for _, arrays in read_ahead(self.stored, with_keys=False):
            yield self._finished(buffers.values(arrays.values), first)
            first += len(arrays.values)

    def held_batches(self) -> Iterator[Coo]:
        """Yields each part's entries, until the next, with rows numbered as in a workspace."""
        return (piece.coo for piece in self.pieces(from_origin=False))

    def batches(self) -> Batches:
        return Repeatable(lambda: (self.in_full_rows(coo)[:2] for coo in self.held_batches()))

    def in_full_rows(self, coo: Coo) -> Coo:
        """Renumbers the entries in place."""
        for index, rows in zip(coo.indices, self._narrow_rows, strict=True):
            if rows is not None:
                index.copy_(sorting.take(rows.to(index.dtype), index))
        return coo._replace(shape=self.shape)

    @functools.cached_property
    def _narrow_rows(self) -> list[Tensor | None]:
        return [None if rows is None else rows.int() for rows in self.rows]

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        for indices, values in self.batches():
            yield from zip(indices.split(PART_ENTRIES, 1), values.split(PART_ENTRIES), strict=True)

    def in_held_rows(self, positions: Tensor) -> Coo:
        """Returns the entries at ascending positions, with rows numbered as in a workspace."""

        def chosen(piece: Piece) -> Tensor:
            return positions[within(positions, piece.first, piece.coo.nnz)] - piece.first

        return self.joined(self.selected(chosen))

    def selected(self, choose: Callable[[Piece], Tensor]) -> Iterator[Coo]:
        """Copies out of each part the entries at the positions that `choose` gives for it."""
        for piece in self.pieces():
            indices, values, _ = piece.coo.select(choose(piece))
            indices += indices.new_tensor(piece.box.origin)[:, None]
            yield Coo(indices, values, self.held_shape)

    def joined(self, batches: Iterable[Coo]) -> Coo:
        """Joins batches in held rows, each of which has memory of its own."""
        none = torch.zeros(len(self.shape), 0, dtype=torch.int32, device=self.device)
        indices, values, _ = zip(Coo(none, self.like, ()), *batches, strict=True)
        return Coo(torch.cat(indices, 1), torch.cat(values), self.held_shape)

    def rewritten(
        self, batches: Iterable[Coo], shape: tuple[int, ...], rows: Rows, rank: int
    ) -> "DiskTensor":
        """Writes a new tensor to scratch, from batches that number `rows`. It changes those."""
        store = store_in(Scratch(self.folder))
        on_cpu = (Coo(coo.indices.cpu(), coo.values.cpu(), ()) for coo in batches if coo.nnz)
        parts = tuple(write_part(coo, rank, store) for coo in on_cpu)
        return DiskTensor(shape, self.dtype, rows, parts, self.budget, self.folder, self.device)

    def coo(self, purpose: str) -> Coo:
        """Reads all the entries into memory, for a `purpose` that cannot work from the disk."""
        order = len(self.shape)
        needed = 2 * self.nnz * (4 * order + self.dtype.itemsize)
        check_fits(f"{purpose} cannot work from the disk, and the tensor", needed, self.device)
        if self.nnz > self.budget.entries_in_memory(order):
            warn(
                f"{purpose} cannot work from the disk, so all {self.nnz:,} nonzeros are read into "
                f"memory. That takes more than the {describe_bytes(self.budget.size)} allowed"
            )
        indices = empty(order, self.nnz, dtype=torch.int32, device=self.device)
        values = empty(self.nnz, dtype=self.dtype, device=self.device)
        ends = itertools.accumulate(part.box.nnz for part in self.stored)
        for end, batch in zip(ends, self.batches(), strict=True):
            place = slice(end - len(batch[1]), end)
            indices[:, place], values[place] = batch
        return Coo(indices, values, self.shape)

    def in_memory(self, purpose: str, rank: int | None = None) -> SparseTensor:
        """Lays out what `coo` gives."""
        return lay_out(self.coo(purpose), "auto", rank)[0]

    def mttkrp(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Computes one MTTKRP into a new matrix, with factors in the dtype of the values."""
        if not (self.nnz and factors[0].shape[1]):
            return self.like.new_zeros(self.shape[mode], factors[0].shape[1])
        result = self.workspace(factors).mttkrp(mode, overwrite=True).contiguous()
        return expand_rows(result, self.rows[mode], self.shape[mode])

    @property
    def nbytes(self) -> int:
        """The memory that it holds between passes."""
        held = [*self.rows, *(part.box.tiles.starts for part in self.stored)]
        return sum(vector.nbytes for vector in held if vector is not None)

    def workspace(self, factors: Sequence[Tensor]) -> BoundWorkspace:
        rank = factors[0].shape[1]
        width = kernels_for(self.device).padded_rank(rank, self.dtype)
        pairs = zip(factors, self.rows, strict=True)
        matrices = [held_matrix(factor, rows, width, self.like) for factor, rows in pairs]
        mttkrp = functools.partial(self.overwrite_with_mttkrp, self.buffers(), None, matrices)
        return BoundWorkspace(matrices, rank, self.rows, mttkrp)

    def overwrite_with_mttkrp(
        self,
        buffers: Buffers,
        step: Elementwise | None,
        matrices: Sequence[Tensor],
        mode: int,
        out: Tensor,
    ) -> None:
        """Sums the MTTKRP over the parts: that of the values, or of what `step` makes of them."""
        out.zero_()
        for box, _, coo in self.pieces(buffers):
            layout = Tiled(coo, box.tiles.tiling, box.schedules)
            factors = box.rows_of(matrices)
            own = out[box.origin[mode] :][: len(factors[mode])]
            if step is None:
                layout.mttkrp(without(factors, mode), mode, own)
            else:
                layout.fused(step, factors, mode, own, None)
