"""The loop over a solver's iterations, and the rule by which it stops."""

import operator
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic

from ...results.fitted import Model, Record
from .interrupts import must_hurry
from .solver import Solver, Step


@dataclass
class Attempt(Generic[Model]):
    """A solver on its way from one start, with the history of its iterations.

    Attributes:
        tol: for the usual stopping rule. At 0 that rule never stops.
        compute: calls the solver's arithmetic, on the threads that suit it.
    """

    solver: Solver[Model]
    tol: float = 0.0
    compute: Callable[[Callable[[], Any]], Any] = operator.call
    history: list[Record] = field(default_factory=list)
    converged: bool = False

    def iterate(self, max_iter: int) -> Iterator[Record]:
        """Yields each iteration's record, until convergence or a history of `max_iter`."""
        while len(self.history) < max_iter and not self.converged:
            self.advance()
            yield self.history[-1]

    def run_within_a_step(self, max_iter: int) -> None:
        """Iterates as a part of another solver's iteration, which Ctrl-C may cut short."""
        for _ in self.iterate(max_iter):
            if must_hurry():
                break

    def advance(self) -> None:
        """Runs one iteration, and records it."""
        started = time.perf_counter()
        step = self.compute(lambda: self.solver.step(len(self.history) + 1))
        _record(self.history, step, time.perf_counter() - started)
        self.converged = self._has_settled() if step.converged is None else step.converged

    def _has_settled(self) -> bool:
        if len(self.history) < 2 or self.tol == 0:
            return False
        before, now = (r.loss if r.fit is None else r.fit for r in self.history[-2:])
        if self.solver.thorough and now > 0.5:
            # An exact fit ends in rounding errors, which are as large as the error that is left.
            has_risen = self.history[-1].loss >= self.history[-2].loss
            return has_risen or abs(now - before) <= self.tol * (1 - now)
        # The change is relative, since a very sparse tensor starts where the fit is near 1e-7.
        return abs(now - before) <= self.tol * abs(now)

    def exact_history(self) -> list[Record]:
        """Returns the history, with a last record that is right to the model's own precision."""
        history = list(self.history)
        if step := self.compute(self.solver.remeasure):
            _record(history, step, history.pop().seconds)
        return history


def _record(history: list[Record], step: Step, seconds: float) -> None:
    if step.more_precise:
        # The loss cannot rise during a run. So an earlier record with a lower loss than this exact
        # one has a rounding error, and is corrected too.
        history[:] = [
            record._replace(loss=step.loss, fit=step.fit) if record.loss < step.loss else record
            for record in history
        ]
    history.append(Record(len(history) + 1, step.loss, step.fit, seconds))
