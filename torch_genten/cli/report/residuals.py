"""Finds the entries and slices that a model explains worst."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...results import CPModel
from ...support.arithmetic import as_divisor, gram_product, largest_magnitude
from ...tensors.coo import Coo, without
from ...tensors.disk.tensor import DiskTensor

_ENTRIES_AT_ONCE = 1 << 20
# Of the cells that are not stored, about so many at each component's peak are looked at.
_CELLS_OF_A_PEAK = 2000
# For each loss, the model value that suits a datum best, as a multiple of it. The Bernoulli losses
# fall to 0 instead.
_BEST_MULTIPLE = {"gaussian": 1.0, "poisson": 1.0, "gamma": 1.0, "rayleigh": math.pi**0.5 / 2}


class Entry(NamedTuple):
    cell: list[int]
    value: float
    modelled: float


class Slice(NamedTuple):
    """A row of a mode, with its shares of all the error and of all the data."""

    row: int
    error_share: float
    data_share: float


class Residuals:
    """Measures a model against the tensor that it was fitted to, on the CPU.

    An entry's error is its loss above the least that it could have. For least squares that is the
    squared difference, and for Poisson half the deviance.

    Attributes:
        zeros_left_out: whether there are unstored zeros that the slices' errors cannot include.
    """

    def __init__(
        self, model: CPModel, x: Coo | DiskTensor | Tensor, offset: list[Tensor] | None = None
    ) -> None:
        """Where the model was fitted to `x` plus an `offset`, this takes that from the model."""
        self._x, self._loss = x, model._objective.loss
        unstored_are_zeros = model._objective.unstored == "zero"
        self._zeros = unstored_are_zeros and not isinstance(x, Tensor)
        self._observed_only = not unstored_are_zeros
        self._sums_zeros = self._zeros and self._loss.name in ("gaussian", "poisson")
        self.zeros_left_out = self._zeros and not self._sums_zeros
        weights, *self._factors = (t.cpu().double() for t in (model.weights, *model.factors))
        if offset:
            weights = torch.cat([weights, -weights.new_ones(1)])
            for mode, (factor, column) in enumerate(zip(self._factors, offset, strict=True)):
                forecast_rows = len(factor) - len(column)
                column = torch.nn.functional.pad(column, (0, 0, 0, forecast_rows))
                self._factors[mode] = torch.cat([factor, column], 1)
        for mode, rows in model._gaps.items():  # the cells of these slices are not zeros
            self._factors[mode] = self._factors[mode].index_fill(0, torch.tensor(rows), 0)
        # Least squares takes values whose squares would overflow.
        self._scale = (largest_magnitude(weights) if self._loss.name == "gaussian" else 0) or 1.0
        self._weights = weights / self._scale

    def measure(self, count: int) -> tuple[list[Entry], list[list[Slice]]]:
        """Returns the `count` worst entries, and the `count` worst slices of each mode.

        Slices are ranked by how far their share of the error exceeds their share of the data.
        """
        errors = [self._error_of_zeros(mode) for mode in range(len(self._factors))]
        sizes = [torch.zeros_like(error) for error in errors]
        peaks = self._peak_cells()
        unstored, worst = torch.ones(peaks.shape[1], dtype=torch.bool), []
        for indices, values in self._parts():
            modelled = self._model_at(indices)
            error = self._error(values, modelled)
            worst += self._worst(indices, values, modelled, count)
            if self._sums_zeros:  # this cell was counted as a zero
                error = error - self._error(torch.zeros_like(values), modelled)
            for rows, by_error, by_size in zip(indices, errors, sizes, strict=True):
                by_error.index_add_(0, rows, error)
                by_size.index_add_(0, rows, self._size(values))
            if self._zeros:
                unstored &= ~torch.isin(_hashed(peaks), _hashed(indices))
        zeros = peaks[:, unstored]
        modelled = self._model_at(zeros)
        worst += self._worst(zeros, torch.zeros_like(modelled), modelled, count)
        entries = [entry for _, entry in sorted(worst, reverse=True)[:count]]
        return entries, [_worst_slices(*pair, count) for pair in zip(errors, sizes, strict=True)]

    def _parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        x = self._x
        if not isinstance(x, DiskTensor):
            yield from self._parts_of(x)
            return
        for batch in x.batches():
            yield from self._parts_of(Coo(*batch, x.shape))

    def _parts_of(self, x: Coo | Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        values = x.values if isinstance(x, Coo) else x.flatten()
        for start in range(0, len(values), _ENTRIES_AT_ONCE):
            part = values[start : start + _ENTRIES_AT_ONCE].cpu().double() / self._scale
            if isinstance(x, Coo):
                indices = x.indices[:, start : start + len(part)].cpu().long()
            else:
                indices = torch.stack(torch.unravel_index(start + torch.arange(len(part)), x.shape))
            known = ~part.isnan()
            yield indices[:, known], part[known]

    def _model_at(self, indices: Tensor) -> Tensor:
        return torch.ops.genten.cp_values(indices, self._factors, self._weights)

    def _error(self, values: Tensor, modelled: Tensor) -> Tensor:
        loss = self._loss.value(values, modelled)
        if self._loss.name in _BEST_MULTIPLE:
            loss = loss - self._loss.value(values, _BEST_MULTIPLE[self._loss.name] * values)
        return loss

    def _size(self, values: Tensor) -> Tensor:
        """Says how much of the data each entry is."""
        if self._observed_only or self._loss.name not in ("gaussian", "poisson"):
            return torch.ones_like(values)
        return values.square() if self._loss.name == "gaussian" else values

    def _error_of_zeros(self, mode: int) -> Tensor:
        """Returns the error that each slice would have if all its cells were zeros."""
        rows = self._factors[mode] * self._weights
        others = without(self._factors, mode)
        if not self._sums_zeros:
            return rows.new_zeros(len(rows))
        if self._loss.name == "poisson":
            return rows @ torch.stack([factor.sum(0) for factor in others]).prod(0)
        return (rows @ gram_product(others) * rows).sum(1)

    def _peak_cells(self) -> Tensor:
        """Lists the cells in which the components are largest, where a zero would surprise most."""
        order = len(self._factors)
        if not self._zeros:
            return torch.empty(order, 0, dtype=torch.int64)
        peaks = []
        for r in range(len(self._weights)):
            cells, sizes = torch.empty(0, 1, dtype=torch.int64), self._weights.new_ones(1)
            for factor in self._factors:  # the largest products grow from the largest so far
                entries, rows = factor[:, r].abs().topk(min(len(factor), _CELLS_OF_A_PEAK // 10))
                products = torch.outer(sizes, entries).flatten()
                sizes, kept = products.topk(min(len(products), _CELLS_OF_A_PEAK))
                cells = torch.cat([cells[:, kept // len(rows)], rows[None, kept % len(rows)]])
            peaks.append(cells)
        return torch.cat(peaks, 1).unique(dim=1)

    def _worst(
        self, indices: Tensor, values: Tensor, modelled: Tensor, count: int
    ) -> list[tuple[float, Entry]]:
        errors, at = self._error(values, modelled).topk(min(count, len(values)))
        columns = indices.T[at], values[at] * self._scale, modelled[at] * self._scale
        entries = map(Entry, *(column.tolist() for column in columns))
        return list(zip(errors.tolist(), entries, strict=True))


def _hashed(indices: Tensor) -> Tensor:
    """Gives each cell a number. A linear index could overflow, so these may too."""
    generator = torch.Generator().manual_seed(0)
    multipliers = torch.randint(2**62, (len(indices), 1), generator=generator) * 2 + 1
    return (indices * multipliers).sum(0)


def _worst_slices(errors: Tensor, sizes: Tensor, count: int) -> list[Slice]:
    errors, sizes = (t.clamp(min=0) / as_divisor(t.clamp(min=0).sum()) for t in (errors, sizes))
    excess, rows = (errors - sizes).topk(min(count, len(errors)))
    return [Slice(row, float(errors[row]), float(sizes[row])) for row in rows[excess > 0].tolist()]
