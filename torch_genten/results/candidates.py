"""Finds the rows of one mode at which a model is largest, given the other modes' rows."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..support import checks

# Scores are held for at most so many candidates at once, or for one index's.
_SCORES_AT_ONCE = 1 << 24


def best_candidates(
    weights: Tensor, factors: list[Tensor], indices: Tensor, mode: int, k: int
) -> Any:
    """Takes `indices` of shape (order, *), and returns what `topk` does, of shape (*, k)."""
    order, length = len(factors), len(factors[mode])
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
    found = []
    for part in queries.split(max(_SCORES_AT_ONCE // length, 1), dim=1):
        products = weights.expand(part.shape[1], -1)
        for other in range(order):
            if other != mode:
                products = products * factors[other][part[other]]
        found.append((products @ factors[mode].T).topk(k))
    shape = (*indices.shape[1:], k)
    values, rows = (torch.cat(parts).view(shape) for parts in zip(*found, strict=True))
    return torch.return_types.topk((values, rows))
