"""Leaves the rows that no entry has ever had out of an update, so that they cost it little."""

import torch
from torch import Tensor

from ...results import CPModel
from ...tensors.coo import Coo

# A mode is cut down only if at most this share of its rows are in use.
_MOST_USED = 0.5


class UsedRows:
    """The rows that the old model or the new entries have, in modes where those are few.

    Attributes:
        rows: for each of those modes, their numbers.
    """

    def __init__(self, model: CPModel, x: Coo, mode: int) -> None:
        self._shape = x.shape
        self._counts_events = model._counts_events
        self.rows: dict[int, Tensor] = {}
        for m in set(model._objective.free_modes) - {mode, *model._objective.whole_modes}:
            used = x.observed_rows(m)
            used[: model._shape[m]] |= self._has_had_entries(model.factors[m])
            if int(used.count_nonzero()) <= _MOST_USED * len(used):
                # A factor without rows is not allowed, so the old model keeps its first.
                used[0] = True
                self.rows[m] = used.nonzero().squeeze(1)

    def _least_share(self, factor: Tensor) -> float:
        """Returns the relative size of an empty slice's row, which under Poisson is not quite 0."""
        return torch.finfo(factor.dtype).eps if self._counts_events else 0.0

    def _has_had_entries(self, factor: Tensor) -> Tensor:
        if not self._counts_events:
            return factor.any(1)
        return (factor > 2 * self._least_share(factor) * factor.amax(0)).any(1)

    def of_model(self, model: CPModel) -> CPModel:
        factors = list(model.factors)
        for m, rows in self.rows.items():
            factors[m] = factors[m][rows[rows < len(factors[m])]]
        return model._with(model.weights, *factors)

    def of_entries(self, x: Coo) -> Coo:
        indices, shape = x.indices.clone(), list(x.shape)
        for m, rows in self.rows.items():
            indices[m] = torch.searchsorted(rows, indices[m].contiguous())
            shape[m] = len(rows)
        return Coo(indices, x.values, tuple(shape))

    def with_all_rows(self, factors: list[Tensor]) -> list[Tensor]:
        whole = list(factors)
        for m, rows in self.rows.items():
            empty_row = self._least_share(factors[m]) * factors[m].mean(0)
            whole[m] = empty_row.repeat(self._shape[m], 1).index_copy_(0, rows, factors[m])
        return whole
