"""Finds the cells that a model explains worst, zeros among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .comparison import Comparison

# Of the cells that are not stored, about so many at each component's peak are looked at.
_CELLS_OF_A_PEAK = 2000


class Entry(NamedTuple):
    cell: list[int]
    value: float
    modelled: float


def worst_entries(comparison: Comparison, count: int) -> list[Entry]:
    """Returns the `count` cells whose loss is furthest above the least that it could be."""

    def worst_of(indices: Tensor, values: Tensor, modelled: Tensor) -> list[tuple[float, Entry]]:
        errors, at = comparison.objective.loss.excess(values, modelled).topk(
            min(count, len(values))
        )
        columns = indices.T[at], values[at] * comparison.scale, modelled[at] * comparison.scale
        entries = map(Entry, *(column.tolist() for column in columns))
        return list(zip(errors.tolist(), entries, strict=True))

    worst = []
    zeros = _peak_cells(comparison.factors) if comparison.has_zeros else None
    for indices, values, modelled in comparison.parts():
        worst += worst_of(indices, values, modelled)
        if zeros is not None:
            zeros = zeros[:, ~torch.isin(hashed_cells(zeros), hashed_cells(indices))]
    if zeros is not None:
        modelled = comparison.model_at(zeros)
        worst += worst_of(zeros, torch.zeros_like(modelled), modelled)
    return [entry for _, entry in sorted(worst, reverse=True)[:count]]


def _peak_cells(factors: list[Tensor]) -> Tensor:
    """Lists the cells in which the components are largest, where a zero would surprise most."""
    peaks = []
    for r in range(factors[0].shape[1]):
        cells = torch.empty(0, 1, dtype=torch.int64, device="cpu")
        sizes = factors[0].new_ones(1)
        for factor in factors:  # the largest products grow from the largest so far
            entries, rows = factor[:, r].abs().topk(min(len(factor), _CELLS_OF_A_PEAK // 10))
            products = torch.outer(sizes, entries).flatten()
            sizes, kept = products.topk(min(len(products), _CELLS_OF_A_PEAK))
            cells = torch.cat([cells[:, kept // len(rows)], rows[None, kept % len(rows)]])
        peaks.append(cells)
    return torch.cat(peaks, 1).unique(dim=1)


def hashed_cells(indices: Tensor) -> Tensor:
    """Gives each cell a number. A linear index could overflow, so these may too."""
    generator = torch.Generator().manual_seed(0)
    multipliers = torch.randint(2**62, (len(indices), 1), generator=generator, device="cpu")
    return (indices * (2 * multipliers + 1)).sum(0)
