"""Several starts of one run: how each begins, and which is the best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np

from ...results.fitted import Fitted, Model


class Restart(NamedTuple):
    """One start of a run: its number from 0, its seed, and its `init` option."""

    number: int
    seed: Any
    init: Any


def derived_seed(seed: int, *stream: int) -> int:
    """Returns an independent seed for each stream of random numbers that a run needs."""
    return int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1, np.uint64)[0])


@dataclass
class Restarts(Generic[Model]):
    """Makes `count` starts. The first has `init` and `seed`, and the others are random.

    Attributes:
        number: that of the start which is under way.
        best: the best model of the starts before that one.
    """

    count: int
    seed: int | None
    init: Any
    number: int = 0
    best: Model | None = None

    @property
    def current(self) -> Restart:
        if self.number == 0:
            return Restart(0, self.seed, self.init)
        seed = None if self.seed is None else derived_seed(self.seed, self.number)
        return Restart(self.number, seed, "random")

    def better(self, model: Model) -> Model:
        """Returns this model if it beats those of the earlier starts, and else their best."""
        return min(self.best or model, model, key=Fitted._shortfall)

    def run(self, fit: Callable[[Restart], tuple[Model, bool]]) -> tuple[Model, bool]:
        """Returns the best model that `fit` reaches, and whether the user stopped a start.

        `fit` returns the same two things for one start.
        """
        while True:
            model, stopped = fit(self.current)
            model = self.better(model)
            if stopped or self.number + 1 >= self.count:
                return model, stopped
            self.best = model
            self.number += 1
