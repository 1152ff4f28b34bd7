"""Several starts of one run: how each begins, which is best, and how far they agree."""

import statistics
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...results import CPModel
from ...results.measures import agreement
from ..cp.degeneracy import DoubtfulModel, warn_of_doubts
from ..starts.initial import Init
from .interrupts import Interrupted


class Restart(NamedTuple):
    """Start number `number` of a run, counted from 0. All but the first are random."""

    number: int
    seed: int | None
    init: Init

    @classmethod
    def of_run(cls, number: int, seed: int | None, init: Init) -> "Restart":
        if number == 0:
            return cls(0, seed, init)
        return cls(number, None if seed is None else derived_seed(seed, number), "random")


def derived_seed(seed: int, *stream: int) -> int:
    """Returns an independent seed for each stream of random numbers that a run needs."""
    return int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1, np.uint64)[0])


def shortfall(model: CPModel) -> float:
    """Ranks the models of one run: the lowest is the best."""
    if model.held_out is not None:
        return model.held_out
    # The fit keeps its digits where the loss does not, but knows nothing of a penalty.
    penalised = model._objective.l2 or model._objective.learns_prior
    return model.history[-1].loss if penalised or model.fit is None else -model.fit


class Comparison(NamedTuple):
    """The best of some starts. `agreement` is that of the others with it, if there were any."""

    model: CPModel
    agreement: float | None
    interrupted: bool


def compare_starts(
    fit: Callable[[Restart], CPModel], count: int, seed: int | None, init: Init
) -> Comparison:
    """Makes each start a run of its own, so that no model is dropped before all can be compared."""
    models, interrupted = [], False
    try:
        with warnings.catch_warnings(action="ignore", category=DoubtfulModel):
            for number in range(count):
                models.append(fit(Restart.of_run(number, seed, init)))
    except Interrupted as interruption:
        models.append(interruption.model)
        interrupted = True
    best, *others = sorted(models, key=shortfall)
    warn_of_doubts(best)
    scores = [agreement(best.factors, other.factors) for other in others]
    return Comparison(best, statistics.mean(scores) if scores else None, interrupted)
