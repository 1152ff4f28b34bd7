"""Proposes a start in which a model's weakest components give way to better ones.

ALS never moves a component far, so one that sits on a small part of the tensor stays there, however
much is left unexplained elsewhere. Here as many candidates as the model has components are fitted
to its residual, one by one, and the weakest of them all are pruned.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...results import CPModel
from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.base import StoredTensor, Workspace, expand_rows
from ...tensors.coo import Coo, without
from ..starts.initial import Start
from ..starts.pruning import prune

_POWER_STEPS = 5
# The search for large residuals looks at this many random entries, and as many of the largest.
_SEARCHED_ENTRIES = 1 << 15
# A candidate that starts at one entry gets noise of this relative size in its other rows.
_SPREAD = 1e-3
# This keeps the components' Gram matrix invertible where a candidate repeats another.
_RIDGE = 1e-6


def replace_weakest(
    tensor: StoredTensor,
    exponent: int,
    nonnegative: list[int],
    model: CPModel,
    generator: torch.Generator,
) -> Start | None:
    """Returns the start, or None if no candidate beats a component.

    `model` is fitted to `tensor` times 2**`exponent`.
    """
    group = tensor.group
    rank = len(model.weights)
    weights = times_power_of_two(model.weights, -exponent).to(tensor.dtype)
    present = tensor.workspace(model.factors)
    overlaps = group.sum((present.mttkrp(0, overwrite=False) * present.factors[0]).sum(0))
    candidates = tensor.workspace(_draw_candidates(tensor, weights, model.factors, generator))
    found = _fit_to_residual(tensor, candidates, present.factors, weights, nonnegative)

    both = [torch.cat(pair, 1) for pair in zip(present.factors, candidates.factors, strict=True)]
    gram = torch.stack([group.sum(factor.T @ factor) for factor in both]).prod(0)
    signed = [mode for mode in range(len(both)) if mode not in nonnegative]
    overlaps = torch.cat([overlaps, found]).cpu().double()
    kept, refitted = prune(gram.cpu().double(), overlaps, rank, signed=bool(signed), ridge=_RIDGE)
    if kept[-1] < rank:
        return None

    factors = [
        group.sum(expand_rows(factor[:, kept].contiguous(), rows, length)).to(model.weights.dtype)
        for factor, rows, length in zip(both, present.rows, tensor.shape, strict=True)
    ]
    refitted = times_power_of_two(refitted, exponent).to(model.weights.dtype).to(weights.device)
    if signed:
        factors[signed[0]] *= torch.where(refitted < 0, -1, 1)
    return Start(refitted.abs(), factors)


def _draw_candidates(
    tensor: StoredTensor, weights: Tensor, factors: Sequence[Tensor], generator: torch.Generator
) -> list[Tensor]:
    """Draws the candidates: half at random, and half at entries that the model misses."""
    rank = len(weights)
    like = tensor.values
    drawn = [
        torch.rand(length, rank, generator=generator, dtype=torch.float32, device="cpu")
        for length in tensor.shape
    ]
    missed = _missed_entries(tensor, weights, factors, (rank + 1) // 2, generator)
    columns = torch.arange(missed.shape[1], device="cpu")
    for matrix, rows in zip(drawn, missed, strict=True):
        matrix /= len(matrix) ** 0.5
        matrix[:, : len(columns)] *= _SPREAD
        matrix[rows, columns] = 1
    return [matrix.to(like) for matrix in drawn]


def _missed_entries(
    tensor: StoredTensor,
    weights: Tensor,
    factors: Sequence[Tensor],
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Draws the coordinates of up to `count` stored entries, by the squares of their residuals."""
    values = tensor.values
    at_random = torch.randint(
        max(len(values), 1), (_SEARCHED_ENTRIES,), generator=generator, device="cpu"
    )
    largest = values.abs().topk(min(_SEARCHED_ENTRIES, len(values)), sorted=False).indices
    positions = torch.cat([at_random.to(values.device)[: len(values)], largest]).unique()
    entries = Coo(tensor.coordinates(positions), values[positions], tensor.shape)
    first, *others = (factor.to(values.dtype) for factor in factors)
    residuals = (entries.values - entries.model_values([first * weights, *others])).cpu()

    # Each entry gets an exponential waiting time whose rate is its squared residual. Those with the
    # shortest times are then a weighted sample without replacement.
    waits = torch.empty(2 * _SEARCHED_ENTRIES, dtype=residuals.dtype, device="cpu")
    waits = waits.exponential_(generator=generator)[: entries.nnz] / residuals.square()
    own = waits.argsort()[:count]
    offers = tensor.group.gather((waits[own], entries.indices.cpu()[:, own]))
    waits, indices = (torch.cat(parts, -1) for parts in zip(*offers, strict=True))
    return indices[:, waits.argsort()[:count]]


def _fit_to_residual(
    tensor: StoredTensor,
    candidates: Workspace,
    factors: Sequence[Tensor],
    weights: Tensor,
    nonnegative: list[int],
) -> Tensor:
    """Turns each candidate towards the best rank-1 fit of the residual, by power steps.

    Their columns end at unit length. Returns the inner product of each with the tensor.
    """
    group = tensor.group
    cosines = [group.sum(f.T @ c) for f, c in zip(factors, candidates.factors, strict=True)]
    for _ in range(_POWER_STEPS):
        for mode, factor in enumerate(factors):
            # The residual's MTTKRP is the tensor's less the model's, which needs no pass over it.
            of_model = functools.reduce(torch.mul, without(cosines, mode), weights[:, None])
            columns = candidates.mttkrp(mode, overwrite=True).addmm_(factor, of_model, alpha=-1)
            if mode in nonnegative:
                columns.clamp_(min=0)
            lengths = group.sum(columns.square().sum(0)).sqrt()
            cosines[mode] = group.sum(factor.T @ columns.div_(as_divisor(lengths)))
    return lengths + weights @ torch.stack(cosines).prod(0)
