"""One start of a run: a solver, and the history of its iterations."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...results import Record
from ...support.arithmetic import times_power_of_two
from ..data import Data


class Step(NamedTuple):
    """The outcome of one iteration.

    Attributes:
        converged: the verdict of the solver's own stopping rule, or None for the usual rule.
        sharper: whether the loss, which cannot rise, is now known to more digits than before.
    """

    loss: float
    fit: float | None
    converged: bool | None = None
    sharper: bool = False

    @classmethod
    def of_squares(cls, explained: float, total: float, exponent: int) -> "Step":
        """Takes ‖X‖² − ‖X − M‖² and ‖X‖², for X and M that were divided by 2**`exponent`."""
        share = min(explained / total, 1.0) if total else 1.0
        residual = times_power_of_two(math.sqrt(total * (1 - share)), exponent)
        # This is 1 - sqrt(1 - share), in a form that keeps its digits when the fit is tiny.
        return cls(residual * residual, share / (1 + math.sqrt(1 - share)))


class Measure(NamedTuple):
    """A loss, and a bound on how far rounding may have moved it."""

    loss: float
    uncertainty: float

    @classmethod
    def of(cls, loss: float, size: float, dtype: torch.dtype) -> "Measure":
        """Takes a loss that is a sum of terms, computed in `dtype`, of about this total size."""
        return cls(loss, (size + abs(loss)) * torch.finfo(dtype).eps ** 0.6)


class Solver(ABC):
    """A method, and its state from one iteration to the next."""

    @abstractmethod
    def step(self, iteration: int) -> Step:
        """Runs iteration number `iteration`, counted from 1."""

    @abstractmethod
    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        """Returns the weights and factors so far, in memory of their own."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """Returns all that changes in a step. Checkpoints store it, so its meaning is fixed."""

    @abstractmethod
    def restore(self, state: dict[str, Tensor]) -> None:
        """Takes back what `state` gave, before the first step."""

    @abstractmethod
    def measure(self) -> Measure:
        """Works out afresh the loss of the model that `restore` gave. No step may follow."""

    def held_out(self) -> float | None:
        """Returns the error of the snapshot on the entries that are kept out, if any are."""
        return None

    def prior(self) -> Tensor | None:
        """Returns what has been learned of the snapshot's rows, if anything; see `RowPrior`."""
        return None

    def remeasure(self) -> Step | None:
        """Returns the last step's outcome in the model's precision, if it was found in less."""
        return None


@dataclass
class Attempt:
    """A solver on its way to convergence."""

    solver: Solver
    data: Data
    tol: float
    history: list[Record] = field(default_factory=list)
    converged: bool = False

    def advance(self) -> None:
        """Runs one iteration, and records it."""
        started, iteration = time.perf_counter(), len(self.history) + 1
        step = self.data.compute(lambda: self.solver.step(iteration))
        _record(self.history, step, time.perf_counter() - started)
        verdict = step.converged
        self.converged = has_settled(self.history, self.tol) if verdict is None else verdict

    def exact_history(self) -> list[Record]:
        """Returns the history, with a last record that is right to the model's own precision."""
        step, history = self.data.compute(self.solver.remeasure), list(self.history)
        if step is not None:
            _record(history, step, history.pop().seconds)
        return history


def has_settled(history: list[Record], tol: float) -> bool:
    """Applies the usual stopping rule."""
    # Relative, because a very sparse tensor starts on a plateau where the fit is near 1e-7.
    if len(history) < 2 or tol == 0:
        return False
    before, now = (r.loss if r.fit is None else r.fit for r in history[-2:])
    return abs(now - before) <= tol * abs(now)


def _record(history: list[Record], step: Step, seconds: float) -> None:
    if step.sharper:
        # Any earlier loss below this one owed that to rounding.
        history[:] = [
            record._replace(loss=step.loss, fit=step.fit) if record.loss < step.loss else record
            for record in history
        ]
    history.append(Record(len(history) + 1, step.loss, step.fit, seconds))
