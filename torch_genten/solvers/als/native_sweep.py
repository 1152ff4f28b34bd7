"""The sweep of `sweep.py`, run in one C++ call as far as the C++ kernels can do its updates."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from torch import Tensor

from ...kernels.sweep import Outcome, Program, RidgeRule, Stage
from .model import ScaledModel
from .updates import Update

MakeUpdates = Callable[[], Mapping[int, Update]]


class _Plan(NamedTuple):
    """A sweep's stages, the C++ program that runs them, and the workspace's phase afterwards."""

    stages: list[Stage]
    program: Program
    next_phase: Hashable


def native_sweep(
    model: ScaledModel,
    make_updates: MakeUpdates,
    kind: Hashable,
    ridge: RidgeRule | None,
    overshoot: float,
) -> Tensor | float:
    """Does what `sweep` does, for updates that all have this `overshoot`.

    The C++ call returns early if an update is ill-conditioned, has no C++ rule, or leaves a column
    too long or too short to be safe. That update is finished here in Python, and a new call runs
    the remaining modes.

    `kind` is the key under which the plan is cached, so sweeps of one kind must use the same
    classes of update. With a cached plan, `make_updates` is called only if the C++ call returns
    early.
    """
    stages, program, _ = _plan(model, make_updates, kind)
    inner_product: Tensor | float
    while True:
        count, outcome, inner_product, squared_norm = program.run(ridge, overshoot)
        if outcome != Outcome.DONE:
            mode, _, matrix, _ = stages[count - 1]
            update = make_updates()[mode]
            mttkrp = model.as_mttkrp(mode, matrix)
            if outcome == Outcome.DECLINED:
                inner_product = update.apply(model.system(mode, ridge), mttkrp, model.factors[mode])
            else:
                update.rescale(mttkrp, model.factors[mode])
        if count == len(stages):
            break
        stages = stages[count:]
        program = Program(stages, model.native_state)
    return 2 * inner_product - (squared_norm if outcome == Outcome.DONE else model.squared_norm())


def _plan(model: ScaledModel, make_updates: MakeUpdates, kind: Hashable) -> _Plan:
    workspace = model.workspace
    key = kind, workspace.phase
    plan: _Plan | None = model.plans.get(key)
    if plan is not None:
        workspace.phase = plan.next_phase
        return plan
    stages = []
    for mode, update in make_updates().items():
        passes, matrix = workspace.plan(mode, overwrite=not update.needs_old_factor)
        stages.append(Stage(mode, passes, matrix, update.native_rule(model.factors[mode])))
    plan = _Plan(stages, Program(stages, model.native_state), workspace.phase)
    # Cache a plan only when its phase occurs for the second time. Until then the workspace may
    # still replace its buffers, and a cached plan would keep the old ones alive.
    model.plans[key] = plan if key in model.plans else None
    return plan
