"""Finds the rows of one mode at which a model is largest, given the other modes' rows."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..support import checks
from ..tensors.coo import without

# Scores are held for at most so many candidates at once, or for one index's.
_SCORES_AT_ONCE = 1 << 22


# Takes scores, and for each mode the rows to which they belong. Returns them on another scale.
Rescale = Callable[[Tensor, Sequence[Tensor]], Tensor]


def best_candidates(
    weights: Tensor,
    factors: list[Tensor],
    indices: Tensor,
    mode: int,
    k: int,
    excluded: Iterable[Tensor],
    rescale: Rescale | None,
) -> Any:
    """Takes `indices` of shape (order, *), and returns what `topk` does, of shape (*, k).

    `excluded` has batches of (order, n) cells that are no candidates.
    """
    order = len(factors)
    length = len(factors[mode])
    if indices.shape[:1] != (order,):
        raise ValueError(
            f"indices has shape {tuple(indices.shape)}, but it needs a row for each mode: "
            f"({order}, n). That of mode {mode} is ignored"
        )
    checks.check_index_dtype("indices", indices)
    k = min(checks.check_integer("k", k, 1), length)
    queries = indices.reshape(order, -1).clone(memory_format=torch.contiguous_format)
    queries[mode] = 0
    check_bounds(queries, [len(factor) for factor in factors])
    exclusions = _Exclusions(queries, mode, excluded)
    found = []
    for numbers in torch.arange(queries.shape[1], device=queries.device).split(
        max(_SCORES_AT_ONCE // length, 1)
    ):
        part = queries[:, numbers]
        products = weights.expand(len(numbers), -1)
        for other in without(range(order), mode):
            products = products * factors[other][part[other]]
        scores = products @ factors[mode].T
        if rescale:
            rows = list(part[:, :, None])
            rows[mode] = torch.arange(length, device=part.device)
            scores = rescale(scores, rows).clone()  # autograd may need the result as it is
        exclusions.strike_out(scores, numbers)
        found.append(scores.topk(k))
    shape = (*indices.shape[1:], k)
    values, places = (torch.cat(parts).view(shape) for parts in zip(*found, strict=True))
    return torch.return_types.topk((values, places.masked_fill(values == -math.inf, -1)))


class _Exclusions:
    """For each query, the candidates to leave out. They lie in one list, sorted by their fiber."""

    def __init__(self, queries: Tensor, mode: int, excluded: Iterable[Tensor]) -> None:
        others = without(range(len(queries)), mode)
        parts = []
        for batch in excluded:
            cells = batch.to(queries.device)
            for other in others:  # most cells of a large tensor concern none of a few queries
                cells = cells[:, torch.isin(cells[other], queries[other])]
            parts.append(cells)
        self._is_empty = not parts
        if self._is_empty:
            return
        count = queries.shape[1]
        both = torch.cat([queries.long(), *parts], 1)
        fibers = _number_columns(both[others])
        sorted_fibers, order = fibers[count:].sort()
        self._candidates = both[mode, count:][order]
        self._firsts = torch.searchsorted(sorted_fibers, fibers[:count])
        self._counts = torch.searchsorted(sorted_fibers, fibers[:count], right=True) - self._firsts

    def strike_out(self, scores: Tensor, numbers: Tensor) -> None:
        """Takes a row of scores for each of the queries that have these numbers."""
        if self._is_empty:
            return
        counts = self._counts[numbers]
        rows = torch.repeat_interleave(counts)
        shifts = self._firsts[numbers] - (counts.cumsum(0) - counts)
        positions = shifts[rows] + torch.arange(len(rows), device=rows.device)
        scores[rows, self._candidates[positions]] = -math.inf


def _number_columns(cells: Tensor) -> Tensor:
    """Gives equal columns equal numbers. It goes mode by mode, as a linear index may overflow."""
    numbers = cells[0]
    for rows in cells[1:]:
        distinct, ranks = rows.unique(return_inverse=True)
        numbers = numbers.unique(return_inverse=True)[1] * len(distinct) + ranks
    return numbers
