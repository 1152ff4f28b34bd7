"""Watches any solver's error on entries that it does not see, and keeps its best model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...kernels.precision import in_widest_dtype, squared_norm
from ...support.arithmetic import times_power_of_two
from ...tensors.coo import Coo
from .checkpoints import as_state, restore_into, stored_numbers
from .loop import Measure, Solver, Step

# Iterations without a better held-out error, after which a run ends.
_PATIENCE = 10


@dataclass(frozen=True)
class HeldOut:
    """The entries that are kept out, with the user's values divided by 2**`exponent`.

    Attributes:
        training_squares: the sum of the squares of the values that are fitted.
        loss: gives each entry's loss from the data and the model's values. None is least squares.
    """

    entries: Coo
    exponent: int
    training_squares: float
    loss: Callable[[Tensor, Tensor], Tensor] | None = None

    def error(self, weights: Tensor, factors: list[Tensor]) -> float:
        """Returns a model's root mean square error, or its mean loss, at the user's scale."""
        factors = [factor.contiguous() for factor in factors]
        shortest = min(range(len(factors)), key=lambda mode: len(factors[mode]))
        factors[shortest] = factors[shortest] * times_power_of_two(weights, -self.exponent)
        data, model = self.entries.values, self.entries.model_values(factors)
        if self.loss is not None:
            return float(self.loss(in_widest_dtype(data), in_widest_dtype(model)).mean())
        squares = float(squared_norm(model.sub_(data)))
        return times_power_of_two(math.sqrt(squares / len(data)), self.exponent)

    def whole_fit(self, training_fit: float, error: float) -> float:
        """Returns the fit over the fitted entries and these together."""
        held = times_power_of_two(error, -self.exponent) ** 2 * self.entries.nnz
        total = self.training_squares + float(squared_norm(self.entries.values))
        squares = (1 - training_fit) ** 2 * self.training_squares + held
        return 1 - math.sqrt(squares / total) if total else 1.0


class _Best(NamedTuple):
    """The iteration with the least error. A `fit` of NaN stands for none."""

    best_iteration: float
    best_loss: float
    best_fit: float


class Watched(Solver):
    """Reports the best model of another solver, and ends when that has long stayed the same."""

    def __init__(self, solver: Solver, held: HeldOut, tol: float) -> None:
        self._solver, self._held, self._tol = solver, held, tol
        self._best, self._latest_loss = _Best(0, 0.0, 0.0), 0.0
        self._error, self._prior = math.inf, solver.prior()
        self._model: tuple[Tensor, list[Tensor]] | None = None

    def step(self, iteration: int) -> Step:
        step, model = self._solver.step(iteration), self._solver.snapshot()
        self._latest_loss, error = step.loss, self._held.error(*model)
        least_gain = self._tol * abs(error)
        if self._model is None or error + least_gain < self._error or math.isnan(self._error):
            fit = math.nan if step.fit is None else self._held.whole_fit(step.fit, error)
            self._best, self._error = _Best(iteration, step.loss, fit), error
            self._model, self._prior = model, self._solver.prior()
        best_iteration, loss, fit = self._best
        ended = bool(step.converged) or iteration - best_iteration >= _PATIENCE
        return Step(loss, None if math.isnan(fit) else fit, ended)

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        assert self._model is not None
        return self._model[0].clone(), [factor.clone() for factor in self._model[1]]

    def held_out(self) -> float:
        return self._error

    def prior(self) -> Tensor | None:
        return self._prior

    def measure(self) -> Measure:
        return self._solver.measure()

    def _kept(self) -> dict[str, Tensor]:
        assert self._model is not None
        weights, factors = self._model
        kept = {f"held.factors.{mode}": factor for mode, factor in enumerate(factors)}
        prior = {} if self._prior is None else {"held.prior": self._prior}
        return kept | {"held.weights": weights} | prior

    def state(self) -> dict[str, Tensor]:
        numbers = self._best._asdict() | {"latest_loss": self._latest_loss}
        return self._solver.state() | self._kept() | as_state(numbers)

    def restore(self, state: dict[str, Tensor]) -> None:
        self._best = _Best(**stored_numbers(state, _Best._fields))
        measured, self._latest_loss = last_measured(state)
        self._solver.restore(measured)
        self._model = self._solver.snapshot()
        if measured is state:
            restore_into(self._kept(), state)
        else:
            self._solver.restore(state)
        self._error = self._held.error(*self._model)


def last_measured(state: dict[str, Tensor]) -> tuple[dict[str, Tensor], float]:
    """From the state of a `Watched`, returns one for its solver, and the loss on record for that.

    The first release stored no latest loss, and its best model as the solver's factors `best.*`.
    """
    if "latest_loss" in state:
        return state, stored_numbers(state, ["latest_loss"])["latest_loss"]
    best = {f"factors.{name[5:]}": t for name, t in state.items() if name.startswith("best.")}
    return state | best, stored_numbers(state, ["best_loss"])["best_loss"]
