"""The sweep of `sweep.py`, in one call to the C++ kernels wherever they can take each update."""

from collections.abc import Mapping

from torch import Tensor

from ...kernels.sweep import Outcome, RidgeRule, Stage, run_stages
from .model import ScaledModel
from .updates import Update


def native_sweep(
    model: ScaledModel, updates: Mapping[int, Update], ridge: RidgeRule | None, overshoot: float
) -> Tensor | float:
    """Does what `sweep` does, for updates that all have this `overshoot`.

    The native call returns early from an update that is ill-conditioned, that is not one of its
    own, or that leaves a column out of range. That one is finished here, and the call goes on.
    """
    stages = [
        Stage(
            mode,
            *model.plan(mode, overwrite=not update.needs_old_factor),
            update.native_rule(model.factors[mode]),
        )
        for mode, update in updates.items()
    ]
    inner_product: Tensor | float
    while stages:
        count, outcome, inner_product, squared_norm = run_stages(
            stages, model.native_state, ridge, overshoot
        )
        mode, _, matrix, _ = stages[count - 1]
        del stages[:count]
        if outcome == Outcome.DECLINED:
            system = model.system(mode, ridge)
            inner_product = updates[mode].apply(
                system, model.as_mttkrp(mode, matrix), model.factors[mode]
            )
        elif outcome == Outcome.NEEDS_RESCALING:
            updates[mode].rescale(model.as_mttkrp(mode, matrix), model.factors[mode])
    return 2 * inner_product - (squared_norm if outcome == Outcome.DONE else model.squared_norm())
