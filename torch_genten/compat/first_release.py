"""The first release's solvers, kept so that its checkpoints resume by the same arithmetic.

Such a checkpoint is recognised by having no `settings`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..solvers.completion.penalised import PenalisedCompletion
from ..solvers.completion.problem import CompletionProblem
from ..solvers.completion.rows import Effort
from ..solvers.completion.search import Search
from ..solvers.cp.observations import Observations
from ..solvers.driver.checkpoints import Saved, as_state
from ..solvers.driver.holdout import LATEST_LOSS, best_as_state
from ..solvers.driver.restarts import Restart, derived_seed
from ..solvers.driver.solver import Step
from ..solvers.gcp.poisson import Poisson
from ..solvers.gcp.problem import GcpProblem
from ..solvers.gcp.sample import Sample
from ..solvers.gcp.sampling import Sampler
from ..solvers.starts.initial import Start
from .fixed_sample import FixedSampleDescent


class _Completion(PenalisedCompletion):
    """Begins with sweeps under falling ridges in place of a search, and revives no component."""

    def _begin(self, search: Search) -> None:
        for sweep in range(45):
            for mode in self.free:
                damping = 3 * 0.9**sweep * self._equations.diagonal(self.factors, mode).mean(0)
                self._descend(mode, damping + self._ridge, Effort(2, 1.0))
            self.balance()
        self._sweep(self._ridge)

    def _effort(self, mode: int) -> Effort:
        return Effort(4, 1.0)

    def _revive(self) -> None:
        pass


class FirstCompletionProblem(CompletionProblem):
    def solver_from(self, start: Start) -> _Completion:
        return _Completion(self.observed, start)

    def upgrade(self, saved: Saved, check_loss: Callable[..., None]) -> None:
        """Converts the state of a checkpoint that the first release wrote with `holdout`.

        That release stored the best model so far as a copy of the solver's factors, under the names
        `best.*`.
        """
        state = saved.state
        if self.held_out is None or LATEST_LOSS in state:
            return
        best = {name.replace("best.", "factors."): state[name] for name in state if "best." in name}
        solver = self.solver_from(self.start(Restart(0, saved.seed, self.options.init)))
        check_loss(solver, state | best, saved.history[-1].loss)
        state |= best_as_state(solver.snapshot())
        solver.restore(state)
        state |= as_state({LATEST_LOSS: self.data.compute(solver.measure).loss})
        if saved.best is not None:
            saved.best.held_out = self.held_out.judge(saved.best.to(self.data.tensor.device)).error


class _Poisson(Poisson):
    """Has no annealing and no stopping rule of its own, and updates each mode three times."""

    def __init__(self, data: Observations, start: Start, tol: float) -> None:
        super().__init__(data, start, tol)
        self.scalar_state = {}

    def step(self, iteration: int) -> Step:
        for mode in self.free:
            exposure = self._exposure(mode)
            for update in range(3):
                self._update(mode, self.factors, exposure, lift=update == 0)
        return Step(self._measure(self.balance()).loss, None)


class _UniformSampler(Sampler):
    def __init__(self, data: Observations, less_the_sum: bool) -> None:
        self._data = data
        self.less_the_sum = less_the_sum
        self.size = max(4096, 2 * sum(data.shape), data.coo.nnz // 50)

    def draw(self, size: int, generator: torch.Generator) -> Sample:
        x = self._data.coo

        def draw(length: int, dtype: torch.dtype) -> Tensor:
            return torch.randint(length, (size,), generator=generator, dtype=dtype, device=x.device)

        stored = x if x.nnz <= size else x.select(draw(x.nnz, torch.int64))
        cells = None
        if self._data.implicit_zeros:
            cells = torch.stack([draw(length, x.indices.dtype) for length in x.shape])
        return self._sample(stored, x.nnz / max(stored.nnz, 1), cells, math.prod(x.shape) / size)


class _Descent(FixedSampleDescent):
    """Draws uniformly and on the tensor's device, and counts dropped rows in its step sizes."""

    def _make_sampler(self, generator: torch.Generator) -> Sampler:
        return _UniformSampler(self.data, self._has_small_odds)

    def _generator(self, iteration: int) -> torch.Generator:
        seed = derived_seed(self._seed, 1, iteration)
        return torch.Generator(self.data.coo.device).manual_seed(seed)

    def _scale_on_sample(self, generator: torch.Generator) -> None:
        self.scale_start(self._fixed, finely=False)

    def _typical_entry(self, mode: int) -> float:
        held_share = len(self.factors[mode]) / self.data.shape[mode]
        return super()._typical_entry(mode) * math.sqrt(held_share)


class FirstGcpProblem(GcpProblem):
    poisson = _Poisson
    descent = _Descent
    _exact = None
