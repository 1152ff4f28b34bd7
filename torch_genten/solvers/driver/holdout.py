"""Early stopping: watches a solver's error on entries that it does not see."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...results.fitted import Fitted, Model
from .checkpoints import as_state, stored, stored_numbers
from .solver import Measure, Solver, Step

# A run ends after this many iterations without a lower held-out error.
_PATIENCE = 10
# The history records the best model's loss, so a checkpoint's state holds the latest model's loss
# under this name.
LATEST_LOSS = "latest_loss"


class Verdict(NamedTuple):
    """A model's error on the entries that are kept out, and its fit over all the entries."""

    error: float
    fit: float | None


class HeldOut(Protocol[Model]):
    """The entries that are kept out of the fitting."""

    def judge(self, model: Fitted, training_fit: float | None = None) -> Verdict:
        """Measures a model. The verdict has a fit if the fit on the other entries is given."""

    def standard_error(self, model: Fitted) -> float:
        """Returns the standard error of a model's held-out error."""

    def finished(self, draft: Model) -> Model:
        """Copies a solver's draft into the form of a snapshot."""

    def remeasure(self, draft: Model, rough: Step) -> Step | None:
        """Returns the outcome of the finished model more precisely, if that is needed."""


class EarlyStopping(Solver[Model]):
    """Reports the best model of another solver, and ends when that has long stayed the same."""

    def __init__(self, solver: Solver[Model], held_out: HeldOut[Model], tol: float) -> None:
        self._solver = solver
        self._held_out = held_out
        self._tol = tol
        self._best: Model | None = None
        self._error = math.inf
        # Checkpoints store these numbers by their names. A fit of NaN stands for none.
        self._numbers = dict.fromkeys(("best_iteration", "best_loss", "best_fit", LATEST_LOSS), 0.0)

    def step(self, iteration: int) -> Step:
        step = self._solver.step(iteration)
        model = self._solver.draft()
        error, fit = self._held_out.judge(model, step.fit)
        numbers = self._numbers
        numbers[LATEST_LOSS] = step.loss
        is_better = error + self._tol * abs(error) < self._error
        if is_better or self._best is None or math.isnan(self._error):
            fit = math.nan if fit is None else fit
            numbers.update(best_iteration=iteration, best_loss=step.loss, best_fit=fit)
            self._best = model
            self._error = error
        patience = 1 if self._solver.has_settled else _PATIENCE
        ended = bool(step.converged) or iteration - numbers["best_iteration"] >= patience
        return Step(numbers["best_loss"], None if step.fit is None else numbers["best_fit"], ended)

    def snapshot(self) -> Model:
        assert self._best is not None
        model = self._held_out.finished(self._best)
        was_cast = model[0].dtype != self._best[0].dtype
        model.held_out = self._held_out.judge(model).error if was_cast else self._error
        model._standard_error = self._held_out.standard_error(model)
        return model

    def remeasure(self) -> Step | None:
        assert self._best is not None
        rough = Step(self._numbers["best_loss"], self._numbers["best_fit"])
        return self._held_out.remeasure(self._best, rough)

    def measure(self) -> Measure:
        return self._solver.measure()

    def state(self) -> dict[str, Tensor]:
        assert self._best is not None
        return self._solver.state() | best_as_state(self._best) | as_state(self._numbers)

    def restore(self, state: dict[str, Tensor]) -> None:
        self._numbers = stored_numbers(state, self._numbers)
        self._solver.restore(state)
        self._best = self._solver.snapshot()
        first = stored(state, f"held.{self._best._FIRST}", self._best[0].shape)
        if first.dtype == torch.float32 != self._best[0].dtype:  # it is a draft
            self._best = self._best.to(torch.float32)
        parameters = self._best._parameters().items()
        self._best._set_parameters({n: stored(state, f"held.{n}", t.shape) for n, t in parameters})
        self._error = self._held_out.judge(self._best).error


def best_as_state(model: Fitted) -> dict[str, Tensor]:
    """Names the tensors of the best model so far, as a checkpoint holds them."""
    return {f"held.{name}": tensor for name, tensor in model._parameters().items()}
