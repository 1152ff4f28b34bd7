"""The penalties of a fitted model, as `fold_in`, `update` and the warnings need them."""

import math

import torch
from torch import Tensor

from ...objective import Objective
from ...objective.penalties import Penalty, is_custom
from ...results import CPModel
from ...results.labels import find_mode, mode_names
from ...results.measures import unit_columns
from ...support.alerts import warn
from ...support.arithmetic import as_divisor
from .mode_penalty import ModePenalty
from .request import PenaltiesByMode, listed_penalties

# With a step this short, `prox` does nothing but project onto the penalty's constraint.
_TINY_STEP = 1e-9
# A constraint counts as broken if that projection moves the factor by over this share of its norm.
_TOLERATED_DISTANCE = 1e-3


def with_own_penalties(model: CPModel, penalties: PenaltiesByMode | None) -> Objective:
    """Returns the model's objective, with the user's own penalties from `penalties` put back.

    A saved model cannot hold their code, so the user has to pass them again.
    """
    objective = model._objective
    order = len(model.factors)
    names = mode_names(model.labels, order)
    given = objective.given
    for key, listed in listed_penalties("penalties", penalties or {}).items():
        mode = find_mode(key, model.labels, order, "a mode of penalties")
        if own := list(filter(is_custom, listed)):
            if mode not in objective.custom_modes:
                raise ValueError(
                    f"the model was fitted with no penalty of your own on {names[mode]!r}"
                )
            given[mode] = (*(penalty for penalty in given[mode] if not is_custom(penalty)), *own)
        if any(penalty not in given.get(mode, ()) for penalty in listed):
            raise ValueError(
                f"penalties differs from the model's on {names[mode]!r}; pass only your own"
            )
    for mode, kept in given.items():
        if Penalty in map(type, kept):
            raise ValueError(
                f"the model was fitted with a penalty of your own on {names[mode]!r}, which no "
                "file holds; pass it again in penalties"
            )
    return objective.with_given(given)


def half_gradients(
    objective: Objective, weights: Tensor, factors: list[Tensor]
) -> dict[int, Tensor]:
    """Returns half of each mode's penalty's gradient, at its factor times the weights.

    The free factors must have unit columns.
    """
    return {
        mode: ModePenalty(objective.penalties[mode]).half_gradient(factors[mode] * weights)
        for mode in objective.penalised_modes
    }


def ridge_from_others(
    mode: int, gradients: dict[int, Tensor], weights: Tensor, factors: list[Tensor]
) -> Tensor:
    """Returns what `ModelPenalty.ridge` was in the fit, from the model's `half_gradients`."""
    slopes = ((factors[m] * gradient).sum(0) for m, gradient in gradients.items() if m != mode)
    return sum(slopes, torch.zeros_like(weights)).clamp_(min=0) / as_divisor(weights)


def warn_of_broken_constraints(model: CPModel) -> None:
    """Warns if the model breaks a constraint that a user's own penalty sets.

    That can happen when the mode has another constraint too, since both are met only in the limit
    of the iterations.
    """
    objective = model._objective
    if not objective.custom_modes:
        return
    weights, factors = unit_columns(*model, objective.free_modes)
    for mode in objective.custom_modes:
        rows = factors[mode] * weights
        for penalty in filter(is_custom, objective.penalties[mode]):
            if math.isfinite(penalty.value(rows.clone())):
                continue
            distance = float((penalty.prox(rows.clone(), _TINY_STEP) - rows).norm() / rows.norm())
            if distance > _TOLERATED_DISTANCE:
                warn(
                    f"{type(penalty).__name__} does not hold on "
                    f"{mode_names(model.labels, len(factors))[mode]!r}: the factor is "
                    f"{distance:.1%} away from meeting it. Raise max_iter, or see whether the "
                    "penalties conflict"
                )
