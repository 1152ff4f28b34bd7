"""A tensor whose unstored cells are zeros, but for some listed cells whose values are unknown.

Least squares fills those in with the model's values. That makes the tensor a sum of two, the known
part and a sparse one, and so its MTTKRP the sum of theirs.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels.precision import float64_device, squared_norm, wide_sum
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
    place = float64_device(cells.device)
    # Merged by their maximum, an entry's position gives way to a cell's infinity.
    marks = torch.arange(coo.nnz + cells.shape[1], dtype=torch.float64, device=place)
    marks[coo.nnz :] = math.inf
    both = torch.cat([coo.indices.long(), cells.long()], 1).to(place)
    merged = coalesce(Coo(both, marks, coo.shape), "max").values
    return coo.select(merged[merged.isfinite()].long().to(cells.device))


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
    """`stored` has zeros in the cells that `unknown`, from `distinct_cells`, lists."""

    unknown: Tensor

    @classmethod
    def of(cls, x: Coo | SolverTensor, unknown: Tensor, rank: int) -> Self:
        """Forgets what `x` has in these cells, which may repeat."""
        if isinstance(x, IncompleteTensor):
            return cls.of(x.stored, torch.cat([x.unknown, unknown.long()], 1), rank)
        unknown = distinct_cells(unknown, x.shape)
        if isinstance(x, DenseTensor):
            known = x.map_values(lambda cells: cells.index_put(tuple(unknown), cells.new_zeros(())))
            return cls(x.shape, known, unknown)
        assert isinstance(x, Coo | SparseTensor)
        kept = outside(coalesce(x) if isinstance(x, Coo) else x.coo(), unknown)
        # Stored zeros keep the layout from dropping a slice in which the model is needed.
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
        return FillingWorkspace(self.stored.workspace(factors), self.unknown, mean)

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        return self.stored.unfolding_grams(dtype)


class FillingWorkspace(Workspace):
    """The workspace of a known part, with guesses in the unknown cells. They begin as `guess`."""

    def __init__(self, known: Workspace, unknown: Tensor, guess: float) -> None:
        super().__init__(known._matrices, known._rank, known.rows)
        self._known, self._first_guess = known, guess
        places = [
            indices if rows is None else torch.searchsorted(rows, indices)
            for indices, rows in zip(unknown, self.rows, strict=True)
        ]
        guesses = self.factors[0].new_full((unknown.shape[1],), guess)
        shape = tuple(map(len, self.factors))
        self._guesses = Coo(torch.stack(places), guesses, shape).compact_copy()

    def _plan(self, mode: int, out: Tensor) -> list[Pass]:
        return [*self._known._plan(mode, out), (functools.partial(self._add_guesses, mode), out)]

    def _add_guesses(self, mode: int, out: Tensor) -> None:
        out += self._guesses.mttkrp(self._guesses.values, self._matrices, mode)

    def fill_in(self, weights: Tensor) -> Tensor:
        """Puts the model's values in the unknown cells.

        Returns what the old guesses had taken from ‖X‖² − ‖X − M‖².
        """
        padded = self._matrices[0].new_zeros(self._matrices[0].shape[1])
        padded[: self._rank] = weights
        old, matrices = self._guesses.values, list(self._matrices)
        shortest = min(range(len(matrices)), key=lambda mode: len(matrices[mode]))
        matrices[shortest] = matrices[shortest] * padded
        new = self._guesses.model_values(matrices)
        self._guesses = self._guesses._replace(values=new)
        return squared_norm(new - old) - squared_norm(old)

    def forget_guesses(self) -> None:
        self._guesses.values.fill_(self._first_guess)

    def state(self) -> dict[str, Tensor]:
        return self._known.state()

    def restore(self, state: dict[str, Tensor]) -> None:
        self._known.restore(state)
