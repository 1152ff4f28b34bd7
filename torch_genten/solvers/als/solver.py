"""ALS as the driver runs it: a sweep for each step, and the loss and fit that follow from it."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.revival import Revival
from ...kernels.sweep import RidgeRule
from ...objective import Objective
from ...results import CPModel
from ...support.arithmetic import as_divisor, times_power_of_two
from ...tensors.base import SolverTensor
from ..cp.ridge import Ridge
from ..cp.snapshot import unit_snapshot
from ..data import Data
from ..driver.checkpoints import restore_into
from ..driver.solver import Measure, Solver, Step
from ..starts.initial import Start
from .model import ScaledModel
from .native_sweep import native_sweep
from .penalised import AlsPenalty
from .sweep import sweep
from .tied import Tied
from .updates import Exact, NonNegative, OverRelaxed, Update

# A larger ridge would make no difference, but could overflow float32.
_MAX_RIDGE = 1e30


class Totals(NamedTuple):
    """The sums from which the loss and the fit follow after a sweep, at the solver's scale.

    Attributes:
        explained: ‖X‖² − ‖X − M‖².
        weight_squares: the sum of the squared weights, which scales the rounding in `explained`.
        free_squares: the sum of the squared entries of the free factors, for `l2`.
        fixed_squares: the same sum for the fixed factors.
        penalty: the value of the option `penalties`.
    """

    explained: float
    weight_squares: float
    free_squares: float = 0.0
    fixed_squares: float = 0.0
    penalty: float = 0.0


def _sum_of_squares(numbers: Sequence[float]) -> float:
    return float(sum(map(operator.mul, numbers, numbers)))


class Als(Solver[CPModel]):
    """Plain ALS, with one sweep in each step. Its model is at the scale of `data.tensor`.

    Attributes:
        ridge: the `L2` penalty, which may be changed between steps.
        overshoot: the share of its step by which an update goes past its solution. It may be
            changed between steps too.
    """

    overshoot = 0.0

    def __init__(
        self, data: Data, start: Start, objective: Objective, tensor: SolverTensor | None = None
    ) -> None:
        """Works on `data.tensor`, or on `tensor`, which has the same entries in another dtype."""
        fixed = list(objective.fixed_modes)
        self.data = data
        self.free = objective.free_modes
        self.ridge = Ridge(objective.l2, len(self.free), data.exponent)
        self._kernels = kernels_for(data.tensor.device)
        self._fixed = {mode: start.factors[mode].clone() for mode in fixed}
        self._incomplete = data.tensor.has_unknown_cells
        self._nonnegative = set(objective.nonnegative_modes) - set(fixed)
        self._objective = objective
        self._sweep_order = objective.sweep_order
        self._tied_share = torch.ones((), dtype=torch.float64, device="cpu")

        factors = [f.abs() if m in self._nonnegative else f for m, f in enumerate(start.factors)]
        # The tensor has zeros in its unknown slices, so factor rows of zeros add no error there.
        for mode, flags in data.gaps.items():
            factors[mode] = factors[mode].masked_fill(flags[:, None], 0)
        self.model = ScaledModel(tensor or data.tensor, factors, math.sqrt(data.squared_norm))
        lengths = self.model.start_lengths[fixed]
        self._fixed_product = as_divisor(lengths.prod(0)) if fixed else None
        self._fixed_squares = float(lengths.square().sum()) if fixed else 0.0
        # The first sweep uses the start's own weights, unless the start was generated.
        self._start_weights: Tensor | None = self.model.weights.clone()
        if start.weights is not None:
            given = times_power_of_two(
                start.weights * self.model.start_lengths.prod(0), -data.exponent
            )
            self._start_weights = given.abs()
            if self._incomplete:
                self.model.fill_in_from(given)
        self._penalty = AlsPenalty(objective, data, self.model.weights, self._fixed_product)
        # Penalised and tied updates improve the old factor, so they need the start's real weights.
        if objective.needs_a_pilot:
            self.model.weights.copy_(self._start_weights)
        # Several processes must sum their Gram matrices within each update, which the C++ sweep
        # cannot do.
        is_alone = data.tensor.group.size == 1
        self._sweeps_natively = (
            self._kernels.sweeps_natively and is_alone and not objective.needs_a_pilot
        )

    def step(self, iteration: int) -> Step:
        return self._outcome(self._sweep(iteration))

    def _sweep(self, iteration: int) -> Totals:
        def updates() -> dict[int, Update]:
            plain = {mode: self._update_for(mode, iteration) for mode in self._sweep_order}
            return self._penalty.updates(self.model, plain, self.overshoot)

        explained: Tensor | float
        if self._sweeps_natively:
            kind = self.overshoot != 0, self._start_weights is None
            explained = native_sweep(self.model, updates, kind, self._ridge_rule(), self.overshoot)
        else:
            explained = sweep(self.model, updates(), self._ridge_rule())
        self._start_weights = None
        return self._totals(explained)

    def _update_for(self, mode: int, iteration: int) -> Update:
        is_tied = mode in self._objective.tied
        overshoot = 0.0 if is_tied else self.overshoot
        update: Update = (
            OverRelaxed(self._kernels, overshoot) if overshoot else Exact(self._kernels)
        )
        if mode in self._nonnegative:
            rows = self.data.tensor.ownership.numbers(mode, self.model.rows[mode])
            revival = Revival(rows, iteration * len(self.model.factors) + mode)
            start_weights = (
                self._start_weights if mode == self._sweep_order[0] and not is_tied else None
            )
            update = NonNegative(self._kernels, overshoot, revival, start_weights)
        if is_tied:
            return Tied(self._kernels, self.model, self._objective, update, self._tied_share)
        return update

    def _free_weights(self, weights: Tensor) -> Tensor:
        """Returns the weights that go with the fixed factors as they were given."""
        return weights if self._fixed_product is None else weights / self._fixed_product

    def _ridge_rule(self) -> RidgeRule | None:
        """Says what `l2` adds to the equations, whose unknowns are the rows times the weights."""
        l2 = self.ridge.scaled_l2
        if not l2:
            return None
        weights = self.model.weights if self._start_weights is None else self._start_weights
        largest = torch.finfo(self.model.weights.dtype).max
        return RidgeRule(
            min(l2, largest),
            2 / len(self.free) - 2,
            min(_MAX_RIDGE / l2, largest),
            weights,
            self._fixed_product,
        )

    def _totals(self, explained: Tensor | float) -> Totals:
        """Returns a sweep's totals, and puts the new model's values in any unknown cells."""
        if self._incomplete:
            explained = explained + self.model.fill_in()
        totals = self._totals_without_penalties(explained)
        return totals._replace(penalty=self._penalty.value(self.model)) if self._penalty else totals

    def _totals_without_penalties(self, explained: Tensor | float) -> Totals:
        if isinstance(explained, float) and not self.ridge.l2:
            return Totals(explained, _sum_of_squares(self.model.weights.tolist()))
        rank = len(self.model.weights)
        numbers = [self.model.weights]
        numbers += [] if self._fixed_product is None else [self._free_weights(self.model.weights)]
        if isinstance(explained, Tensor):
            # Read all the numbers at once, so that an iteration waits for a GPU only here.
            *found, explained = torch.cat([*numbers, explained[None]]).tolist()
        else:
            found = [number for vector in numbers for number in vector.tolist()]
        totals = Totals(float(explained), _sum_of_squares(found[:rank]))
        if not self.ridge.l2:
            return totals
        modes = len(self.free)
        free_weights = found[rank:] or found[:rank]
        free_squares = modes * _sum_of_squares([w ** (1 / modes) for w in free_weights])
        return totals._replace(free_squares=free_squares, fixed_squares=self._fixed_squares)

    def _outcome(self, totals: Totals) -> Step:
        step = Step.of_squares(totals.explained, self.data.squared_norm, self.data.exponent)
        if not (self.ridge.l2 or totals.penalty):
            return step
        penalty = (
            self.ridge.value(totals.free_squares, totals.fixed_squares) if self.ridge.l2 else 0.0
        )
        penalty += times_power_of_two(totals.penalty, 2 * self.data.exponent)
        return step._replace(loss=step.loss + penalty)

    def measure(self) -> Measure:
        totals = self._totals(self.model.explained())
        size = math.sqrt(self.data.squared_norm + totals.weight_squares)
        size = times_power_of_two(size, self.data.exponent)
        dtype = self.model.factors[0].matrix.dtype
        return Measure.of(self._outcome(totals).loss, size * size, dtype)

    def snapshot(self) -> CPModel:
        return self._snapshot_of(self.model)

    def _snapshot_of(self, model: ScaledModel) -> CPModel:
        model.release_spare()
        return unit_snapshot(
            times_power_of_two(self._free_weights(model.weights), self.data.exponent),
            [self._fixed.get(mode, factor.matrix) for mode, factor in enumerate(model.factors)],
            {mode: model.factors[mode].norms for mode in self.free},
            self.data.tensor.ownership,
            model.rows,
        )

    def _tied_state(self) -> dict[str, Tensor]:
        return {"tied_share": self._tied_share} if self._objective.tied else {}

    def state(self) -> dict[str, Tensor]:
        return self.model.state(self.free) | self._penalty.terms.state() | self._tied_state()

    def restore(self, state: dict[str, Tensor]) -> None:
        self.model.restore(state, self.free)
        self._penalty.terms.restore(state)
        restore_into(self._tied_state(), state)
        self._start_weights = None
        if self._incomplete:
            self.model.fill_in()
