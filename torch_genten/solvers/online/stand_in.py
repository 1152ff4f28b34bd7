"""The tensor that stands for the old entries under least squares.

This stand-in is the old model, with the shrinkage of the penalties undone. Otherwise each update
would shrink the past once more.
"""

import functools

import torch
from torch import Tensor

from ...objective import Objective
from ...support.arithmetic import as_divisor
from ...support.conjugate_gradients import conjugate_gradients
from ..penalised.fitted_model import half_gradients, ridge_from_others

# The most steps of conjugate gradients that `_corrections` takes.
_MOST_STEPS = 100
# The relative error at which it stops sooner.
_TOLERANCE = 1e-3
# Directions in which the components differ by less than about this get no correction.
_DAMPING = 1e-4


def stand_in_for(
    weights: Tensor, factors: list[Tensor], objective: Objective
) -> tuple[Tensor, list[Tensor], Tensor]:
    """Returns the stand-in's weights and factors, and how much each weight adds to the model."""
    given_back = [_shrinkage(weights, factors, objective)]
    columns = [factors]
    for mode, correction in _corrections(weights, factors, objective).items():
        given_back.append(correction.abs().amax(0))
        columns.append(
            [*factors[:mode], correction / as_divisor(given_back[-1]), *factors[mode + 1 :]]
        )
    whole = torch.cat([weights + given_back[0], *given_back[1:]])
    return (
        whole,
        [torch.cat(parts, 1) for parts in zip(*columns, strict=True)],
        torch.cat(given_back),
    )


def _shrinkage(weights: Tensor, factors: list[Tensor], objective: Objective) -> Tensor:
    """Returns the amount by which `l2` has shrunk each component's weight."""
    if not objective.l2:
        return torch.zeros_like(weights)
    wide = weights.cpu().double()
    power = 2 / len(objective.free_modes) - 1
    gram = torch.stack([(factor.T @ factor).cpu().double() for factor in factors]).prod(0)
    pulls = objective.l2 * as_divisor(wide) ** power
    # A component at which the loss curves downwards is at no minimum, but on its way to zero.
    pulls *= -power * pulls < wide * gram.diagonal()
    # Components that are alike would each restore the same part, so they share it.
    given_back = pulls / as_divisor(gram.abs() @ (pulls > 0).double())
    return given_back.to(weights.dtype).to(weights.device)


def _corrections(weights: Tensor, factors: list[Tensor], objective: Objective) -> dict[int, Tensor]:
    """Finds the smallest tensor that has the same MTTKRP as the old residual, in every mode.

    That MTTKRP is known, since at the old minimum it balanced the gradient of the penalties. The
    tensor is a sum of one CP model for each free mode. In each, the matrix that is returned for the
    mode takes the place of its factor.
    """
    gradients = half_gradients(objective, weights, factors)
    if not gradients:
        return {}
    free = objective.free_modes
    lengths = [len(factors[mode]) for mode in free]
    grams = [factor.T @ factor for factor in factors]

    def gram_without(*modes: int) -> Tensor:
        others = (gram for m, gram in enumerate(grams) if m not in modes)
        return functools.reduce(torch.mul, others, torch.ones_like(grams[0]))

    systems = [gram_without(mode) for mode in free]
    for system in systems:
        system.diagonal().add_(as_divisor(system.diagonal()), alpha=_DAMPING)
    inverses = list(map(torch.linalg.inv, systems))

    def pull_of(stacked: Tensor) -> Tensor:
        parts = dict(zip(free, stacked.split(lengths), strict=True))
        overlaps = {mode: part.T @ factors[mode] for mode, part in parts.items()}
        pulls = [part @ system for part, system in zip(parts.values(), systems, strict=True)]
        for mode, pull in zip(free, pulls, strict=True):
            for other in set(free) - {mode}:
                pull.addmm_(factors[mode], overlaps[other] * gram_without(mode, other))
        return torch.cat(pulls)

    def precondition(stacked: Tensor) -> Tensor:
        return torch.cat(
            [p @ inverse for p, inverse in zip(stacked.split(lengths), inverses, strict=True)]
        )

    wanted = torch.cat(
        [
            factors[mode] * weights * ridge_from_others(mode, gradients, weights, factors)
            + gradients.get(mode, 0.0)
            for mode in free
        ]
    )
    scale = as_divisor(wanted.abs().max())
    solution, _ = conjugate_gradients(
        pull_of, precondition, wanted / scale, _MOST_STEPS, coupled=(0, 1), tolerance=_TOLERANCE
    )
    return dict(zip(free, (solution * scale).split(lengths), strict=True))
