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
from ...support.memory import index_dtype
from ..base import BoundMttkrp, ValueMap
from ..coo import Coo
from .base import Layout
from .numbering import number_keys
from .tiled import Tiled

# A table entry costs more than a nonzero: it has a row of its own to write and to read.
_TABLE_COST = 2.0
# A smaller saving does not repay the numbering.
_MAX_COST_SHARE = 0.8


def choose_group(coo: Coo) -> tuple[int, ...]:
    """Finds the cyclically consecutive modes whose folding saves most, or none."""
    order, nnz = len(coo.shape), coo.nnz

    def rows_touched(size: int, distinct: float) -> float:
        """Counts them for a sweep: at order d, each nonzero touches d rows, d times."""
        return (order - size + 1) ** 2 * nnz + _TABLE_COST * (size + 1) ** 2 * distinct

    best: tuple[int, ...] = ()
    best_cost = _MAX_COST_SHARE * order**2 * nnz
    for first in range(order):
        distinct = 0.0
        for size in range(2, order):
            group = tuple((first + k) % order for k in range(size))
            cells = math.prod(coo.shape[mode] for mode in group)
            if cells >= sorting.KEY_LIMIT:
                break
            # A larger group has at least as many different coordinates as its start.
            if rows_touched(size, distinct) >= best_cost:
                continue
            if cells * 16 <= nnz:
                estimate = float(cells)
            else:
                steps = sorting.steps_of(coo.shape, group)
                estimate = distinct = kernels_for(coo.values.device).count_distinct(
                    coo.indices, steps
                )
            if rows_touched(size, estimate) < best_cost:
                best, best_cost = group, rows_touched(size, estimate)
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
        indices, values, shape = coo
        others = tuple(mode for mode in range(len(shape)) if mode not in group)
        dtype, device = index_dtype(max(coo.nnz, *shape)), indices.device

        core_indices = empty(len(others) + 1, coo.nnz, dtype=dtype, device=device)
        keys = number_keys(*sorting.linearize(indices, shape, group), out=core_indices[0])
        for row, mode in zip(core_indices[1:], others, strict=True):
            row.copy_(indices[mode])
        core = Tiled.of(Coo(core_indices, values, (len(keys), *(shape[m] for m in others))), rank)

        steps = sorting.steps_of(shape, group)
        numbers = torch.arange(len(keys), device=device)
        table_indices = torch.stack([numbers, *(keys // steps[m] % shape[m] for m in group)])
        table_shape = (len(keys), *(shape[m] for m in group))
        table = Tiled.of(Coo(table_indices, values.new_ones(len(keys)), table_shape), rank)
        return cls(core.stored, core, table, group, others)

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        self.bind([*others[:mode], out, *others[mode:]])(mode, out)

    def bind(self, matrices: Sequence[Tensor]) -> BoundMttkrp:
        between = new_empty(self.stored.values, self.table.stored.nnz, matrices[0].shape[1])
        core = self.core.bind([between, *(matrices[m] for m in self.others)])
        table = self.table.bind([between, *(matrices[m] for m in self.group)])
        ready_for: tuple[int, ...] = ()

        def mttkrp(mode: int, out: Tensor) -> None:
            nonlocal ready_for
            side, first, second = (
                (self.group, core, table) if mode in self.group else (self.others, table, core)
            )
            if ready_for != side:
                first(0, between)
                ready_for = side
            second(side.index(mode) + 1, out)

        return mttkrp

    def coordinates(self) -> Tensor:
        core, table = self.stored.indices, self.table.stored.indices
        table = sorting.take_columns(table[1:], sorting.argsort(table[0], table.shape[1]))
        result = core.new_empty(len(self.group) + len(self.others), self.stored.nnz)
        result[list(self.group)] = sorting.take_columns(table, core[0]).to(result.dtype)
        result[list(self.others)] = core[1:]
        return result

    def map_values(self, function: ValueMap) -> Self:
        core = self.core.map_values(function)
        table = self.table.map_values(lambda ones: ones.to(core.stored.values.dtype))
        return dataclasses.replace(self, stored=core.stored, core=core, table=table)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*self.core.tensors(), *self.table.tensors())
