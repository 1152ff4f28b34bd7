"""One step of a stream under the Poisson loss, by incremental EM (Neal and Hinton, 1998).

The old events stay with the components among which the old model shared them out. So all that an
update needs of them is how many each component has in each row, and the old model says that.
"""

import torch
from torch import Tensor

from ...kernels.precision import wide_sum
from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import as_divisor
from ...tensors.coo import Coo, without
from ...tensors.sparse import SparseTensor
from ..cp.columns import column_lengths
from ..cp.entrywise import EntrywiseProblem
from ..cp.observations import Observations
from ..cp.snapshot import unit_snapshot
from ..data import take_data
from ..driver.run import Run
from ..driver.solver import Measure
from ..gcp.penalised_poisson import PenalisedPoisson
from ..gcp.poisson import Poisson
from ..options import CpOptions
from ..penalised.fitted_model import half_gradients, ridge_from_others
from ..starts.initial import Start
from .past import Past


def refit(past: Past, x: Coo, new_rows: Tensor, options: CpOptions) -> CPModel:
    """Fits the past and `x`, from the old model with `new_rows` for the new slices.

    A slice whose row is multiplied by d has the weight d in the loss.
    """
    model = past.model
    mode = past.mode
    start = past.padded(past.scaled(model.factors, past.now))
    start[mode][past.length :] = new_rows
    # Every entry of the start is made positive. An event in a row of zeros would otherwise go to
    # one component by the luck of rounding.
    for m, factor in enumerate(start):
        if m == mode and m in past.objective.free_modes:
            factor[past.length :] += new_rows.mean()
        elif m in past.objective.free_modes:
            factor += factor.mean(0)

    options.init = model.weights, start
    data = take_data(SparseTensor.unpacked(x), options.rank, rescale=False)
    # Only `Smooth` must know the absent dates. Without it, their rows just go to zero.
    if mode in past.objective.whole_modes:
        data = data._replace(gaps=past.new_gaps)
    run: Run[CPModel] = Run(options)
    problem = _CountsProblem(data, past.objective, options, run)
    problem.past = past
    return run.solve(problem)


class _CountsProblem(EntrywiseProblem):
    name = "gcp"
    past: Past
    # A slice without new events must keep its row, since it still has old events.
    drops_zero_slices = False

    def solver_from(self, start: Start) -> Poisson:
        kind = _PenalisedWithOldEvents if self.objective.penalised_modes else _WithOldEvents
        return kind(self.observed, start, self.options.tol, self.past)


def _old_events(past: Past) -> tuple[list[Tensor], float]:
    """Recovers from the old model how its events were divided among the components.

    Returns for each mode the discounted number of events by row and component, and the constant
    that makes the bound on their loss equal to the old loss.
    """
    model = past.model
    objective = past.objective
    weights, factors = past.as_last_fitted(1)
    penalty = objective.penalty(weights, factors)
    of_penalties = _events_for_the_penalties(objective, weights, factors)
    factors = objective.spread_evenly(weights, factors)
    sums = [factor.sum(0) for factor in factors]
    # The gradient is zero at the old minimum, and solving that equation gives the events. `l2` adds
    # to the gradient only in the modes that are not fixed.
    ridges = [objective.l2 * (m in objective.free_modes) for m in range(len(factors))]
    events = [
        factor * (torch.stack(without(sums, m)).prod(0) + 2 * ridges[m] * factor)
        + of_penalties.get(m, 0.0)
        for m, factor in enumerate(factors)
    ]
    events = [counts.clamp(min=0) for counts in events]
    # Discounting the growing mode's rows lowers each component's total of events. Scale the other
    # modes' events to the same total.
    total = events[past.mode].sum(0)
    decay = past.now / past.before
    events, factors = past.scaled(events, decay), past.scaled(factors, decay)
    kept = events[past.mode].sum(0) / as_divisor(total)
    events = [counts if m == past.mode else counts * kept for m, counts in enumerate(events)]

    recorded = model.history[-1].loss - penalty if model.history else 0.0
    expected = float(torch.stack([wide_sum(factor, 0) for factor in factors]).prod(0).sum())
    offset = float(decay[-1]) * recorded - expected + _log_likelihood(events, factors)
    return past.padded(events), offset


def _events_for_the_penalties(
    objective: Objective, weights: Tensor, factors: list[Tensor]
) -> dict[int, Tensor]:
    """Returns the penalties' term of the old events: each entry times their gradient in it."""
    gradients = half_gradients(objective, weights, factors)
    events = {}
    for mode in objective.free_modes if gradients else ():
        rows = factors[mode] * weights
        others = ridge_from_others(mode, gradients, weights, factors)
        events[mode] = 2 * rows * (others * rows + gradients.get(mode, 0.0))
    return events


def _log_likelihood(events: list[Tensor], factors: list[Tensor]) -> float:
    tiny = torch.finfo(factors[0].dtype).tiny
    pairs = zip(events, factors, strict=True)
    return float(sum(wide_sum(f.clamp(min=tiny).log_().mul_(counts)) for counts, f in pairs))


class _WithOldEvents(Poisson):
    """Minimises the loss of the new events, plus an upper bound on the loss of the old ones."""

    def __init__(self, data: Observations, start: Start, tol: float, past: Past) -> None:
        self._past = past
        self._old_events, self._offset = _old_events(past)
        super().__init__(data, start, tol)
        self._old_events = [self.held_rows(*pair) for pair in enumerate(self._old_events)]

    def _count(self) -> float:
        return super()._count() + float(wide_sum(self._old_events[self.free[0]]))

    def _share_out(self, mode: int, term: Tensor, pull: Tensor) -> None:
        torch.addcmul(self._old_events[mode], term, pull, out=self.factors[mode])

    def _measure(self, penalty: float) -> Measure:
        of_old = self._offset - _log_likelihood(self._old_events, self.factors)
        return super()._measure(penalty + of_old)

    def snapshot(self) -> CPModel:
        past = self._past
        factors = [self.with_all_rows(*pair).clone() for pair in enumerate(self.factors)]
        # The old rows are scaled as a whole, since those that were discounted far have lost digits.
        old = past.model.factors[past.mode]
        rows = factors[past.mode][: past.length]
        # A penalty changes each old row by itself, so under one the fitted rows are kept.
        if past.mode not in past.objective.penalised_modes:
            rows.copy_(old * (rows.sum(0) / as_divisor(past.now @ old)))
        lengths = {mode: column_lengths(factors[mode]) for mode in self.free}
        return unit_snapshot(torch.stack(list(lengths.values())).prod(0), factors, lengths)


class _PenalisedWithOldEvents(_WithOldEvents, PenalisedPoisson):
    def _counts(self, mode: int, pull: Tensor) -> Tensor:
        counts = super()._counts(mode, pull) + self._old_events[mode]
        pull += self._old_events[mode] / as_divisor(self.factors[mode])
        return counts
