"""Folds modes whose coordinates often repeat together into one mode.

If the nonzeros have only F different coordinates in a group of modes, the tensor is a `core`, in
which one mode of length F stands for the group, and a `table` with those F coordinates. The table
is itself a sparse tensor of ones, over the group and the new mode, so MTTKRP on the two gives
MTTKRP on the whole:

- for a mode outside the group, the table gives the new mode's factor, and the core the result;
- for a mode inside it, the core gives that factor, and the table the result.

The F rows between the two steps serve every mode on the same side, so an ALS sweep over
consecutive modes computes them twice in all. This is the saving of compressed sparse fibers and
of dimension trees, with no kernel of its own.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.allocation import empty, new_empty
from ...kernels.sweep import Pass, run_passes
from ...support.memory import index_dtype
from ..base import PhasedPlanner, Planner, ValueMap
from ..coo import Coo
from .base import Layout
from .tiled import Tiled

# A table entry costs more than a nonzero: it has a row of its own to write and to read.
_TABLE_COST = 2.0
# A smaller saving does not repay the numbering.
_MAX_COST_SHARE = 0.8
# With this many nonzeros for each cell of a group, take it that all its cells occur.
_NONZEROS_TO_FILL_A_CELL = 16


def choose_group(coo: Coo) -> tuple[int, ...]:
    """Finds the cyclically consecutive modes whose folding saves most, or none."""
    order, nnz = len(coo.shape), coo.nnz
    count_distinct = kernels_for(coo.values.device).count_distinct
    groups = [
        tuple((first + k) % order for k in range(size))
        for size in range(2, order)
        for first in range(order)
    ]
    cells = {group: math.prod(coo.shape[mode] for mode in group) for group in groups}
    counted: dict[tuple[int, ...], float] = {}
    best: tuple[int, ...] = ()
    # A cost counts the rows that a sweep touches: at order d, each nonzero touches d, d times.
    best_cost = _MAX_COST_SHARE * order**2 * nnz

    # Groups of few cells need no counting, and the best of them rules many others out.
    for group in sorted(groups, key=lambda group: cells[group] * _NONZEROS_TO_FILL_A_CELL > nnz):
        core_cost = (order - len(group) + 1) ** 2 * nnz
        entry_cost = _TABLE_COST * (len(group) + 1) ** 2
        affordable = (best_cost - core_cost) / entry_cost
        # A group has at least as many different coordinates as a part of it, or of the nonzeros.
        distinct = max(counted.get(group[:-1], 0.0), counted.get(group[1:], 0.0))
        if cells[group] * _NONZEROS_TO_FILL_A_CELL <= nnz:
            distinct = cells[group]
        elif cells[group] < sorting.KEY_LIMIT:
            steps, sample = sorting.steps_of(coo.shape, group), int(1.5 * affordable) + 1
            if distinct < affordable and 2 * sample < nnz:
                distinct = count_distinct(coo.indices[:, :sample], steps)
            if distinct < affordable:
                distinct = count_distinct(coo.indices, steps)
            counted[group] = distinct
        else:
            continue
        if distinct < affordable:
            best, best_cost = group, core_cost + entry_cost * distinct
    return tuple(sorted(best))


@dataclass(frozen=True)
class Folded(Layout):
    """A tensor as a core and a table.

    `stored` is the core's. The new mode comes first in the core and the table.
    """

    core: Tiled
    table: Tiled
    group: tuple[int, ...]
    others: tuple[int, ...]

    @classmethod
    def of(cls, coo: Coo, group: tuple[int, ...], rank: int) -> Self:
        """Lays out entries in any order, and adds up their repeats."""
        others = tuple(mode for mode in range(len(coo.shape)) if mode not in group)
        (indices, values, shape), steps = coo, sorting.steps_of(coo.shape, group)
        dtype, device = index_dtype(max(coo.nnz, *shape)), indices.device

        core_indices = empty(1 + len(others), coo.nnz, dtype=dtype, device=device)
        keys = kernels_for(device).number_distinct(indices, steps, core_indices[0])
        for row, mode in zip(core_indices[1:], others, strict=True):
            row.copy_(indices[mode])
        count = len(keys)
        core = Tiled.of(Coo(core_indices, values, (count, *(shape[m] for m in others))), rank)

        coordinates = (keys // steps[mode] % shape[mode] for mode in group)
        table_indices = torch.stack([torch.arange(count, device=device), *coordinates])
        table_shape = (count, *(shape[m] for m in group))
        table = Tiled.of(Coo(table_indices, values.new_ones(count), table_shape), rank)
        return cls(core.stored, core, table, group, others)

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        run_passes(self.bind([*others[:mode], out, *others[mode:]])(mode, out))

    def bind(self, matrices: Sequence[Tensor]) -> Planner:
        return FoldedPlanner(self, matrices)

    def coordinates(self, positions: Tensor | None = None) -> Tensor:
        core, table = self.core.coordinates(positions), self.table.stored.indices
        table = sorting.take_columns(table[1:], sorting.argsort(table[0], table.shape[1]))
        order = len(self.group) + len(self.others)
        result = new_empty(core, order, core.shape[1])
        for mode, row in zip(self.group, table, strict=True):
            sorting.take(row.to(result.dtype), core[0], result[mode])
        for mode, row in zip(self.others, core[1:], strict=True):
            result[mode] = row
        return result

    def map_values(self, function: ValueMap) -> Self:
        core = self.core.map_values(function)
        table = self.table.map_values(lambda ones: ones.to(core.stored.values.dtype))
        return dataclasses.replace(self, stored=core.stored, core=core, table=table)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*self.core.tensors(), *self.table.tensors())


class FoldedPlanner(PhasedPlanner):
    """Plans MTTKRPs on some factors, and keeps the rows between the core and the table.

    Its phase is the modes that those rows serve.
    """

    def __init__(self, layout: Folded, matrices: Sequence[Tensor]) -> None:
        between = new_empty(layout.stored.values, layout.table.stored.nnz, matrices[0].shape[1])
        self._between = between
        self._group = layout.group
        self._others = layout.others
        self._core = layout.core.bind([between, *(matrices[m] for m in layout.others)])
        self._table = layout.table.bind([between, *(matrices[m] for m in layout.group)])

    def __call__(self, mode: int, out: Tensor) -> list[Pass]:
        if mode in self._group:
            side, first, second = self._group, self._core, self._table
        else:
            side, first, second = self._others, self._table, self._core
        before = () if self.phase == side else first(0, self._between)
        self.phase = side
        return [*before, *second(side.index(mode) + 1, out)]
