"""A model beside some data: its value at each entry, and sums over each slice."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..objective import Objective
from ..results import CPModel
from ..support.arithmetic import gram_product, largest_magnitude
from ..tensors.coo import without
from .given_data import Source, entries_of


class SliceSums(NamedTuple):
    """Sums over the known cells of each slice of one mode. Each is a vector.

    Attributes:
        errors: of the squared differences under least squares and the Poisson loss, and else of
            the loss's `excess`.
        entries: the number of stored entries.
        data, data_squares: of the data, and of their squares.
        model, model_squares: of the model's values, and of their squares.
    """

    errors: Tensor
    entries: Tensor
    data: Tensor
    data_squares: Tensor
    model: Tensor
    model_squares: Tensor


class Comparison:
    """Works on the CPU in float64, and never lists the zeros of a sparse tensor.

    Attributes:
        factors: the model's, with its weights in the first.
        scale: the data and the model have been divided by this, so that no square overflows.
        has_zeros: whether there are zeros beside the entries that `parts` yields.
        sums_zeros: whether the errors include those, which takes a loss that has a formula.
    """

    def __init__(
        self, objective: Objective, weights: Tensor, factors: Sequence[Tensor], source: Source
    ) -> None:
        self.objective = objective
        self._source = source
        self._in_squares = objective.loss.name in ("gaussian", "poisson")
        self.has_zeros = objective.unstored == "zero" and not isinstance(source, Tensor)
        self.sums_zeros = self.has_zeros and self._in_squares
        weights, *self.factors = (
            tensor.detach().cpu().double().contiguous() for tensor in (weights, *factors)
        )
        self.scale = (largest_magnitude(weights) if objective.loss.name == "gaussian" else 0) or 1.0
        self.factors[0] = self.factors[0] * (weights / self.scale)

    def model_at(self, indices: Tensor) -> Tensor:
        return torch.ops.genten.cp_values(indices, self.factors)

    def parts(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yields some entries' indices, their values, and the model's values."""
        for indices, values in entries_of(self._source):
            yield indices, values / self.scale, self.model_at(indices)

    def slice_sums(self, modes: Iterable[int]) -> dict[int, SliceSums]:
        """Takes one pass over the entries for all these modes."""
        count = len(SliceSums._fields)
        sums = {mode: self.factors[0].new_zeros(count, len(self.factors[mode])) for mode in modes}
        for indices, values, modelled in self.parts():
            if self._in_squares:
                errors = (values - modelled).square()
            else:
                errors = self.objective.loss.excess(values, modelled)
            ones = torch.ones_like(values)
            terms = errors, ones, values, values.square(), modelled, modelled.square()
            for mode, totals in sums.items():
                for total, term in zip(totals, terms, strict=True):
                    total.index_add_(0, indices[mode], term)
        return {mode: self._with_zeros(SliceSums(*totals), mode) for mode, totals in sums.items()}

    def _with_zeros(self, at_entries: SliceSums, mode: int) -> SliceSums:
        if not self.sums_zeros:
            return at_entries
        rows = self.factors[mode]
        others = without(self.factors, mode)
        squares = (rows @ gram_product(others) * rows).sum(1)
        return at_entries._replace(
            errors=at_entries.errors + (squares - at_entries.model_squares).clamp(min=0),
            model=rows @ column_sum_product(others),
            model_squares=squares,
        )


def column_sum_product(factors: Iterable[Tensor]) -> Tensor:
    """Returns each component's sum over all the cells of these factors' modes."""
    return torch.stack([factor.sum(0) for factor in factors]).prod(0)


def unknown_slices(listed: dict[int, Tensor], source: Source) -> dict[int, Tensor]:
    """Keeps, of some modes' flagged slices, those in which the data have nothing but zeros."""
    unknown = {mode: flags.clone() for mode, flags in listed.items()}
    for indices, values in entries_of(source) if unknown else ():
        for mode, flags in unknown.items():
            flags[indices[mode][values != 0]] = False
    return unknown


def gap_flags(model: CPModel) -> dict[int, Tensor]:
    """Flags the slices of which nothing was known when the model was fitted."""
    flags = {m: torch.zeros(model._shape[m], dtype=torch.bool, device="cpu") for m in model._gaps}
    for mode, rows in model._gaps.items():
        flags[mode][rows] = True
    return flags


def compare_with_own_data(
    model: CPModel, source: Source, offset: list[Tensor] | None = None
) -> Comparison:
    """Where the model was fitted to `source` plus an `offset`, this takes that from the model."""
    weights, *factors = (t.detach().cpu().double() for t in (model.weights, *model.factors))
    factors = [factor[:length] for factor, length in zip(factors, source.shape, strict=True)]
    if offset:
        weights = torch.cat([weights, -weights.new_ones(1)])
        factors = [torch.cat(pair, 1) for pair in zip(factors, offset, strict=True)]
    for mode, flags in gap_flags(model).items():  # the cells of these slices are not zeros
        factors[mode] = factors[mode].masked_fill(flags[: source.shape[mode], None], 0)
    return Comparison(model._objective, weights, factors, source)
