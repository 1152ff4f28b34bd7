"""The few numbers by which a slice is compared with those before it, and what is behind them.

A slice has these measures, in this order:

- Its volume: the number of its events under the Poisson loss, and else its norm.
- Its error, as `CPModel.residuals` gives it.
- For each other mode, the surprise in the totals of that mode's labels. A burst at one label, or
  a shifted clock, shows there even if the slice is too sparse for its cells to show it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.arithmetic import as_divisor, largest_magnitude
from ..tensors.coo import Coo, cells_of, coalesce, without
from .comparison import Comparison, column_sum_product
from .residuals import slice_errors

VOLUME, ERROR, FIRST_LABEL = range(3)
# A label without an entry can only surprise if much was expected of it. So only this many of the
# heaviest labels, and those with an entry, are looked at.
_HEAVY_LABELS = 256


class Parts(NamedTuple):
    """Some labels or cells of the slices.

    Attributes:
        slices: the slice that each lies in.
        rows: its row in the labels' mode, or for cells (n, order) coordinates.
        surprises: how far each observed total is from the expected one.
    """

    slices: Tensor
    rows: Tensor
    observed: Tensor
    expected: Tensor
    surprises: Tensor


def measure_slices(comparison: Comparison, x: Coo, mode: int) -> tuple[Tensor, dict[int, Parts]]:
    """Returns a row of measures for each slice, and by mode the totals of the labels.

    `x` holds the entries of `comparison`, in float64 on the CPU.
    """
    sums = comparison.slice_sums([mode])[mode]
    counts_events = comparison.objective.loss.name == "poisson"
    volumes = sums.data if counts_events else comparison.scale * sums.data_squares.sqrt()
    totals = {m: _label_totals(comparison, x, mode, m) for m in without(range(len(x.shape)), mode)}
    norms = (_fourth_power_norms(each, len(volumes)) for each in totals.values())
    return torch.stack([volumes, slice_errors(sums, comparison), *norms], 1), totals


def _fourth_power_norms(parts: Parts, slices: int) -> Tensor:
    """This norm sees one great surprise nearly as the maximum does, and several more clearly."""
    peak = largest_magnitude(parts.surprises) or 1.0
    powers = (parts.surprises / peak) ** 4
    return peak * powers.new_zeros(slices).index_add_(0, parts.slices, powers) ** 0.25


def _label_totals(comparison: Comparison, x: Coo, mode: int, other: int) -> Parts:
    factors = comparison.factors
    summed = [factor for m, factor in enumerate(factors) if m not in (mode, other)]
    rows = factors[mode] * comparison.scale * (column_sum_product(summed) if summed else 1)
    sizes = factors[other].abs() @ rows.abs().sum(0)
    heavy = sizes.topk(min(_HEAVY_LABELS, len(sizes))).indices
    pairs = _totals_by_pair(x, mode, other, heavy)
    expected = pairs.model_values([rows, factors[other]])
    slices, labels = pairs.indices
    if comparison.objective.loss.name == "poisson":
        surprises = count_surprises(pairs.values, expected)
    else:
        # The noise may be alike for all labels or grow with their size, so this lies in between.
        totals = expected.new_zeros(len(rows)).index_add_(0, slices, expected.abs())
        relative_sizes = expected.abs() / as_divisor(totals)[slices] * len(heavy)
        surprises = (pairs.values - expected).abs() / (1 + relative_sizes).sqrt()
    return Parts(slices, labels, pairs.values, expected, surprises)


def _totals_by_pair(x: Coo, mode: int, other: int, heavy: Tensor) -> Coo:
    """Sums the entries over all other modes. The `heavy` labels get a total even if it is 0."""
    shape = x.shape[mode], x.shape[other]
    slices, labels = x.indices[mode].long(), x.indices[other].long()
    if math.prod(shape) <= x.nnz:  # a table of all pairs is then no larger, and spares a sort
        totals = (slices * shape[1] + labels).bincount(x.values, math.prod(shape)).view(shape)
        return cells_of(totals, (totals != 0).index_fill_(1, heavy, True)).with_long_indices()
    with_heavy = torch.cartesian_prod(torch.arange(shape[0], device="cpu"), heavy).T
    indices = torch.cat([torch.stack([slices, labels]), with_heavy], 1)
    return coalesce(
        Coo(indices, torch.nn.functional.pad(x.values, (0, with_heavy.shape[1])), shape)
    )


def count_surprises(observed: Tensor, expected: Tensor) -> Tensor:
    """Returns the sizes of Freeman and Tukey's residuals.

    Under chance they have a standard deviation of about 1. Unlike the deviance, they make little
    of a single event at a label that the model has never seen.
    """
    return (observed.sqrt() + (observed + 1).sqrt() - (4 * expected + 1).sqrt()).abs()


def cell_totals(comparison: Comparison, x: Coo, mode: int) -> Parts:
    expected = comparison.model_at(x.indices) * comparison.scale
    if comparison.objective.loss.name == "poisson":
        surprises = count_surprises(x.values, expected)
    else:
        surprises = (x.values - expected).abs()
    return Parts(x.indices[mode].long(), x.indices.T, x.values, expected, surprises)


def worst_of_each_slice(parts: Parts, count: int) -> Parts:
    """Keeps the `count` most surprising parts of each slice, the worst first."""
    order = parts.surprises.argsort(descending=True, stable=True)
    order = order[parts.slices[order].argsort(stable=True)]
    slices = parts.slices[order]
    places = torch.arange(len(order), device="cpu") - torch.searchsorted(slices, slices)
    kept = order[(places < count) & (parts.surprises[order] > 0)]
    return Parts(*(column[kept] for column in parts))
