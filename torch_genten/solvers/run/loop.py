"""The outer loop of every solver: restarts, stopping, history, callback and progress bar."""

import os
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from tqdm import tqdm

from ...kernels.precision import without_autocast
from ...results import CPModel, Record
from ...results.labels import check_labels
from .checkpoints import Checkpoint, Progress
from .data import Data
from .interrupts import Interrupted, deferred_interrupt
from .options import Options
from .restarts import Restart, shortfall
from .starts import Start, make_start


class Step(NamedTuple):
    """The outcome of one iteration.

    `converged` is None where the usual rule applies.
    """

    loss: float
    fit: float | None
    converged: bool | None = None


class Solver(Protocol):
    def step(self, iteration: int) -> Step:
        """Runs iteration number `iteration`, counted from 1."""

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        """Returns the weights and factors so far, in memory of their own."""

    def state(self) -> dict[str, Tensor]:
        """Returns all that changes in a step. Checkpoints store it, so its meaning is fixed."""

    def restore(self, state: dict[str, Tensor]) -> None: ...


class Run:
    """One call of a solver. `method` names it, and the options beside `l2` that define its loss."""

    def __init__(self, options: Options, data: Data, method: dict[str, Any]) -> None:
        self.options, self.tensor, self.team = options, data.tensor, data.tensor.team
        self.method: dict[str, Any] = method | {"l2": options.l2}
        with self.team.together():
            self.fixed = options.fixed(len(self.tensor.shape))
            self.labels = check_labels(options.labels, self.tensor.shape)
        self._checkpoint, self._resumed = None, None
        if options.checkpoint is not None:
            identity = data.identity() | {"rank": options.rank, "fixed_modes": self.fixed}
            path = os.fspath(options.checkpoint)
            self._checkpoint = Checkpoint(path, identity | self.method, self.team)
            self._resumed = self._checkpoint.load() if options.resume else None
        self.seed = self._choose_seed()
        self._best: CPModel | None = None

    def _choose_seed(self) -> int:
        seed = self.options.seed
        if self._resumed is not None:
            if seed not in (None, self._resumed.seed):
                raise ValueError(f"seed is {seed}, but the checkpoint's is {self._resumed.seed}")
            return self._resumed.seed
        return self.team.from_leader(
            int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        )

    def _start(self, restart: int) -> Start:
        _, seed, init = Restart.of_run(restart, self.seed, self.options.init)
        assert seed is not None
        rank, generator = self.options.rank, torch.Generator().manual_seed(seed)
        start = make_start(self.tensor, rank, init, generator)
        if restart and self.fixed:
            given = make_start(self.tensor, rank, self.options.init, generator)
            for mode in self.fixed:
                start.factors[mode] = given.factors[mode]
        return start

    def solve(self, make_solver: Callable[[Start], Solver]) -> CPModel:
        # Autocast would run the solvers' matrix products in half precision.
        with without_autocast(self.tensor.values.device):
            resumed, history, converged = self._resumed, [], False
            first = resumed.restart if resumed else 0
            solver = make_solver(self._start(first))
            if resumed:
                solver.restore(resumed.state)
                self._best, history = resumed.best, resumed.history
                converged = resumed.converged and resumed.tol == self.options.tol
                self._resumed = resumed = None
            with deferred_interrupt() as pressed:
                for restart in range(first, max(self.options.restarts, first + 1)):
                    if restart > first:
                        solver, history, converged = make_solver(self._start(restart)), [], False
                    converged, stopped = self._iterate(solver, restart, history, converged, pressed)
                    self._best = model = self._better(self._model(solver, history, converged))
                    del solver
                    if self.team.any(pressed.is_set())[0]:
                        raise Interrupted(model)
                    if stopped:
                        break
        return model

    def _iterate(
        self,
        solver: Solver,
        restart: int,
        history: list[Record],
        converged: bool,
        pressed: threading.Event,
    ) -> tuple[bool, bool]:
        """Extends `history`. Returns whether the start converged, and whether it was stopped."""
        callback, checkpoint, stopped = self.options.callback, self._checkpoint, False
        (watched,) = self.team.any(callback is not None)
        saved = len(history)

        def save() -> None:
            nonlocal saved
            if checkpoint is not None and saved < len(history):
                saved, where = len(history), (self.seed, self.options.tol, restart, self._best)
                model = self._better(self._model(solver, history, converged))
                checkpoint.save(model, Progress(*where, history, converged, solver.state()))

        with self._bar(restart, len(history)) as bar:
            while len(history) < self.options.max_iter and not (converged or stopped):
                started, iteration = time.perf_counter(), len(history) + 1
                loss, fit, verdict = solver.step(iteration)
                history.append(Record(iteration, loss, fit, time.perf_counter() - started))
                converged = self._has_settled(history) if verdict is None else verdict
                bar.set_postfix_str(f"loss {loss:.6g}" if fit is None else f"fit {fit:.6g}", False)
                bar.update()
                if checkpoint is not None and self.team.any(checkpoint.due())[0]:
                    save()
                if watched:
                    model = self._model(solver, history, converged)
                    try:
                        with self.team.together():
                            stopped = bool(callback and callback(history[-1], model))
                    except Exception:
                        save()
                        raise
                (stopped,) = self.team.any(stopped or pressed.is_set())
        save()
        return converged, stopped

    def _bar(self, restart: int, done: int) -> Any:
        # Unless asked for, the bar shows only on a terminal, and only if the run takes a while.
        progress = self.options.progress if self.team.leads else False
        restarts = self.options.restarts
        return tqdm(
            total=self.options.max_iter,
            initial=done,
            desc=self.method["solver"] + f", start {restart + 1} of {restarts}" * (restarts > 1),
            disable=None if progress is None else not progress,
            delay=1.0 if progress is None else 0.0,
            leave=progress is not None,
        )

    def _model(self, solver: Solver, history: list[Record], converged: bool) -> CPModel:
        return CPModel(*solver.snapshot(), history, converged, self.labels, self.method)

    def _better(self, model: CPModel) -> CPModel:
        best = self._best
        if best is None or shortfall(model) < shortfall(best):
            return model
        weights, *factors = (t.to(model.weights.device) for t in (best.weights, *best.factors))
        return CPModel(weights, factors, best.history, best.converged, self.labels, self.method)

    def _has_settled(self, history: list[Record]) -> bool:
        # Relative, because a very sparse tensor starts on a plateau where the fit is near 1e-7.
        if len(history) < 2 or self.options.tol == 0:
            return False
        before, now = (r.loss if r.fit is None else r.fit for r in history[-2:])
        return abs(now - before) <= self.options.tol * abs(now)
