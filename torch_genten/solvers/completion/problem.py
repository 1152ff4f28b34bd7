"""The `Problem` through which the driver runs `cp_complete`: least squares on stored entries."""

from ...results import CPModel
from ..cp.entrywise import EntrywiseProblem
from ..driver.solver import Solver
from ..starts.initial import Start
from .learned import LearnedCompletion
from .penalised import PenalisedCompletion


class CompletionProblem(EntrywiseProblem):
    name = "cp_complete"

    def solver_from(self, start: Start) -> Solver[CPModel]:
        if self.objective.learns_prior:
            return LearnedCompletion(self.observed, start, self.options.tol)
        return PenalisedCompletion(self.observed, start)
