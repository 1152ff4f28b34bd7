"""A tensor whose unstored cells are zeros, but for some listed cells whose values are unknown.

Least squares fills the unknown cells with the model's values, which are called *guesses* here. The
tensor is then the sum of its known part and a sparse tensor of guesses, so its MTTKRP is the sum of
their two MTTKRPs.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.precision import float64_device, wide_sum
from ..kernels.sweep import Pass
from .base import ExtendedTensor, Multiply, SolverTensor, Workspace
from .coo import Coo, coalesce
from .dense import DenseTensor
from .layouts.planning import lay_out
from .sparse import SparseTensor


def distinct_cells(indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Returns (order, n) coordinates sorted, each once, as int64."""
    cells = Coo(indices, indices.new_zeros(indices.shape[1], dtype=torch.float32), shape)
    return coalesce(cells).with_long_indices().indices


def outside(coo: Coo, cells: Tensor) -> Coo:
    """Returns, sorted, the entries that are not in these cells. `coo` has each coordinate once."""
    return coo.select(positions_outside(coo, cells))


def positions_outside(coo: Coo, cells: Tensor) -> Tensor:
    """Returns the positions of the entries that `outside` keeps."""
    place = float64_device(cells.device)
    # Give each entry its position as a value, and each cell infinity. After repeats are merged by
    # their maximum, the finite values are the positions of the entries outside the cells.
    marks = torch.arange(coo.nnz + cells.shape[1], dtype=torch.float64, device=place)
    marks[coo.nnz :] = math.inf
    both = torch.cat([coo.indices.long(), cells.long()], 1).to(place)
    merged = coalesce(Coo(both, marks, coo.shape), "max").values
    return merged[merged.isfinite()].long().to(cells.device)


def _one_for_each_slice(cells: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Picks some of the cells, so that every slice which has one still has one."""
    positions = torch.arange(cells.shape[1], device=cells.device)
    picked = [
        positions.new_full((length,), -1).scatter_reduce_(0, rows, positions, "amax")
        for rows, length in zip(cells, shape, strict=True)
    ]
    chosen = torch.cat(picked)
    return cells[:, chosen[chosen >= 0].unique()]


@dataclass(frozen=True)
class IncompleteTensor(ExtendedTensor[DenseTensor | SparseTensor]):
    """A tensor with unknown cells. `unknown` lists them, and `stored` has zeros there.

    `unknown` is sorted and has each cell once, as `distinct_cells` returns it.
    """

    unknown: Tensor
    has_unknown_cells = True
    # Its fits never begin in float32, since their checkpoints have always been in its own dtype.
    keeps_precision = True

    @classmethod
    def of(cls, x: Coo | SolverTensor, unknown: Tensor, rank: int) -> Self:
        """Marks these cells of `x` as unknown, and drops its values there. Cells may repeat."""
        if isinstance(x, IncompleteTensor):
            return cls.of(x.stored, torch.cat([x.unknown, unknown.long()], 1), rank)
        unknown = distinct_cells(unknown, x.shape)
        if isinstance(x, DenseTensor):
            known = x.map_values(lambda cells: cells.index_put(tuple(unknown), cells.new_zeros(())))
            return cls(x.shape, known, unknown)
        assert isinstance(x, Coo | SparseTensor)
        kept = outside(coalesce(x) if isinstance(x, Coo) else x.coo(), unknown)
        # The layout drops empty slices, but the guesses need the model's row for every slice with
        # an unknown cell. So each such slice gets a stored zero.
        zeros = _one_for_each_slice(unknown, x.shape)
        values = torch.nn.functional.pad(kept.values, (0, zeros.shape[1]))
        entries = Coo(torch.cat([kept.indices.long(), zeros], 1), values, x.shape)
        return cls(x.shape, lay_out(entries, "auto", rank)[0], unknown)

    def filled(self, guesses: Tensor) -> DenseTensor | SparseTensor:
        """Returns the tensor that has these values in the unknown cells."""
        if isinstance(self.stored, DenseTensor):
            return self.stored.map_values(lambda x: x.index_put(tuple(self.unknown), guesses))
        indices, values, _ = self.stored.coo()
        both = Coo(torch.cat([indices, self.unknown], 1), torch.cat([values, guesses]), self.shape)
        return SparseTensor.unpacked(coalesce(both).compact_copy())

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        known_cells = max(math.prod(self.shape) - self.unknown.shape[1], 1)
        mean = float(wide_sum(self.values)) * (1 / known_cells)
        known = self.stored.workspace(factors)
        places = [
            indices if rows is None else torch.searchsorted(rows, indices)
            for indices, rows in zip(self.unknown, known.rows, strict=True)
        ]
        values = self.like.new_full((self.unknown.shape[1],), mean)
        guesses = Coo(torch.stack(places), values, tuple(map(len, known.factors)))
        return FillingWorkspace(known, guesses.compact_copy(), mean)

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        return self.stored.unfolding_grams(dtype)


class FillingWorkspace(Workspace):
    """Adds the MTTKRP of the `guesses` in the unknown cells to that of the known part.

    The guesses' indices count the workspace's held rows. Their values all begin as `first_guess`.
    """

    def __init__(self, known: Workspace, guesses: Coo, first_guess: float) -> None:
        super().__init__(known._matrices, known._rank, known.rows)
        self._known = known
        self._guesses = guesses
        self.first_guess = first_guess

    @property
    def phase(self) -> Hashable:
        return self._known.phase

    @phase.setter
    def phase(self, phase: Hashable) -> None:
        self._known.phase = phase

    def forget_partial_products(self) -> None:
        self._known.forget_partial_products()

    def _plan(self, mode: int, out: Tensor) -> Sequence[Pass]:
        return [*self._known._plan(mode, out), (functools.partial(self._add_guesses, mode), out)]

    def _add_guesses(self, mode: int, out: Tensor) -> None:
        out += self._guesses.mttkrp(self._guesses.values, self._matrices, mode)

    def fill_in(self, weights: Tensor) -> Tensor:
        """Puts the model's values in the unknown cells.

        Returns the amount to add to ‖X‖² − ‖X − M‖², as computed with the old guesses in X, so that
        it counts only the known cells.
        """
        matrices, padded = self.padded(weights)
        old = self._guesses.values
        new = torch.empty_like(old)
        kernels_for(new.device).cp_values(self._guesses.indices, matrices, padded, new)
        self._guess(new)
        # This is ‖new − old‖² − ‖old‖².
        return wide_sum(torch.add(new, old, alpha=-2).mul_(new))

    def forget_guesses(self) -> None:
        self._guess(torch.full_like(self._guesses.values, self.first_guess))

    def _guess(self, values: Tensor) -> None:
        self._guesses = self._guesses._replace(values=values)

    def state(self) -> dict[str, Tensor]:
        return self._known.state()

    def restore(self, state: dict[str, Tensor]) -> None:
        self._known.restore(state)
