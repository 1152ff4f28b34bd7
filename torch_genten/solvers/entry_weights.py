"""Takes in the option `entry_weights`, and sorts the weights with their entries."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..support import checks
from ..support.arithmetic import as_divisor
from ..support.interfaces import Array
from ..tensors import PreparedTensor
from ..tensors.arrays import convert_array
from ..tensors.coo import Coo, cells_of, checked_coo, coalesce, sort_cells
from ..tensors.dense import DenseTensor
from .data import Input, check_summed_repeats

# What `entry_weights` may be: a tensor or array of any library, or a list, which may be nested.
Weights = Tensor | Array | Sequence[float] | Sequence[Sequence[object]]


def weighted_entries(
    x: Input,
    given: Weights | None,
    unstored_weight: float,
    duplicates: str,
    *,
    nan_is_missing: bool,
) -> tuple[Coo, Tensor]:
    """Returns what `observed_entries` does, and a weight for each. Some weights may be 0."""
    if isinstance(x, Tensor) and checks.is_dense(x):
        return _of_cells(DenseTensor.of(x).entries, given, unstored_weight, nan_is_missing)
    check_summed_repeats(x, duplicates)
    coo = Coo(*x.coo()) if isinstance(x, PreparedTensor) else checked_coo(x).widened()
    if given is None:
        entries = coalesce(coo, duplicates)
        return entries.compact_copy(), torch.ones_like(entries.values)
    weights = _as_tensor(given, coo.values, coo)
    if weights.shape != coo.values.shape:
        raise ValueError(
            f"entry_weights has shape {tuple(weights.shape)}, but it needs one weight for each of "
            f"the {coo.nnz:,} stored entries of x, in their order"
        )
    places, has_repeats = sort_cells(coo._replace(values=torch.arange(coo.nnz, device=coo.device)))
    entries, weights = places._replace(values=coo.values[places.values]), weights[places.values]
    if has_repeats:
        entries, weights = _merged(entries, weights, duplicates)
    return entries.compact_copy(), weights


def _of_cells(
    x: Tensor, given: Weights | None, unstored_weight: float, nan_is_missing: bool
) -> tuple[Coo, Tensor]:
    """Lists a dense tensor's cells with their weights. Its zeros count as the unstored cells."""
    if given is None:
        entries = cells_of(x, x != 0).compact_copy()
        return entries, torch.ones_like(entries.values)
    weights = _as_tensor(given, x, None)
    fits = weights.dim() == x.dim() and all(
        n in (1, m) for n, m in zip(weights.shape, x.shape, strict=False)
    )
    if not fits:
        raise ValueError(
            f"entry_weights has shape {tuple(weights.shape)}, but for a dense x it needs the shape "
            f"{tuple(x.shape)}, in which any length may be 1"
        )
    weights = torch.where(x == 0, unstored_weight * weights, weights)
    kept = ~x.isnan() if nan_is_missing else torch.ones_like(x, dtype=torch.bool)
    return cells_of(x, kept).compact_copy(), weights[kept]


def _as_tensor(given: Weights, like: Tensor, entries: Coo | None) -> Tensor:
    """Checks and casts the weights. If they are sparse, their coordinates must be `entries`."""
    array = convert_array(given)
    if array is None:
        try:
            array = convert_array(np.asarray(given, np.float64))
        except (TypeError, ValueError):
            raise TypeError(
                f"entry_weights must be an array of numbers, but it is a {type(given).__name__}"
            ) from None
    assert array is not None
    weights = array.x
    if not checks.is_dense(weights):
        theirs = checked_coo(weights, 1)
        if entries is None or not theirs.indices.long().to(like.device).equal(
            entries.indices.long()
        ):
            raise ValueError(
                "entry_weights is sparse, so x must have the same coordinates, in the same order"
            )
        weights = theirs.values
    checks.check_real("entry_weights", weights.dtype)
    weights = weights.detach().to(like.dtype).to(like.device)
    is_wrong = ~(weights.isfinite() & (weights >= 0))
    if is_wrong.any():
        place = tuple(is_wrong.nonzero()[0].tolist())
        raise ValueError(
            f"entry_weights holds {float(weights[place])} at {place}, but each must be at least 0, "
            f"and finite in {like.dtype}"
        )
    return weights


def _merged(entries: Coo, weights: Tensor, duplicates: str) -> tuple[Coo, Tensor]:
    def merge(values: Tensor, rule: str) -> Tensor:
        return coalesce(entries._replace(values=values), rule).values

    merged = coalesce(entries, duplicates)
    if duplicates == "mean":
        means = merge(weights, "mean")
        weighted = torch.where(weights > 0, entries.values * weights, 0)
        return merged._replace(values=merge(weighted, "mean") / as_divisor(means)), means
    largest = merge(weights, "max")
    differs = (largest != -merge(-weights, "max")).nonzero()
    if len(differs):
        raise ValueError(
            f"coordinate {merged.coordinate(int(differs[0]))} is repeated with different weights, "
            f"so the {duplicates} of its values has none; merge them, or give them one weight"
        )
    return merged, largest
