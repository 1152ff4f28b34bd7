"""The outer loop of a solver: stopping, history, callback and progress bar."""

import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor
from tqdm import tqdm

from ..ops.checks import check_integer
from .model import CPModel, Record

Callback = Callable[[Record, CPModel], bool | None]


class Solver(Protocol):
    def step(self) -> tuple[float, float]:
        """Runs one iteration, and returns the loss and the fit."""

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        """The weights and factors so far, in memory of their own."""


def check_nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} is {value}, but it must be finite and at least 0")
    return float(value)


@dataclass
class Loop:
    max_iter: int
    tol: float
    callback: Callback | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.max_iter = check_integer("max_iter", self.max_iter, 1)
        self.tol = check_nonnegative("tol", self.tol)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, but it is {self.callback!r}")

    def run(self, solver: Solver, name: str) -> CPModel:
        history: list[Record] = []
        # Unless asked for, the bar shows only on a terminal, and only if the run takes a while.
        automatic = self.progress is None
        with tqdm(
            total=self.max_iter,
            desc=name,
            disable=None if automatic else not self.progress,
            delay=1.0 if automatic else 0.0,
            leave=not automatic,
        ) as bar:
            for iteration in range(1, self.max_iter + 1):
                started = time.perf_counter()
                loss, fit = solver.step()
                history.append(Record(iteration, loss, fit, time.perf_counter() - started))
                converged = self._has_converged(history)
                bar.set_postfix_str(f"fit {fit:.6g}", refresh=False)
                bar.update()
                stopped = self.callback is not None and self.callback(
                    history[-1], CPModel(*solver.snapshot(), history, converged)
                )
                if converged or stopped:
                    break
        return CPModel(*solver.snapshot(), history, converged)

    def _has_converged(self, history: list[Record]) -> bool:
        # Relative, because a very sparse tensor starts on a plateau where the fit is near 1e-7.
        if len(history) < 2 or self.tol == 0:
            return False
        return abs(history[-1].fit - history[-2].fit) <= self.tol * abs(history[-1].fit)
