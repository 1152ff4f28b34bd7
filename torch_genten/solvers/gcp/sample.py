"""A loss over all cells, and its gradient, from a list of weighted entries in two strata.

One stratum is all the cells, each treated as a zero. The other is the stored entries, each with the
difference between its loss and that of a zero. So no draw is ever rejected, and no cell needs a
linear index. Kolda and Hong (2020) call this semi-stratified sampling.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...objective.losses import Loss, LossFunction
from ...tensors.coo import Coo
from ...tensors.entries import with_padding


@dataclass(frozen=True)
class Sample:
    """Sampled entries, each with a weight that says how many of the tensor's it stands for.

    Attributes:
        entries: the sampled stored entries, followed by the sampled cells.
        stored: the number of sampled stored entries.
        stored_weight: the sampling weight that all of those have.
        cell_weights: the sampling weight of each cell, or one number for all. None if unstored
            cells do not count.
        has_unknown: whether a stored value may be NaN, which stands for a cell that is kept out.
        less_the_sum: whether to leave out the sum of the model over all cells, which the caller
            adds exactly. That pays where a zero's loss is nearly the model's value.
        only_zeros: whether the sampled cells stand for the true zeros alone. A stored entry then
            counts with its own loss, and not with the difference from a zero's.
        entry_weights: the weights that the user gave the stored entries, or None.
    """

    entries: Coo
    stored: int
    stored_weight: float
    cell_weights: Tensor | float | None = None
    has_unknown: bool = False
    less_the_sum: bool = False
    only_zeros: bool = False
    entry_weights: Tensor | None = None

    def model_values(self, factors: Sequence[Tensor]) -> Tensor:
        """Evaluates a model, whose factors come from `padded_matrix`, at the entries."""
        return in_widest_dtype(self.entries.model_values(list(map(with_padding, factors))))

    def loss(self, loss: Loss, model: Tensor) -> Tensor:
        """Estimates the whole loss from the model's values."""
        return sum(part.sum() for part in self._terms(loss.value, model, model))  # type: ignore[return-value]

    def slopes(self, loss: Loss, model: Tensor) -> Tensor:
        """Returns the derivative of that estimate by each of the model's values."""
        parts = list(self._terms(loss.slope, model, model.new_ones(()).expand_as(model)))
        return torch.cat(parts).to(self.entries.dtype)

    def gradient(self, slopes: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Turns the derivatives from `slopes` into the gradient with respect to one factor."""
        padded = self.entries.mttkrp(slopes, list(map(with_padding, factors)), mode)
        return padded[:, : factors[mode].shape[1]]

    def _terms(self, function: LossFunction, model: Tensor, summed: Tensor) -> Iterator[Tensor]:
        """Yields each stratum's weighted terms of `function`, which is a loss or its slope.

        `summed` is what `less_the_sum` takes from each term: the model's value for a loss, and 1
        for a slope.
        """
        values = in_widest_dtype(self.entries.values[: self.stored])
        at_stored = model[: self.stored]
        if self.has_unknown:
            terms = torch.where(values.isnan(), 0, function(values.nan_to_num(), at_stored))
        else:
            terms = function(values, at_stored)
        terms = terms if self.entry_weights is None else terms * self.entry_weights
        if self.cell_weights is None:
            yield terms * self.stored_weight
            return
        as_zeros = function(torch.zeros_like(model), model)
        if not self.only_zeros:
            terms = terms - as_zeros[: self.stored]
        elif self.less_the_sum:
            terms = terms - summed[: self.stored]
        yield terms * self.stored_weight
        cells = as_zeros[self.stored :]
        yield (cells - summed[self.stored :] if self.less_the_sum else cells) * self.cell_weights


def every_cell(stored: Coo, unknown: Coo | None, unstored: float = 0.0) -> Coo:
    """Lists a small tensor's cells, but for the unknown ones. Those not stored get `unstored`."""
    values = stored.values.new_full(stored.shape, unstored).index_put_(
        _rows(stored.indices), stored.values
    )
    if unknown is not None:
        values.index_put_(_rows(unknown.indices), values.new_full((), math.nan))
    known = ~values.isnan()
    return Coo(known.nonzero().T, values[known], stored.shape).compact_copy()


def _rows(indices: Iterable[Tensor]) -> tuple[Tensor, ...]:
    return tuple(row.long() for row in indices)
