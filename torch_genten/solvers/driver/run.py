"""One call of a solver: puts the driver's parts together around the loop."""

import copy
import functools
import time
from collections.abc import Callable
from typing import Any, Generic

import torch

from ...kernels.matmul_precision import full_precision
from ...results.fitted import Fitted, Model, Record
from ...support.progress import Bar
from ...tensors.ownership import Ownership
from ..options import RunOptions
from .checkpoints import Checkpoint, Saved
from .gathering import dealt_out, with_factors_moved, with_rows_moved
from .holdout import LATEST_LOSS
from .interrupts import Deferral, Interrupted, deferred_interrupt
from .loop import Attempt
from .restarts import Restart, Restarts, derived_seed
from .solver import Problem, Solver

# The stream of random numbers for refinement; see `derived_seed`.
_REFINEMENT_STREAM = 2


class Run(Generic[Model]):
    """Opens the checkpoint and settles the seed. `solve` then runs a problem, once.

    Its models have only this process's own rows, until one is written or given to the user.

    Attributes:
        saved: where the run stood at its last checkpoint, if it has resumed from one or saved one.
        settings: the options that choose the method. A resumed run has its checkpoint's.
    """

    def __init__(
        self, options: RunOptions, ownership: Ownership | None = None, **settings: Any
    ) -> None:
        self._options = options
        self._ownership = ownership or Ownership(())
        self._group = group = self._ownership.group
        path = options.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, group)
        self.saved = self._checkpoint.load() if self._checkpoint and options.resume else None
        if group.size > 1 and options.resume:
            self.saved = dealt_out(self.saved, self._ownership)
        self.settings = self.saved.settings if self.saved else settings
        self.seed = self._choose_seed()
        self._restarts: Restarts[Model] = Restarts(options.restarts, self.seed, options.init)
        (self._has_callback,) = group.any(options.callback is not None)
        self._bar = Bar(options.progress if group.is_leader else False)
        self._ctrl_c = Deferral()

    def _choose_seed(self) -> int:
        seed = self._options.seed
        if self.saved is None:
            drawn = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
            return self._group.from_leader(drawn)
        if seed not in (None, self.saved.seed):
            raise ValueError(f"seed is {seed}, but the checkpoint's is {self.saved.seed}")
        return self.saved.seed

    def solve(self, problem: Problem[Model]) -> Model:
        """Returns the best model of all starts, after the problem's rounds of refinement."""
        self._problem = problem
        if self._checkpoint is not None:
            self._identity = {"solver": problem.name} | problem.data.identity() | problem.identity
            self._fingerprint = problem.data.fingerprint()
        with full_precision(problem.data.tensor.device):
            # Within a persistent region, the user's callback would find torch on one thread.
            return self._solve() if self._has_callback else problem.data.region.run(self._solve)

    def _solve(self) -> Model:
        # Until the first solver is made there is no model to keep, so Ctrl-C acts at once.
        ready = [self._resume(self.saved) if self.saved else self._begin(self._restarts.current)]
        with deferred_interrupt() as self._ctrl_c:
            model, stopped = self._restarts.run(
                lambda restart: self._complete(ready.pop() if ready else self._begin(restart))
            )
            if self._problem.rounds and not stopped:
                model = self._refine(model)
            if self._options.gather:
                to_all = self._options.gather == "all"
                model = with_factors_moved(
                    model, self._ownership.whole if to_all else self._ownership.to_leader
                )
            if self._is_interrupted():
                raise Interrupted(model)
        return model

    def _begin(self, restart: Restart) -> Attempt[Model]:
        solver = self._problem.data.region.run(lambda: self._problem.solver(restart))
        return Attempt(solver, self._options.tol, self._problem.data.compute)

    def _resume(self, saved: Saved) -> Attempt[Model]:
        """Checks that the checkpoint is of this run, and restores the start that it had reached."""
        assert self._checkpoint is not None
        problem = self._problem
        restarts = self._restarts
        self._checkpoint.check_same_run(saved, self._identity, self._fingerprint)
        restarts.number = saved.restart
        problem.upgrade(saved, self._check_loss)
        if saved.fingerprint is None or problem.has_user_code:
            recorded = float(saved.state.get(LATEST_LOSS, saved.history[-1].loss))
            self._check_loss(problem.solver(restarts.current), saved.state, recorded)
        restarts.best = saved.best and problem.finish(saved.best.to(problem.data.tensor.device))
        attempt = self._begin(restarts.current)
        attempt.solver.restore(saved.state)
        attempt.history = list(saved.history)
        attempt.converged = saved.converged and saved.tol == self._options.tol
        return attempt

    def _check_loss(self, solver: Solver[Model], state: dict[str, Any], recorded: float) -> None:
        """Refuses a checkpoint whose state does not have the loss that it records."""
        solver.restore(state)
        loss, uncertainty = self._problem.data.compute(solver.measure)
        if not (loss == recorded or abs(loss - recorded) <= uncertainty):
            raise ValueError(
                f"{self._options.checkpoint} is from another tensor or loss function: it records "
                f"a loss of {recorded:.9g}, but here its model has {loss:.9g}"
            )

    def _complete(self, attempt: Attempt[Model]) -> tuple[Model, bool]:
        """Takes a start to its end. Returns its model, and whether the user stopped the run."""
        restarts = self._restarts
        title = self._problem.name
        title += f", start {restarts.number + 1} of {restarts.count}" * (restarts.count > 1)
        steps = range(len(attempt.history), self._options.max_iter)
        stopped = False
        for _ in self._bar(attempt.iterate(steps.stop), title, steps, _status):
            if self._checkpoint is not None and self._checkpoint.is_due():
                self._save(attempt)
            try:
                stopped = self._user_stops(lambda: self._model(attempt, attempt.history))
            except Exception:
                if self._has_callback:  # a fault in it must not cost the iterations so far
                    self._save(attempt)
                raise
            if stopped:
                break
        model = self._model(attempt)
        self._save(attempt, model)
        return model, stopped or self._is_interrupted()

    def _save(self, attempt: Attempt[Model], model: Model | None = None) -> None:
        """Writes the checkpoint, unless there is none or it has this iteration already."""
        if self._ctrl_c.has_cut_short:  # a resumed run must do that iteration in full
            return
        restarts = self._restarts
        saved = self.saved
        place = restarts.number, len(attempt.history)
        is_saved = saved is not None and (saved.restart, len(saved.history)) == place
        if self._checkpoint is None or (is_saved and not self._checkpoint.has_failed):
            return
        best = restarts.better(model or self._model(attempt))
        self.saved = Saved(
            self.seed, attempt.tol, restarts.number, restarts.best, list(attempt.history),
            attempt.converged, attempt.solver.state(), self.settings, self._identity,
            self._fingerprint,
        )  # fmt: skip
        self._write(best)
        if not self._problem.rounds:  # only refinement writes this state again
            self.saved.state = {}

    def _write(self, model: Model) -> None:
        assert self._checkpoint is not None
        assert self.saved is not None
        started, move = time.perf_counter(), self._ownership.to_leader
        whole = with_factors_moved(model, move), with_rows_moved(self.saved, move)
        self._checkpoint.save(*whole, started)

    def _refine(self, model: Model) -> Model:
        """Adds one record for each round. A resumed run repeats the rounds."""
        title = f"{self._problem.name}, refining"
        for number in self._bar(range(self._problem.rounds), title):
            started = time.perf_counter()
            best = self._try_to_better(model, derived_seed(self.seed, _REFINEMENT_STREAM, number))
            _, loss, fit, _ = best.history[-1]
            record = Record(len(model.history) + 1, loss, fit, time.perf_counter() - started)
            history = [*model.history, record]
            model = best._with(best[0], *best.factors)
            model.history = history
            if self._checkpoint is not None and self.saved is not None:
                self._write(model)
            if self._user_stops(functools.partial(copy.deepcopy, model)):
                break
        return model

    def _try_to_better(self, model: Model, seed: int) -> Model:
        compute = self._problem.data.compute
        solver = compute(lambda: self._problem.propose(model, torch.Generator().manual_seed(seed)))
        if solver is None:
            return model
        attempt = Attempt(solver, self._options.tol, compute)
        for _ in attempt.iterate(self._options.max_iter):
            if self._is_interrupted():
                break
        return min(model, self._model(attempt), key=Fitted._shortfall)

    def _is_interrupted(self) -> bool:
        return self._group.any(self._ctrl_c.is_pressed)[0]

    def _user_stops(self, make_model: Callable[[], Model]) -> bool:
        """Shows the callback a model. Says whether it, or Ctrl-C, ends the run on any process."""
        callback = self._options.callback
        stopped = False
        if self._has_callback:
            model = with_factors_moved(make_model(), self._ownership.whole)
            with self._group.together():
                stopped = bool(callback and callback(model.history[-1], model))
        return self._group.any(stopped or self._ctrl_c.is_pressed)[0]

    def _model(self, attempt: Attempt[Model], history: list[Record] | None = None) -> Model:
        """Copies the attempt's model. Unless a history is given, its last record is made exact."""
        history = history or attempt.exact_history()
        model = self._problem.data.region.run(attempt.solver.snapshot)
        model.history = list(history)
        model.converged = attempt.converged and not self._ctrl_c.has_cut_short
        return self._problem.finish(model)


def _status(record: Record) -> str:
    return f"loss {record.loss:.6g}" if record.fit is None else f"fit {record.fit:.6g}"
