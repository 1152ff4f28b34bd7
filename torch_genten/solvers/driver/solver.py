"""What the driver asks of a method: a `Problem`, which makes a `Solver` for each start."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from ...results.fitted import Model
from ...support.arithmetic import times_power_of_two
from ..data import Data
from .checkpoints import Saved
from .restarts import Restart


class Step(NamedTuple):
    """The outcome of one iteration.

    Attributes:
        converged: the verdict of the solver's own stopping rule, or None for the usual rule.
        more_precise: whether this loss overrules any lower one before it, which must be owed to
            rounding or to sampling.
    """

    loss: float
    fit: float | None
    converged: bool | None = None
    more_precise: bool = False

    @classmethod
    def of_squares(cls, explained: float, total: float, exponent: int) -> "Step":
        """Makes a step from ‖X‖² − ‖X − M‖² and ‖X‖², with X and M divided by 2**`exponent`."""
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
        """Takes a loss that was summed in `dtype`, from terms whose magnitudes add up to `size`."""
        return cls(loss, (size + abs(loss)) * torch.finfo(dtype).eps ** 0.6)


class Solver(ABC, Generic[Model]):
    """A method, and its state from one iteration to the next.

    Attributes:
        thorough: whether the stopping rule judges a close fit by the change in its error. On data
            that sit on a level, the fit is within `tol` of 1 long before the patterns are found.
        has_settled: whether the model has already converged on most of the data, so that early
            stopping need not wait for its error to fall again.
    """

    thorough = False
    has_settled = False

    @abstractmethod
    def step(self, iteration: int) -> Step:
        """Runs iteration number `iteration`, counted from 1."""

    @abstractmethod
    def snapshot(self) -> Model:
        """Returns the model so far, in memory of its own. The driver adds its history."""

    def draft(self) -> Model:
        """Returns the snapshot, or one in a lower precision if that is much quicker."""
        return self.snapshot()

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """Returns all that changes in a step. Checkpoints store it, so its meaning is fixed."""

    @abstractmethod
    def restore(self, state: dict[str, Tensor]) -> None:
        """Takes back what `state` gave, before the first step."""

    def measure(self) -> Measure:
        """Computes the loss of a restored model anew, for a checkpoint that no hash vouches for.

        No step may follow. A solver whose checkpoints always have a hash need not do this.
        """
        raise ValueError("the checkpoint is damaged: it has no hash of its tensor")

    def remeasure(self) -> Step | None:
        """Returns the last step's outcome more precisely than the step did, if that is needed."""
        return None


class Problem(ABC, Generic[Model]):
    """What all the starts of one run share.

    Attributes:
        name: that of the solver, for the progress bar and for checkpoints.
        data: the whole tensor.
        identity: what a checkpoint must have in common with this run, apart from `data`.
        has_user_code: whether the objective holds code that `identity` cannot describe.
        rounds: how often to call `propose`, once the best start is known.
    """

    name: str
    data: Data
    identity: dict[str, Any]
    has_user_code = False
    rounds = 0

    @abstractmethod
    def solver(self, restart: Restart) -> Solver[Model]:
        """Makes the solver for one start."""

    @abstractmethod
    def finish(self, model: Model) -> Model:
        """Brings a solver's snapshot into the form that users get. It may change the snapshot."""

    def propose(self, model: Model, generator: torch.Generator) -> Solver[Model] | None:
        """Makes a solver that may reach a better model than this one, if it sees a way."""
        return None

    def upgrade(self, saved: Saved, check_loss: Callable[..., None]) -> None:
        """Converts a checkpoint's state, if an earlier release laid it out differently.

        `check_loss(solver, state, loss)` refuses a state that does not have that loss.
        """
