"""MTTKRP on a dense tensor, by differentiable matrix products. Solvers use `DimensionTree`.

The modes are split into two sides, so that the tensor is a matrix as it lies in memory. One product
with the Khatri-Rao product of one side leaves a partial result that serves every mode of the other.
It has a row for each component, which makes the remaining steps batched products.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.plain.dense import khatri_rao
from ..kernels.threads import flushing_subnormals
from ..support import checks


def _balanced_split(shape: Sequence[int]) -> int:
    """Returns the number of modes on the left that makes the intermediate results smallest."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def _contract_other_side(x: Tensor, factors: Sequence[Tensor], split: int, left: bool) -> Tensor:
    """Returns the (rank, cells of this side) partial result for a contiguous `x`."""
    matrix = x.view(math.prod(x.shape[:split]), math.prod(x.shape[split:]))
    matrix, other = (matrix, factors[split:]) if left else (matrix.T, factors[:split])
    if len(other) == len(factors) - 1:  # this is the MTTKRP itself, so lay it out as one
        return torch.mm(matrix, khatri_rao(other)).T
    return torch.mm(khatri_rao(other).T, matrix.T)


def _contract_within_side(partial: Tensor, side: Sequence[Tensor], position: int) -> Tensor:
    """Returns the (length, rank) MTTKRP for `side[position]`, as a transposed view."""
    rank, lengths = partial.shape[0], [factor.shape[0] for factor in side]
    for k in range(position):
        rest = partial.view(rank, lengths[k], math.prod(lengths[k + 1 :]))
        partial = side[k].T.contiguous()[:, None, :].bmm(rest)
    for k in range(len(side) - 1, position, -1):
        rest = partial.view(rank, math.prod(lengths[position:k]), lengths[k])
        partial = side[k].T.contiguous()[:, None, :].bmm(rest.mT)
    return partial.view(rank, lengths[position]).T


def mttkrp(x: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None) -> Tensor:
    """Computes the MTTKRP from checked arguments, with torch's differentiable operators."""
    dtype = checks.working_dtype(factors[0].dtype)
    # A permuted view of a contiguous tensor needs no copy: take the modes in memory order.
    modes = sorted(range(x.dim()), key=x.stride().__getitem__, reverse=True)
    x, position = x.permute(modes).to(dtype).contiguous(), modes.index(mode)
    ordered = [factors[m].to(dtype) for m in modes]

    split = _balanced_split(x.shape)
    side, place = (
        (ordered[:split], position) if position < split else (ordered[split:], position - split)
    )
    # Under tracing the sizes may be symbolic, and nothing is computed, so the work counts as 0.
    work = x.numel() * ordered[0].shape[1]
    with flushing_subnormals(x.device, work if isinstance(work, int) else 0):
        partial = _contract_other_side(x, ordered, split, left=position < split)
        out = _contract_within_side(partial, side, place).contiguous()
    return (out if weights is None else out * weights).to(factors[0].dtype)
