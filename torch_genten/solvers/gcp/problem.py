"""The `Problem` through which the driver runs `gcp`: any loss other than least squares."""

import functools

from ...results import CPModel
from ..cp.entrywise import EntrywiseProblem
from ..driver.loop import Attempt
from ..driver.restarts import Restart
from ..driver.solver import Solver
from ..starts.initial import Start
from .descent import Descent
from .penalised_poisson import PenalisedPoisson
from .poisson import Poisson
from .quasi_newton import QuasiNewton, exact_sample
from .sample import Sample
from .search import SearchedPoisson

# A Bernoulli fit may start from a Poisson fit, which gets this many iterations.
_POISSON_ITERATIONS = 30


class GcpProblem(EntrywiseProblem):
    """Chooses the method that suits the loss and the size of the tensor."""

    name = "gcp"
    poisson = Poisson
    descent: type[Descent] = Descent

    @functools.cached_property
    def _exact(self) -> Sample | None:
        return exact_sample(self.observed)

    def solver(self, restart: Restart) -> Solver[CPModel]:
        return self.watched(self.solver_from(self.start(restart), searches=self.searches(restart)))

    def solver_from(self, start: Start, *, searches: bool = False) -> Solver[CPModel]:
        if self.objective.loss.name == "poisson" and self.objective.penalised_modes:
            return PenalisedPoisson(self.observed, start, self.options.tol)
        if self.objective.loss.name == "poisson":
            kind = SearchedPoisson if searches else self.poisson
            return kind(self.observed, start, self.options.tol)
        if start.weights is None and not self.objective.fixed_modes:
            start = self._improved(start, searches)
        if self._exact is not None:
            return QuasiNewton(self.observed, start, self._exact)
        return self.descent(self.observed, start, self.options.tol, self.seed)

    def _improved(self, start: Start, searches: bool) -> Start:
        """Improves a generated start in ways that gradients would be slow to find."""
        loss = self.objective.loss.name
        signed = self.objective.signed_modes
        mostly_zeros = self.observed.implicit_zeros and self.observed.coo.mostly_zeros
        if loss == "bernoulli" and (mostly_zeros or searches):
            # At small odds the Bernoulli loss is nearly the Poisson loss, which needs no sampling.
            poisson = (SearchedPoisson if searches else self.poisson)(self.observed, start, 0.0)
            poisson.ridge.l2 = 0.0
            Attempt(poisson).run_within_a_step(_POISSON_ITERATIONS)
            return Start(None, [poisson.with_all_rows(m, f) for m, f in enumerate(poisson.factors)])
        if loss == "bernoulli-logit" and signed:
            for mode, factor in enumerate(start.factors):
                # The start is positive, like the data, but log odds need both signs.
                if mode in signed:
                    factor.sub_(factor.mean())
                if mostly_zeros:  # one component must give every cell the same low odds
                    factor[:, 0] = 1
        return start
