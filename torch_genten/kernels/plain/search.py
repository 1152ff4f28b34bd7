"""The passes over the nonzeros with which a start is searched for.

All the randomness comes from hashes of the coordinates. What is found therefore depends neither on
the order of the nonzeros nor on which process holds them, and no cell needs a linear index.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

# This is 2**64 divided by the golden ratio, as a signed number.
_GOLDEN_RATIO = 0x9E3779B97F4A7C15 - 2**64
# The number of nonzeros that a CPU takes at once.
_CHUNK = 1 << 16
# The same on a GPU, where a chunk must be large enough to be worth a kernel launch.
_QUEUED_CHUNK = 1 << 20
# The columns of a sparse factor are taken in panels of this width, with a bit for each in a mask.
_PANEL = 32
# The largest of the random integers by which priority sampling divides a value's square.
MOST_LUCK = 1 << 24


class Hashing(NamedTuple):
    """Hashes the fibers along each mode into 2**`bits` buckets, numbered on from mode to mode.

    Attributes:
        multipliers: an odd number for each mode. A cell's key is the sum of its coordinates times
            these, modulo 2**64, and a fiber's key leaves out the mode along which it runs.
    """

    multipliers: Sequence[int]
    bits: int

    @classmethod
    def drawn(cls, order: int, bits: int, generator: torch.Generator) -> Self:
        draws = torch.randint(2**62, (order,), generator=generator, device="cpu")
        return cls([2 * draw + 1 for draw in draws.tolist()], bits)

    def hashes(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the hash of each cell, and the (order, n) buckets of the fibers through it."""
        terms = indices * torch.tensor(self.multipliers, device=indices.device)[:, None]
        keys = terms.sum(0)
        modes = torch.arange(len(indices), device=indices.device)[:, None]
        return _scramble(keys), _top_bits(keys - terms, self.bits) + modes * 2**self.bits


class Lots(NamedTuple):
    """The groups of nonzeros, or lots, from each of which `draw_entries` samples one.

    Attributes:
        buckets: the sorted numbers of some buckets of fibers. Each is a lot, and these come first.
        least_priority: a nonzero of lower priority is not entered in those, which saves time.
        bits: every nonzero is also in one of 2**`bits` random lots.
    """

    buckets: list[int]
    least_priority: float
    bits: int

    @property
    def size(self) -> int:
        return len(self.buckets) + 2**self.bits


def _top_bits(hashes: Tensor, bits: int) -> Tensor:
    return (hashes >> (64 - bits)) & (2**bits - 1)


def _scramble(keys: Tensor) -> Tensor:
    """Returns a hash of each key, whose high bits are the best."""
    hashes = (keys + 1) * _GOLDEN_RATIO
    return (hashes ^ _top_bits(hashes, 32)) * _GOLDEN_RATIO


class SparseFactor(NamedTuple):
    """The entries of a sparse matrix in any order, as three contiguous vectors."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Lists the entries of several matrices together."""
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, zip(*parts, strict=True)))

    def where(self, flags: Tensor) -> "SparseFactor":
        """Keeps the flagged entries."""
        places = flags.nonzero().squeeze(1)
        return SparseFactor(*(vector.index_select(0, places) for vector in self))

    def merged(self, width: int) -> "SparseFactor":
        """Adds up repeated entries of a matrix with `width` columns, and sorts them by row."""
        keys, places = (self.rows * width + self.columns).unique(return_inverse=True)
        sums = self.values.new_zeros(len(keys)).index_add_(0, places, self.values)
        return SparseFactor(keys // width, keys % width, sums)


class _Panel:
    """Some columns of a sparse factor, numbered from 0, in which entries can be looked up."""

    def __init__(self, factor: SparseFactor, length: int, columns: Tensor) -> None:
        inside = factor.where(torch.isin(factor.columns, columns))
        bits = torch.searchsorted(columns, inside.columns)
        self.masks = bits.new_zeros(length).index_add_(0, inside.rows, 1 << bits)
        self._keys, order = (inside.rows * _PANEL + bits).sort()
        self._values = inside.values[order]

    def look_up(self, rows: Tensor, bits: Tensor) -> Tensor:
        return self._values[torch.searchsorted(self._keys, rows * _PANEL + bits)]


class SearchKernels:
    """The kernels that find heavy fibers, and that grow components from them."""

    asynchronous: bool

    def _numbered_parts(
        self, indices: Tensor, values: Tensor
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        size = _QUEUED_CHUNK if self.asynchronous else _CHUNK
        for first in range(0, len(values), size):
            yield first, indices[:, first : first + size].long(), values[first : first + size]

    def hash_cells(self, indices: Tensor, hashing: Hashing, out: Tensor) -> None:
        """Writes each cell's hash to `out`, as a number below 2**`hashing.bits`."""
        for _, cells, part in self._numbered_parts(indices, out):
            part.copy_(_top_bits(hashing.hashes(cells)[0], hashing.bits))

    def add_fiber_squares(
        self, indices: Tensor, values: Tensor, hashing: Hashing, table: Tensor
    ) -> None:
        """Adds each value's square to the buckets of its fibers. `table` is a float32 vector."""
        for _, cells, part in self._numbered_parts(indices, values):
            squares = part.float().square().repeat(len(cells))
            table.index_add_(0, hashing.hashes(cells)[1].flatten(), squares)

    def draw_entries(
        self, indices: Tensor, values: Tensor, hashing: Hashing, lots: Lots
    ) -> tuple[Tensor, Tensor]:
        """Draws a nonzero from each lot.

        A nonzero's priority is its square over a random integer up to `MOST_LUCK`, and the highest
        wins. That is the priority sampling of Duffield, Lund and Thorup (2007). Returns the
        winners' float32 priorities and their positions, which are 0 and −1 where there is none.
        """
        buckets, least_priority, lot_bits = lots
        count = lots.size
        best = values.new_zeros(count, dtype=torch.float32)
        positions = torch.full((count,), -1, device=values.device)
        listed = torch.tensor([*buckets, 2**62], device=values.device)
        for first, cells, part in self._numbered_parts(indices, values):
            hashes, fibers = hashing.hashes(cells)
            priorities = part.float().square() / (((hashes >> 16) & (MOST_LUCK - 1)) + 1)
            places = torch.searchsorted(listed, fibers.contiguous())
            modes, members = (
                ((listed[places] == fibers) & (priorities >= least_priority)).nonzero().T
            )
            drawn_in = torch.cat(
                [places[modes, members], len(buckets) + _top_bits(hashes, lot_bits)]
            )
            entrants = torch.cat([members, torch.arange(len(part), device=values.device)])
            priorities = priorities[entrants]
            highest = best.scatter_reduce(0, drawn_in, priorities, "amax")
            # Of nonzeros with the same priority, the first one wins.
            entrants = entrants.masked_fill(priorities < highest[drawn_in], len(part))
            winners = torch.full_like(positions, len(part)).scatter_reduce(
                0, drawn_in, entrants, "amin"
            )
            positions = torch.where(highest > best, first + winners, positions)
            best = highest
        return best, positions

    def add_sparse_gram(self, factor: SparseFactor, length: int, out: Tensor) -> None:
        """Adds the Gram matrix of a factor with `length` rows to a float64 matrix."""
        used, rows = factor.rows.unique(return_inverse=True)
        height = max(_QUEUED_CHUNK // max(len(out), 1), 1)
        for first in range(0, len(used), height):
            part = factor._replace(rows=rows - first).where(
                (rows >= first) & (rows < first + height)
            )
            dense = out.new_zeros(min(height, len(used) - first), len(out))
            dense[part.rows, part.columns] = part.values.double()
            out.addmm_(dense.T, dense)

    def sparse_mttkrp(
        self,
        indices: Tensor,
        values: Tensor,
        shape: Sequence[int],
        factors: Sequence[SparseFactor],
        mode: int,
        wanted: Tensor,
    ) -> SparseFactor:
        """Computes those columns of an MTTKRP that `wanted` flags, with sparse factors.

        There is a factor for every mode, but that of `mode` is not read. The result has an entry
        wherever some nonzero adds to it.
        """
        found = [SparseFactor(*(vector[:0] for vector in factors[0]))]
        others = [m for m in range(len(shape)) if m != mode]
        single_bits = 1 << torch.arange(_PANEL, device=values.device)
        for columns in filter(len, wanted.nonzero().squeeze(1).split(_PANEL)):
            panels = {m: _Panel(factors[m], shape[m], columns) for m in others}
            sums = found[0]
            for _, cells, part in self._numbered_parts(indices, values):
                common = torch.full_like(cells[0], -1)
                for m, panel in panels.items():
                    common &= panel.masks[cells[m]]
                members = common.nonzero().squeeze(1)
                places, bits = (common[members, None] & single_bits).nonzero().T
                members = members[places]
                terms = part[members]
                for m, panel in panels.items():
                    terms *= panel.look_up(cells[m, members], bits)
                added = SparseFactor(cells[mode, members], columns[bits], terms)
                sums = SparseFactor.joined([sums, added]).merged(len(wanted))
            found.append(sums)
        return SparseFactor.joined(found)
