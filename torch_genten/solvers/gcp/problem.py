"""A loss other than least squares, as the driver sees it."""

import functools

from ...results import CPModel
from ..cp.observations import EntrywiseProblem
from ..driver.loop import Attempt
from ..driver.solver import Solver
from ..starts.initial import Start
from .descent import Descent
from .poisson import Poisson
from .quasi_newton import QuasiNewton, exact_sample
from .sample import Sample

# The Bernoulli loss on a tensor of mostly zeros starts from this many iterations of Poisson's.
_POISSON_ITERATIONS = 30


class GcpProblem(EntrywiseProblem):
    """Chooses the method that suits the loss and the size of the tensor."""

    name = "gcp"
    poisson = Poisson
    descent = Descent

    @functools.cached_property
    def _exact(self) -> Sample | None:
        return exact_sample(self.observed)

    def solver_from(self, start: Start) -> Solver[CPModel]:
        if self.objective.loss.name == "poisson":
            return self.poisson(self.observed, start, self.options.tol)
        if start.weights is None and not self.objective.fixed_modes:
            start = self._improved(start)
        if self._exact is not None:
            return QuasiNewton(self.observed, start, self._exact)
        return self.descent(self.observed, start, self.options.tol, self.seed)

    def _improved(self, start: Start) -> Start:
        """Improves a generated start in ways that gradients would be slow to find."""
        loss = self.objective.loss.name
        signed = self.objective.signed_modes
        mostly_zeros = self.observed.implicit_zeros and self.observed.coo.mostly_zeros
        if loss == "bernoulli" and mostly_zeros:
            # Small odds have nearly the Poisson loss, which needs no sampling.
            poisson = self.poisson(self.observed, start, 0.0)
            poisson.ridge.l2 = 0.0
            list(Attempt(poisson).iterate(_POISSON_ITERATIONS))
            return Start(None, poisson.factors)
        if loss == "bernoulli-logit" and signed:
            for mode, factor in enumerate(start.factors):
                if mode in signed:  # the data have one sign, but the model needs both
                    factor.sub_(factor.mean())
                if mostly_zeros:  # one component must give every cell the same low odds
                    factor[:, 0] = 1
        return start
