"""Starts a fit from a *pilot*: a short fit that has neither its penalties nor its ties.

A random start explains next to nothing, so `L1` would set all of it to zero at once. And a
constraint such as `Unimodal` fixes the place of a component before that has found its pattern.
"""

import contextlib
import dataclasses

import torch
from torch import Tensor

from ...kernels.matmul_precision import full_precision
from ...objective import Objective
from ...objective.penalties import Penalty, Smooth, filled_rows
from ...results import CPModel
from ...results.measures import unit_columns
from ..cp.problem import CpProblem
from ..cp.ties import tied_start
from ..driver.loop import Attempt
from ..driver.restarts import Restart, derived_seed
from ..driver.run import Run
from ..driver.solver import Problem, Solver
from ..starts.initial import Start
from .learning import LEAST_KNOWN_SLICES, learned
from .mode_penalty import ModePenalty

# A pilot fit runs at most this many iterations.
_PILOT_ITERATIONS = 30
# A pilot for tied modes may run this many, since its untied sweeps gain more than tied ones.
_UNTIED_ITERATIONS = 100
# On a matrix, this many starts compete, each from a pilot of its own.
_MATRIX_STARTS = 4
# They are compared after at most this many iterations with the penalties.
_TRIAL_ITERATIONS = 30
# There is no such contest if `Data.work`, the cost of a pass, is above this.
_MAX_TRIAL_WORK = 1 << 24
# The stream of random numbers for those starts; see `derived_seed`.
_MATRIX_STREAM = 6
# The length of the proximal step that tests which sign of a column a penalty prefers.
_PROBING_STEP = 0.5


class PilotedProblem(Problem[CPModel]):
    """Runs a pilot fit before each start of another problem. A resumed run repeats the pilot."""

    def __init__(self, problem: CpProblem, run: Run[CPModel]) -> None:
        self._pilot_problem = problem.with_objective(problem.objective.for_a_pilot())
        self._problem = problem
        self.name = problem.name
        self.data = problem.data
        self.has_user_code = problem.has_user_code
        self.rounds = problem.rounds
        # The pilot fit from which strengths were learned, until the first start has used it.
        self._first_pilot: CPModel | None = None
        given = problem.objective.given
        for mode, own in given.items():
            given[mode] = tuple(self._with_a_strength(penalty, mode, run) for penalty in own)
        self._problem = problem.with_objective(problem.objective.with_given(given))
        self.identity = self._problem.identity

    def _with_a_strength(self, penalty: Penalty, mode: int, run: Run[CPModel]) -> Penalty:
        """Learns the strength of a `Smooth` that has none. Checkpoints keep it as a setting."""
        if type(penalty) is not Smooth or penalty.strength is not None:
            return penalty
        setting = f"learned_strength.{mode}"
        if setting in run.settings:
            # A malformed strength is ignored here. The checkpoint is then refused later, as one
            # that was written with other penalties.
            with contextlib.suppress(TypeError):
                return dataclasses.replace(penalty, strength=run.settings[setting])
        model = self._first_pilot = self._first_pilot or self._pilot(
            Restart(0, run.seed, self._problem.options.init)
        )
        information = self._problem.slice_information(model, mode)
        if information.shares.count_nonzero() < LEAST_KNOWN_SLICES:
            raise ValueError(
                f"Smooth needs {LEAST_KNOWN_SLICES} known slices of mode {mode} to learn its "
                "strength; give it one"
            )
        smooth = learned(penalty, model.factors[mode] * model.weights, information)
        run.settings[setting] = smooth.strength
        return smooth

    def _run(self, solver: Solver[CPModel], iterations: int) -> float:
        """Returns the loss that the solver reaches."""
        *_, last = Attempt(solver, self._problem.options.tol, self.data.compute).iterate(iterations)
        return last.loss

    def _pilot(self, restart: Restart) -> CPModel:
        with full_precision(self.data.tensor.device):
            pilot = self._pilot_problem.solver(restart)
            self._run(
                pilot, _UNTIED_ITERATIONS if self._problem.objective.tied else _PILOT_ITERATIONS
            )
            return pilot.snapshot()

    def _start_from_a_pilot(self, restart: Restart) -> Start:
        objective = self._problem.objective
        first, self._first_pilot = self._first_pilot, None
        weights, factors = first if first and not restart.number else self._pilot(restart)
        for mode in self.data.gaps.keys() & objective.whole_modes:
            factors[mode] = filled_rows(
                factors[mode], self.data.gaps[mode], objective.penalties[mode]
            )
        if objective.tied:
            weights, factors = tied_start(weights, factors, objective)
        _choose_signs(weights, factors, objective)
        return Start(weights, factors, restart.seed)

    def _best_for_a_matrix(self, restart: Restart) -> Start:
        """Tries several starts under the penalties, and returns the best one's model.

        Any rotation of a matrix's factors fits equally well, so the pilot's is arbitrary. Under the
        penalties, each rotation can lead to a different local minimum.
        """
        trials = []
        for number in range(_MATRIX_STARTS):
            seed = derived_seed(restart.seed, _MATRIX_STREAM, number)
            start = self._start_from_a_pilot(Restart(0, seed, "random") if number else restart)
            solver = self._problem.solver_after_search(start)
            trials.append((self._run(solver, _TRIAL_ITERATIONS), solver.snapshot()))
        _, best = min(trials, key=lambda trial: trial[0])
        return Start(*best, restart.seed)

    def _continues(self, model: CPModel) -> bool:
        """Says whether a given model has been through a pilot fit of its own."""
        return (
            model._objective.needs_a_pilot and model._objective.tied == self._problem.objective.tied
        )

    def solver(self, restart: Restart) -> Solver[CPModel]:
        problem = self._problem
        if isinstance(restart.init, CPModel) and self._continues(restart.init):
            start = problem.start(restart)
            if start.weights is not None and problem.objective.tied:
                weights, factors = tied_start(
                    *unit_columns(*restart.init.to(start.weights), problem.objective.free_modes),
                    problem.objective,
                )
                start = Start(weights, factors)
            return problem.watched(problem.solver_from(start))
        is_matrix = len(self.data.tensor.shape) == 2 and problem.objective.runs_als
        (is_costly,) = self.data.tensor.group.any(self.data.work > _MAX_TRIAL_WORK)
        if is_matrix and problem.searches(restart) and not is_costly:
            return problem.solver_after_search(self._best_for_a_matrix(restart))
        return problem.solver_after_search(self._start_from_a_pilot(restart))

    def finish(self, model: CPModel) -> CPModel:
        return self._problem.finish(model)

    def propose(self, model: CPModel, generator: torch.Generator) -> Solver[CPModel] | None:
        return self._problem.propose(model, generator)


def _choose_signs(weights: Tensor, factors: list[Tensor], objective: Objective) -> None:
    """Flips the columns whose opposites suit their penalty better. The model stays the same."""
    flippable = [
        mode
        for mode in objective.free_modes
        if mode not in (*objective.nonnegative_modes, *objective.tied)
    ]
    choosy = [mode for mode in flippable if mode not in objective.signed_modes]
    if not choosy:
        return
    flips = torch.ones_like(weights).repeat(len(factors), 1)
    preferences = torch.zeros_like(flips)
    for mode in choosy:
        penalty = ModePenalty(objective.penalties[mode])
        rows = factors[mode] * weights
        plus, minus = ((penalty.prox(b, _PROBING_STEP) - b).norm(dim=0) for b in (rows, -rows))
        flips[mode] = torch.where(minus < plus, -1, 1)
        preferences[mode] = (plus - minus).abs()
    # The model stays the same only if each component has an even number of flips. So where the
    # number is odd, the mode with the weakest preference is flipped once more.
    least = torch.tensor(flippable, device=weights.device)[preferences[flippable].argmin(0)]
    flips[least, torch.arange(len(weights), device=weights.device)] *= flips.prod(0)
    for mode in flippable:
        factors[mode] *= flips[mode]
