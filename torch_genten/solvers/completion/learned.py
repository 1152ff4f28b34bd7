"""Completion with no `l2` to choose: the data say how far each mode's rows are shrunk."""

import math

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...results import CPModel
from ...support.arithmetic import as_divisor, times_power_of_two
from ..cp.observations import Observations
from ..cp.snapshot import component_order, unit_snapshot
from ..driver.checkpoints import as_state, restore_into, stored_numbers
from ..driver.solver import Step
from ..starts.initial import Start
from .base import Completion
from .posterior import Sweeper
from .prior import RowPrior
from .search import HELD_SWEEPS, Search, initial_posterior

# Under `penalties`, the prior is learned beforehand, in this many sweeps that ignore them.
_LEARNING_SWEEPS = 10


class LearnedCompletion(Completion):
    """Completion by variational Bayes, with one sweep in each iteration.

    From a generated start, the first iteration is a whole `Search` instead.
    """

    def __init__(self, data: Observations, start: Start, tol: float) -> None:
        super().__init__(data, start)
        self._search = Search(data, start) if start.weights is None else None
        self._posterior = initial_posterior(data, self.factors)
        self._sweeper: Sweeper | None = None
        self._tol = tol
        self.scalar_state = {"fit": math.inf, "change": math.inf}

    def step(self, iteration: int) -> Step:
        if iteration == 1 and self._search is not None:
            self._posterior = self._search.run(self.factors)
            self.factors = self._posterior.factors
        else:
            if iteration == 1:
                self._learn_the_prior()
            self._sweeper = self._sweeper or Sweeper(self._posterior, self.penalty)
            # Under penalties the prior and the noise stay fixed. The error that a penalty causes
            # would be taken for noise, and more noise would shrink the model a second time.
            self._sweeper.sweep(learn=not self.penalty)
        fit = self.fit_at(self._posterior.error)
        last = self.scalar_state
        self.scalar_state = {"fit": fit, "change": abs(fit - last["fit"])}
        # This fit can fall as well as rise, so one small change may be a mere turning point.
        quiet = max(self.scalar_state["change"], last["change"]) <= self._tol * abs(fit)
        # The free energy includes the log density of the data, which depends on their unit. This
        # term converts it back to the user's scale.
        unit = self.data.stored.nnz * self.data.exponent * math.log(2)
        return Step(self._posterior.loss + unit, fit, quiet and self._tol > 0)

    def _learn_the_prior(self) -> None:
        """Runs the first sweeps from a given start, with the prior and the noise held fixed.

        If there are penalties, further sweeps then learn the prior and the noise without them.
        """
        sweeper = Sweeper(self._posterior)
        for sweep in range(HELD_SWEEPS + _LEARNING_SWEEPS * bool(self.penalty)):
            if self.data.must_hurry():
                break
            sweeper.sweep(learn=sweep >= HELD_SWEEPS)

    def snapshot(self) -> CPModel:
        posterior = self._posterior
        weights, factors, lengths = self.whole_model()
        ones = torch.ones_like(weights)
        divisors = torch.stack([as_divisor(lengths.get(m, ones)) for m in range(len(factors))])
        # Average the rows' variances over the tensor's entries, and not over the rows. Most entries
        # lie in the rows that are known best.
        local = self.data.entries.borrowed(posterior.spreads)
        counts = [ones.new_zeros(len(spread), dtype=torch.int64) for spread in local]
        for batch in self.data.entries.batches():
            for total, indices in zip(counts, batch.indices, strict=True):
                total += indices.bincount(minlength=len(total))
        spreads = [
            self.data.group.sum(in_widest_dtype(total) @ in_widest_dtype(spread))
            for total, spread in zip(counts, local, strict=True)
        ]
        stiffness = in_widest_dtype(posterior.stiffness())
        prior = RowPrior(
            centres=posterior.centres / divisors,
            firmness=times_power_of_two(stiffness.sqrt() * divisors, self.data.exponent),
            spreads=torch.stack(spreads) / self.data.stored.nnz / divisors.square(),
        )
        order = component_order(weights.to(factors[0].dtype), len(lengths) < len(factors))
        model = unit_snapshot(weights, factors, lengths, self.data.ownership)
        model._prior = torch.stack(prior)[..., order].tolist()
        return model

    def row_state(self, mode: int) -> dict[str, Tensor]:
        return super().row_state(mode) | {"spreads": self._posterior.spreads[mode]}

    def _prior_state(self) -> dict[str, Tensor]:
        return {"centres": self._posterior.centres, "variances": self._posterior.variances}

    def state(self) -> dict[str, Tensor]:
        return super().state() | self._prior_state() | as_state({"noise": self._posterior.noise})

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        restore_into(self._prior_state(), state)
        self._posterior.noise = stored_numbers(state, ["noise"])["noise"]
