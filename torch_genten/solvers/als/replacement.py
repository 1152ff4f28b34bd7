"""The option `refine`: proposes a start in which better components replace the weakest ones.

ALS never moves a component far, so one that sits on a small part of the tensor stays there, however
much is left unexplained elsewhere. This module draws as many candidates as the model has
components, and fits each one separately to the model's residual. It then prunes the components and
the candidates together, down to the model's rank.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.base import SolverTensor, Workspace, expand_rows
from ...tensors.coo import without
from ..data import Data
from ..starts.candidates import gather_candidates
from ..starts.initial import Start
from ..starts.pruning import prune, select
from .search import weighted_start

# Each candidate is fitted to the residual by this many sweeps of the power method.
_POWER_STEPS = 5
# A sparse candidate gets dense noise of this relative size, so that none of its rows is zero.
_SPREAD = 1e-3
# This ridge keeps the components' Gram matrix invertible where a candidate repeats another.
_RIDGE = 1e-6


def replace_weakest(
    data: Data,
    tensor: SolverTensor,
    objective: Objective,
    model: CPModel,
    generator: torch.Generator,
) -> Start | None:
    """Returns the start, or None if no candidate beats a component.

    `tensor` is that of `data`, or a copy of it in float32.
    """
    group = tensor.group
    rank = len(model.weights)
    nonnegative = objective.nonnegative_modes
    signed = objective.signed_modes
    weights = times_power_of_two(model.weights, -data.exponent)
    present = tensor.workspace(model.factors)
    overlaps = group.sum((present.mttkrp(0, overwrite=False) * present.factors[0]).sum(0))
    overlaps = overlaps.cpu().double()
    candidates = tensor.workspace(
        _draw_candidates(tensor, objective, (weights, model.factors), overlaps, generator)
    )
    weights = weights.to(tensor.dtype)
    found = _fit_to_residual(tensor, candidates, present.factors, weights, nonnegative)

    both = [torch.cat(pair, 1) for pair in zip(present.factors, candidates.factors, strict=True)]
    gram = torch.stack([group.sum(factor.T @ factor) for factor in both]).prod(0)
    overlaps = torch.cat([overlaps, found.cpu().double()])
    kept, refitted = prune(gram.cpu().double(), overlaps, rank, signed=bool(signed), ridge=_RIDGE)
    if kept[-1] < rank:
        return None

    factors = [
        expand_rows(factor[:, kept].contiguous(), rows, length).to(model.weights.dtype)
        for factor, rows, length in zip(both, present.rows, tensor.ownership.lengths, strict=True)
    ]
    return weighted_start(data, refitted, factors, signed)


def _draw_candidates(
    tensor: SolverTensor,
    objective: Objective,
    model: tuple[Tensor, Sequence[Tensor]],
    overlaps: Tensor,
    generator: torch.Generator,
) -> list[Tensor]:
    """Draws the candidates. Up to half are the best sparse ones, and the others are random.

    The sparse ones come from `gather_candidates`. `overlaps` has the inner product of each of the
    model's components with the tensor.
    """
    rank = len(overlaps)
    sparse = gather_candidates(tensor, model, objective.nonnegative_modes, generator)
    count = min((rank + 1) // 2, len(sparse.overlaps))
    chosen = select(
        sparse.gram_with(model[1]),
        torch.cat([overlaps, sparse.overlaps.double()]),
        rank + count,
        signed=bool(objective.signed_modes),
        fitted=rank,
        keep_fitted=True,
    )

    def draw(rows: int) -> Tensor:
        return torch.rand(rows, rank, generator=generator, dtype=torch.float32, device="cpu")

    drawn = [tensor.ownership.drawn(mode, draw) for mode in range(len(tensor.shape))]
    for matrix, length in zip(drawn, tensor.shape, strict=True):
        matrix /= length**0.5
        matrix[:, :count] *= _SPREAD
    best = [number - rank for number in tensor.group.from_leader(chosen)[rank:]]
    sparse.add_to(drawn, best, list(range(count)))
    return [matrix.to(tensor.like) for matrix in drawn]


def _fit_to_residual(
    tensor: SolverTensor,
    candidates: Workspace,
    factors: Sequence[Tensor],
    weights: Tensor,
    nonnegative: list[int],
) -> Tensor:
    """Turns each candidate towards the best rank-1 fit of the residual, by power steps.

    The candidates change in place, and end with columns of unit length. Returns the inner product
    of each candidate with the tensor.
    """
    group = tensor.group
    cosines = [group.sum(f.T @ c) for f, c in zip(factors, candidates.factors, strict=True)]
    for _ in range(_POWER_STEPS):
        for mode, factor in enumerate(factors):
            # The residual's MTTKRP is the tensor's minus the model's. The model's follows from
            # small matrices, so the residual is never formed.
            of_model = functools.reduce(torch.mul, without(cosines, mode), weights[:, None])
            columns = candidates.mttkrp(mode, overwrite=True).addmm_(factor, of_model, alpha=-1)
            if mode in nonnegative:
                columns.clamp_(min=0)
            lengths = group.sum(columns.square().sum(0)).sqrt()
            cosines[mode] = group.sum(factor.T @ columns.div_(as_divisor(lengths)))
    return lengths + weights @ torch.stack(cosines).prod(0)
