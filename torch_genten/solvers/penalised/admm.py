"""The general update of a penalised factor: ADMM (Huang, Sidiropoulos and Liavas, 2016).

ADMM keeps two copies of the rows. One solves the equations while it is pulled towards the other,
which takes the penalty's proximal step. A dual variable sums their differences until they agree.
"""

import torch
from torch import Tensor

from .curvatures import Curvature


def improved_rows(rows: Tensor, remainder: Tensor, curvature: Curvature) -> Tensor:
    """Lowers a quadratic loss plus the mode's penalty, from these rows.

    `remainder` is minus half of the loss's gradient there.
    """
    penalty = curvature.penalty
    if penalty.roughness:
        remainder = remainder - penalty.roughness.times(rows)
    if penalty.is_quadratic:
        return rows + curvature.solve(remainder, with_pull=False)[0]

    # A proximal gradient step comes first. It is short, but sure to gain, and it gives a dual
    # variable that suits its result. So no update needs the dual of the last one.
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

    # A few steps of ADMM need not gain, least of all under a penalty that is not convex.
    step = allowed - safe
    gain = (step * (2 * at_safe - curvature.times(step))).sum(penalty.coupled, keepdim=True)
    gain = gain + (penalty.prox_value(safe) - penalty.prox_value(allowed))
    return torch.where(gain >= 0, allowed, safe)


def overshot_rows(
    old: Tensor, new: Tensor, remainder: Tensor, curvature: Curvature, share: float
) -> Tensor:
    """Goes on past `new` by a share of the step from `old`, unless that would lose all of its gain.

    `remainder` is as for `improved_rows`, at `old`.
    """
    penalty = curvature.penalty
    further = new.lerp(old, -share)
    if penalty.is_quadratic:
        return further
    if penalty.custom:  # we could not keep its zeros, or tell what a step of 0 does
        return new
    further = penalty.prox(further.where(new != 0, 0), 0.0)
    step = further - old
    remainder = remainder - penalty.roughness.times(old)
    gain = (step * (2 * remainder - curvature.times(step))).sum()
    gain = gain + (penalty.prox_value(old) - penalty.prox_value(further)).sum()
    return torch.where(gain > 0, further, new)
