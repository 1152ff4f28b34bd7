"""The outer loop of every solver: starts, iterations, refinement, callbacks and checkpoints."""

import copy
import functools
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import torch

from ...kernels.matmul_precision import full_precision
from ...objective import Objective
from ...results import CPModel, Record
from ...results.labels import check_labels
from ...tensors.base import SolverTensor
from ..cp.degeneracy import warn_of_doubts
from ..cp.held_out import COMMON_SEED
from ..cp.snapshot import turn_upright
from ..data import Data
from ..starts.initial import Start, make_start
from .checkpoints import Checkpoint, Progress
from .holdout import HeldOut, Watched, last_measured
from .interrupts import Interrupted, deferred_interrupt
from .loop import Attempt, Solver
from .options import Options
from .progress_bar import progress_bar
from .restarts import Restart, derived_seed, shortfall

MakeSolver = Callable[[Start], Solver]
# From a model, makes a solver that may reach a better one, or returns None if it sees no way.
Propose = Callable[[CPModel, torch.Generator], Solver | None]

# The stream of random numbers for refinement; see `derived_seed`.
_REFINEMENT_STREAM = 2


class Run:
    """One call of a solver.

    Attributes:
        objective: what is minimised.
        settings: the options that choose how it gets there. A resumed run has its checkpoint's.
        split_seed: chooses the cells that are held out.
    """

    def __init__(
        self,
        options: Options,
        data: Data,
        objective: Objective,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self._held: HeldOut | None = None
        self._data = data
        self.options, self.tensor, self.group = options, data.tensor, data.tensor.group
        self.objective, self.fixed = objective, objective.fixed_modes
        with self.group.together():
            self.labels = check_labels(options.labels, self.tensor.shape)
        self._checkpoint, self._resumed = None, None
        if options.checkpoint is not None:
            identity = data.identity() | {"rank": options.rank, "holdout": options.holdout}
            path = os.fspath(options.checkpoint)
            self._checkpoint = Checkpoint(
                path, identity | objective.as_json(), data.fingerprint(), self.group
            )
            self._resumed = self._checkpoint.load() if options.resume else None
        self.seed = self._choose_seed()
        if options.holdout and COMMON_SEED.get() is not None:
            settings = (settings or {}) | {"split_seed": COMMON_SEED.get()}
        self.settings = self._resumed.settings if self._resumed else settings or {}
        self.split_seed: int = self.settings.get("split_seed", self.seed)
        (self._watched,) = self.group.any(options.callback is not None)
        self._best: CPModel | None = None
        self._ctrl_c = threading.Event()

    def _choose_seed(self) -> int:
        seed = self.options.seed
        if self._resumed is not None:
            if seed not in (None, self._resumed.seed):
                raise ValueError(f"seed is {seed}, but the checkpoint's is {self._resumed.seed}")
            return self._resumed.seed
        return self.group.from_leader(
            int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        )

    def hold_out(self, held: HeldOut, training: SolverTensor) -> None:
        """Has each model judged on `held`, and each start made from `training` alone."""
        self._held, self.tensor = held, training

    def _start(self, restart: int) -> Start:
        _, seed, init = Restart.of_run(restart, self.seed, self.options.init)
        assert seed is not None
        start = make_start(self.tensor, self.options.rank, init, seed)
        if restart and self.fixed:
            given = make_start(self.tensor, self.options.rank, self.options.init, seed)
            for mode in self.fixed:
                start.factors[mode] = given.factors[mode]
        return start

    def solve(
        self, make_solver: MakeSolver, propose: Propose | None = None, rounds: int = 0
    ) -> CPModel:
        """Returns the best model of all starts, after `rounds` tries at bettering it."""
        work = functools.partial(self._solve, make_solver, propose, rounds)
        with full_precision(self.tensor.device):
            # Within a region, the user's callback would find torch on one thread.
            return work() if self._watched else self._data.region.run(work)

    def _solve(self, make_solver: MakeSolver, propose: Propose | None, rounds: int) -> CPModel:
        restart, attempt = self._first_attempt(make_solver)
        with deferred_interrupt() as self._ctrl_c:
            while True:
                model, stopped = self._iterate(attempt, restart)
                if stopped or restart + 1 >= self.options.restarts:
                    break
                self._best, restart = model, restart + 1
                del attempt  # its memory must go before the next one's comes
                attempt = self._attempt(make_solver, restart)
            if propose is not None and rounds and not stopped:
                progress = self._progress(attempt, restart) if self._checkpoint else None
                del attempt
                model = self._refine(model, propose, rounds, progress)
            if self.group.any(self._ctrl_c.is_set())[0]:
                raise Interrupted(model)
        if self.options.warns_of_doubts and not self.fixed:
            warn_of_doubts(model)
        return model

    def _attempt(self, make_solver: MakeSolver, restart: int) -> Attempt:
        return self._attempt_of(self._data.region.run(lambda: make_solver(self._start(restart))))

    def _attempt_of(self, solver: Solver) -> Attempt:
        if self._held is not None:
            solver = Watched(solver, self._held, self.options.tol)
        return Attempt(solver, self._data, self.options.tol)

    def _first_attempt(self, make_solver: MakeSolver) -> tuple[int, Attempt]:
        """Begins start 0, or takes up the start at which the checkpoint stands."""
        resumed, self._resumed = self._resumed, None
        restart = resumed.restart if resumed else 0
        # Neither a hash nor a name vouches for these.
        if resumed and (resumed.fingerprint is None or self.objective.loss.is_custom):
            self._check_loss(make_solver, resumed)
        attempt = self._attempt(make_solver, restart)
        if resumed:
            attempt.solver.restore(resumed.state)
            self._best, attempt.history = resumed.best, resumed.history
            if self._held and self._best and self._best.held_out is None:
                self._best = self._remade(self._best, self._best.history)
                self._best.held_out = self._held.error(*self._best)
            attempt.converged = resumed.converged and resumed.tol == self.options.tol
        return restart, attempt

    def _check_loss(self, make_solver: MakeSolver, resumed: Progress) -> None:
        """Refuses a checkpoint whose model does not have the loss that it records."""
        solver, state = make_solver(self._start(resumed.restart)), resumed.state
        state, recorded = last_measured(state) if self._held else (state, resumed.history[-1].loss)
        solver.restore(state)
        loss, uncertainty = self._data.compute(solver.measure)
        if not (loss == recorded or abs(loss - recorded) <= uncertainty):
            raise ValueError(
                f"{self.options.checkpoint} is from another tensor or loss function: it records "
                f"a loss of {recorded:.9g}, but here its model has {loss:.9g}"
            )

    def _iterate(self, attempt: Attempt, restart: int) -> tuple[CPModel, bool]:
        """Takes a start to its end. Returns the best model so far, and whether the user stopped."""
        checkpoint, history, stopped = self._checkpoint, attempt.history, False
        saved = len(history)

        def save(model: CPModel | None = None) -> None:
            nonlocal saved
            if checkpoint is not None and saved < len(history):
                saved, best = len(history), model or self._better(self._model(attempt))
                checkpoint.save(best, self._progress(attempt, restart))

        restarts, max_iter = self.options.restarts, self.options.max_iter
        with self._bar(
            f", start {restart + 1} of {restarts}" * (restarts > 1), saved, max_iter
        ) as show:
            while len(history) < max_iter and not (attempt.converged or stopped):
                attempt.advance()
                show(history[-1])
                if checkpoint is not None and self.group.any(checkpoint.due())[0]:
                    save()
                try:
                    stopped = self._user_stops(lambda: self._model(attempt, exact=False))
                except Exception:
                    if self._watched:
                        save()
                    raise
        model = self._better(self._model(attempt))
        save(model)
        return model, stopped or self.group.any(self._ctrl_c.is_set())[0]

    def _refine(
        self,
        model: CPModel,
        propose: Propose,
        rounds: int,
        progress: Progress | None,
    ) -> CPModel:
        """Adds one record for each round. A resumed run repeats the rounds, from `progress`."""
        with self._bar(", refining", 0, rounds) as show:
            for number in range(rounds):
                started = time.perf_counter()
                seed = derived_seed(self.seed, _REFINEMENT_STREAM, number)
                best = self._try_to_better(model, propose, seed)
                _, loss, fit, _ = best.history[-1]
                record = Record(len(model.history) + 1, loss, fit, time.perf_counter() - started)
                model = self._remade(best, [*model.history, record])
                show(record)
                if self._checkpoint is not None and progress is not None:
                    self._checkpoint.save(model, progress)
                if self._user_stops(functools.partial(copy.deepcopy, model)):
                    break
        return model

    def _try_to_better(self, model: CPModel, propose: Propose, seed: int) -> CPModel:
        solver = self._data.compute(lambda: propose(model, torch.Generator().manual_seed(seed)))
        if solver is None:
            return model
        attempt, stopped = self._attempt_of(solver), False
        while len(attempt.history) < self.options.max_iter and not (attempt.converged or stopped):
            attempt.advance()
            (stopped,) = self.group.any(self._ctrl_c.is_set())
        return min(model, self._model(attempt), key=shortfall)

    def _user_stops(self, make_model: Callable[[], CPModel]) -> bool:
        """Shows the callback a model. Says whether it, or Ctrl-C, ends the run on any process."""
        callback, stopped = self.options.callback, False
        if self._watched:
            model = make_model()
            with self.group.together():
                stopped = bool(callback and callback(model.history[-1], model))
        return self.group.any(stopped or self._ctrl_c.is_set())[0]

    def _bar(self, stage: str, done: int, total: int) -> Any:
        wanted = self.options.progress if self.group.is_leader else False
        return progress_bar(wanted, self.objective.solver + stage, done, total)

    def _progress(self, attempt: Attempt, restart: int) -> Progress:
        return Progress(
            self.seed, self.options.tol, restart, self._best,
            attempt.history, attempt.converged, attempt.solver.state(), self.settings,
        )  # fmt: skip

    def _model(self, attempt: Attempt, *, exact: bool = True) -> CPModel:
        history = attempt.exact_history() if exact else attempt.history
        weights, factors = self._data.region.run(attempt.solver.snapshot)
        prior, held_out = attempt.solver.prior(), attempt.solver.held_out()
        if isinstance(self.options.init, str):  # given factors keep their signs
            signs = turn_upright(factors, self._signed_modes())
            if prior is not None:
                prior = torch.cat([prior[:1] * signs, prior[1:]])  # its centres turn too
        model = CPModel(weights, factors, history, attempt.converged, self.labels, None, held_out)
        model._objective, model._prior, model._holdout = self.objective, prior, self.options.holdout
        return model

    def _signed_modes(self) -> list[int]:
        """Lists the modes whose factors may be negative."""
        return [m for m in self.objective.free_modes if m not in self.objective.nonnegative_modes]

    def _better(self, model: CPModel) -> CPModel:
        """Returns this model or the best of the starts that have ended, whichever is better."""
        best = self._best
        if best is None or shortfall(model) < shortfall(best):
            return model
        return self._remade(best, best.history)

    def _remade(self, model: CPModel, history: list[Record]) -> CPModel:
        """Gives a model this history, and the labels and device that one from a file lacks."""
        moved = model.to(self.tensor.device)
        moved.history, moved.labels = list(history), self.labels
        return moved
