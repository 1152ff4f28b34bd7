"""Weighted least squares on all cells. As in completion, each row has equations of its own."""

import math

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import times_power_of_two
from ...tensors.layouts.planning import lay_out
from ...tensors.sparse import SparseTensor
from ..als.search import Search
from ..als.solver import Als
from ..cp.observations import Observations
from ..driver.restarts import Restart
from ..driver.solver import Solver, Step
from ..starts.initial import Start, nonnegative_start
from .penalised import PenalisedCompletion
from .problem import CompletionProblem
from .rows import Effort

# The fit of a matrix multiplies `tol` by this, since its loss has no plateaus on which it could
# stop too early. On MovieLens that halved the iterations, at the cost of a thousandth of the loss
# and with no change in the quality of the ranking.
_MATRIX_TOLERANCE = 100


class WeightedProblem(CompletionProblem):
    name = "cp_als"
    drops_zero_slices = True

    def start(self, restart: Restart) -> Start:
        """Uses the search of ALS if unstored cells are zeros, since completion's ignores them."""
        is_matrix = len(self.data.tensor.shape) == 2
        if is_matrix or not (self.searches(restart) and self.observed.implicit_zeros):
            return super().start(restart)
        assert isinstance(self.training.tensor, SparseTensor)
        assert self.training.weights is not None
        entries, weights = self.training.tensor.layout.stored, self.training.weights
        # An outlier that was given a low weight must not draw a component to itself.
        values = entries.values * (weights / weights.mean()).clamp_(max=1)
        tensor, _ = lay_out(entries._replace(values=values), "auto", self.options.rank)
        data = self.training._replace(weights=None).with_tensor(tensor)
        plain = Objective.of(len(tensor.shape), 0.0, self.objective.nonnegative_modes)
        search = Search(
            data, tensor, plain, self.options.rank, lambda start: Als(data, start, plain)
        )
        start = data.compute(lambda: search.run(restart.seed))
        return nonnegative_start(start, self.objective)

    def solver_from(self, start: Start) -> Solver[CPModel]:
        objective = self.objective
        is_free_matrix = objective.signed_modes == [0, 1] and len(self.data.tensor.shape) == 2
        if is_free_matrix and self.observed.implicit_zeros and not objective.given:
            return WeightedMatrix(self.observed, start, self.options.tol)
        return super().solver_from(start)


class WeightedMatrix(PenalisedCompletion):
    """Fits a weighted matrix, and brings its factors into the form of an SVD after each sweep.

    Of all the pairs of factors with the same product, that pair has the least `l2` penalty, and
    sweeps alone would be slow to find it. Its columns are also orthogonal. Each row's equations are
    then nearly diagonal, so conjugate gradients need few steps.
    """

    def __init__(self, data: Observations, start: Start, tol: float) -> None:
        super().__init__(data, start)
        self._tol = tol
        self.scalar_state = {"loss": math.inf, "finishing": False}

    def step(self, iteration: int) -> Step:
        step = super().step(iteration)
        gain = self.scalar_state["loss"] - step.loss
        self.scalar_state["loss"] = step.loss
        norm = times_power_of_two(math.sqrt(self.data.squared_norm), self.data.exponent)
        size = min(step.loss, abs(norm * norm - step.loss))
        is_quiet = self._tol > 0 and gain <= _MATRIX_TOLERANCE * self._tol * size
        converged = is_quiet and bool(self.scalar_state["finishing"])
        self.scalar_state["finishing"] = is_quiet
        return step._replace(converged=converged)

    def _effort(self, mode: int) -> Effort:
        """Turns over-relaxation off in the last sweep, which so undoes the earlier overshoot."""
        effort = super()._effort(mode)
        return effort._replace(stretch=1.0) if self.scalar_state["finishing"] else effort

    def _sweep(self, ridge: Tensor | float) -> None:
        super()._sweep(ridge)
        like = self.factors[0]
        grams = torch.stack(list(map(kernels_for(like.device).gram, self.factors))).cpu().double()
        values, vectors = torch.linalg.eigh(grams)
        is_real = values > torch.finfo(like.dtype).eps * values[:, -1:]
        lengths = values.where(is_real, 0).sqrt()[:, None]
        first, second = vectors * lengths
        left, singular, right = torch.linalg.svd(first.T @ second)
        to_orthonormal = vectors * torch.where(lengths > 0, 1 / lengths, 0)
        for factor, basis, turn in zip(self.factors, to_orthonormal, (left, right.T), strict=True):
            factor.copy_(factor @ (basis @ turn * singular.sqrt()).to(like.dtype).to(like.device))
