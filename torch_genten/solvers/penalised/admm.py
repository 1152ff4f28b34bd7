"""The general update of a penalised factor: ADMM (Huang, Sidiropoulos and Liavas, 2016).

ADMM, the alternating direction method of multipliers, keeps two copies of the rows. One solves the
least-squares equations while it is pulled towards the other, which takes the penalty's proximal
step. A dual variable sums their differences until they agree.
"""

import torch
from torch import Tensor

from .curvatures import Curvature


def improved_rows(rows: Tensor, remainder: Tensor, curvature: Curvature) -> Tensor:
    """Returns rows at which a quadratic loss plus the mode's penalty is no higher than at `rows`.

    `remainder` is minus half of the loss's gradient at `rows`.
    """
    penalty = curvature.penalty
    if penalty.roughness:
        remainder = remainder - penalty.roughness.times(rows)
    if penalty.is_quadratic:
        return rows + curvature.solve(remainder, with_pull=False)[0]

    # A proximal gradient step comes first. It is short, but sure to gain, and it gives a dual
    # variable that suits its result. So no dual variable has to be kept from one update to the
    # next.
    safe = penalty.prox(rows + remainder / curvature.bound, 0.5 / curvature.bound)
    dual = remainder + curvature.bound * (rows - safe)
    at_safe = remainder - curvature.times(safe - rows)

    pull = curvature.pull
    allowed = solved = safe
    remainder = at_safe
    for _ in range(curvature.admm_steps):
        wanted = remainder - dual + pull * (allowed - solved)
        step, left = curvature.solve(wanted, with_pull=True)
        solved = solved + step
        remainder = remainder - wanted + pull * step + (0 if left is None else left)
        allowed = penalty.prox(solved + dual / pull, 0.5 / pull)
        dual += pull * (solved - allowed)

    # A few steps of ADMM may raise the objective, above all under a penalty that is not convex.
    # Where they did, fall back on the proximal gradient step.
    step = allowed - safe
    gain = (step * (2 * at_safe - curvature.times(step))).sum(penalty.coupled, keepdim=True)
    gain = gain + (penalty.prox_value(safe) - penalty.prox_value(allowed))
    return torch.where(gain >= 0, allowed, safe)


def overshot_rows(
    old: Tensor, new: Tensor, remainder: Tensor, curvature: Curvature, share: float
) -> Tensor:
    """Extrapolates past `new` by a share of the step from `old`, if that is better than `old`.

    Otherwise it returns `new`. `remainder` is minus half of the loss's gradient at `old`.
    """
    penalty = curvature.penalty
    further = new.lerp(old, -share)
    if penalty.is_quadratic:
        return further
    # Do not extrapolate under a user's penalty. We could not keep the zeros that it makes, and do
    # not know what its `prox` does with a step of 0.
    if penalty.custom:
        return new
    further = penalty.prox(further.where(new != 0, 0), 0.0)
    step = further - old
    remainder = remainder - penalty.roughness.times(old)
    gain = (step * (2 * remainder - curvature.times(step))).sum()
    gain = gain + (penalty.prox_value(old) - penalty.prox_value(further)).sum()
    return torch.where(gain > 0, further, new)
