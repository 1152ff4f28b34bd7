"""Several modes of a sweep of ALS in one native call; see csrc/sweep.h.

A workspace plans each MTTKRP as passes of kernels whose operands are bound. The extension can then
go from one pass to the next, and on to the mode's update, without coming back to Python.
"""

import enum
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .extension import capability, native

# A kernel whose inputs are already bound. It takes only the matrix to which it writes.
BoundKernel = Callable[[Tensor], None]
Pass = tuple[BoundKernel, Tensor]


def run_passes(passes: Sequence[Pass]) -> None:
    for kernel, out in passes:
        kernel(out)


class NativeKernel:
    """A bound kernel that the extension holds, with its operands, for as long as this lives."""

    def __init__(self, handle: int) -> None:
        self.handle = handle
        weakref.finalize(self, native.release_bound.default, handle).atexit = False

    def __call__(self, out: Tensor) -> None:
        native.run_bound.default(self.handle, out)


class Rule(enum.IntEnum):
    """How a mode is updated: as by `solve_rows`, as by `nonnegative_rows`, or not natively."""

    LEFT_TO_CALLER = 0
    SOLVE = 1
    NONNEGATIVE = 2


class Outcome(enum.IntEnum):
    """How the native update of a factor's rows ended; see csrc/factor_update.h."""

    DECLINED = 0
    NEEDS_RESCALING = 1
    DONE = 2


class RidgeRule(NamedTuple):
    """What a ridge adds to the diagonal of the normal equations.

    Attributes:
        l2: the strength. Entry r of the diagonal gains `l2 * min(weights[r] ** power, largest)`.
        power: the exponent of the weights.
        largest: the cap on each term, before it is multiplied by `l2`.
        weights: (rank,), which may change between updates.
        divisors: (rank,), the products of the fixed factors' lengths, or None.
    """

    l2: float
    power: float
    largest: float
    weights: Tensor
    divisors: Tensor | None

    def add_to(self, system: Tensor) -> None:
        if self.divisors is None:
            ridge = self.weights**self.power
        else:
            ridge = (self.weights / self.divisors) ** self.power / self.divisors / self.divisors
        system.diagonal().add_(ridge.clamp_(max=self.largest), alpha=self.l2)


class ModelState(NamedTuple):
    """The parts of all modes' `ScaledFactor`s. `norms` and `cosines` are stacked by mode."""

    matrices: Sequence[Tensor]
    norms: Tensor
    cosines: Tensor
    weights: Tensor
    least_weight: float
    square_limit: float


class Stage(NamedTuple):
    """One mode's part of a sweep: the passes that fill `mttkrp`, and the rule of its update."""

    mode: int
    passes: Sequence[Pass]
    mttkrp: Tensor
    rule: Rule


class Progress(NamedTuple):
    """How far a native call came.

    Attributes:
        stages: the number of stages whose passes have run.
        outcome: the `Outcome` of the last such stage's update. All earlier updates are done.
        inner_product: of the tensor and the model, unless that update was declined.
        squared_norm: of the model, if that update is done.
    """

    stages: int
    outcome: int
    inner_product: float
    squared_norm: float


class Program:
    """The stages of a sweep that can run in one native call.

    It always includes the first stage, whose passes run in Python if any of them is not native. It
    ends before the next stage that has such a pass.
    """

    def __init__(self, stages: Sequence[Stage], model: ModelState) -> None:
        # The stages keep their kernels alive.
        self._stages = stages
        self._in_python: Sequence[Pass] = ()
        handles: list[int] = []
        outs: list[Tensor] = []
        numbers: list[int] = []
        mttkrps: list[Tensor] = []
        for mode, passes, mttkrp, rule in stages:
            found = [kernel.handle for kernel, _ in passes if isinstance(kernel, NativeKernel)]
            if len(found) == len(passes):
                handles += found
                outs += [out for _, out in passes]
            elif mttkrps:
                break
            else:
                self._in_python = passes
            numbers += [len(handles), mode, int(rule)]
            mttkrps.append(mttkrp)
        self._operands = (handles, outs, numbers, mttkrps, *model)
        self._no_ridge = RidgeRule(0.0, 0.0, 0.0, model.weights, None)
        self._capability = capability()

    def run(self, ridge: RidgeRule | None, overshoot: float) -> Progress:
        run_passes(self._in_python)
        rule = ridge or self._no_ridge
        return Progress(*native.sweep.default(*self._operands, *rule, overshoot, self._capability))
