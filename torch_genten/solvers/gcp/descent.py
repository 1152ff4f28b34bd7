"""Any loss on a large tensor, by Adam on sampled gradients."""

import math

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.adam import MEAN_DECAY, SQUARE_DECAY, AdamState
from ...kernels.precision import in_widest_dtype, wide_sum
from ...support.alerts import warn
from ...tensors.coo import without
from ..cp.observations import Observations
from ..driver.checkpoints import stored
from ..driver.restarts import derived_seed
from ..driver.solver import Step
from ..starts.initial import Start
from .any_loss import AnyLoss
from .sample import Sample
from .sampling import STEPS, Sampler

# The first step size, as a share of a factor's typical entry.
_FIRST_RATE = 0.1
# An iteration that gains too little multiplies the step size by this.
_CUT = 0.4
# The run ends after this many such cuts.
_MAX_CUTS = 7


class Descent(AnyLoss):
    """An iteration is a few dozen steps, and is undone if it raises the loss on a fixed sample."""

    _sampler_kind = Sampler

    def __init__(self, data: Observations, start: Start, tol: float, seed: int) -> None:
        self.data = data
        self._tol = tol
        self._seed = seed
        self._kernels = kernels_for(data.coo.device)
        # At small odds a zero's loss is nearly m, whose sum is exact. Only the rest is sampled.
        is_odds = data.objective.loss.name == "bernoulli"
        less_the_sum = is_odds and data.implicit_zeros and data.coo.mostly_zeros
        generator = self._generator(0)
        self._sampler = self._sampler_kind(data, less_the_sum, generator)
        if self._sampler.sees_too_few_cells:
            warn(
                "x has too many cells for samples to cover, so the model may be far off in some "
                "that they miss, and its loss higher than reported. The poisson and bernoulli "
                "losses sum the zeros exactly."
            )
        super().__init__(data, start, self._sampler.for_the_loss(generator))
        self._scale_on_sample(generator)
        self._typical = {mode: self._typical_entry(mode) or 1.0 for mode in self.free}
        like = in_widest_dtype(self.factors[0][:0])
        self._moments = {mode: like.new_zeros(2, *self.factors[mode].shape) for mode in self.free}
        # `steps` counts Adam's steps since its moments were last cleared.
        self.scalar_state = {"loss": self.loss_value(), "cuts": 0, "steps": 0}

    def _scale_on_sample(self, generator: torch.Generator) -> None:
        self.scale_start(self._sampler.for_a_step(generator))

    def _typical_entry(self, mode: int) -> float:
        """Returns the root mean square of what Adam moves in a mode."""
        root = self._root(mode)
        return math.sqrt(float(root.square().sum()) / len(root) / root.shape[1])

    def _generator(self, iteration: int) -> torch.Generator:
        return torch.Generator().manual_seed(derived_seed(self._seed, 1, iteration))

    def _root(self, mode: int) -> Tensor:
        return self.factors[mode].sqrt() if mode in self.data.nonnegative else self.factors[mode]

    def _descend(self, states: dict[int, AdamState], sample: Sample, rate: float) -> None:
        slopes = sample.slopes(self.loss, sample.model_values(self.factors))
        gradients = {mode: sample.gradient(slopes, self.factors, mode) for mode in self.free}
        sums = [wide_sum(factor, 0) for factor in self.factors] if sample.less_the_sum else []
        for mode, state in states.items():
            # The model's sum over all cells has the same gradient in every row.
            zeros = state.mean.new_zeros(state.mean.shape[1])
            shared = torch.stack(without(sums, mode)).prod(0) if sums else zeros
            own_rate = rate * self._typical[mode]
            self._kernels.adam_step(state, gradients.pop(mode), shared, self.ridge.l2, own_rate)

    def step(self, iteration: int) -> Step:
        loss, cuts, steps = (self.scalar_state[name] for name in ("loss", "cuts", "steps"))
        before = {m: self.factors[m].clone() for m in self.free}
        generator = self._generator(iteration)
        states = {m: AdamState(self.factors[m], self._root(m), *self._moments[m]) for m in before}
        rate = _FIRST_RATE * _CUT ** min(cuts, _MAX_CUTS)
        for _ in range(STEPS):
            steps += 1
            unbiased = math.sqrt(1 - SQUARE_DECAY**steps) / (1 - MEAN_DECAY**steps)
            self._descend(states, self._sampler.for_a_step(generator), rate * unbiased)
        found = self.loss_value()
        gain = loss - found if math.isfinite(found) else -math.inf
        if gain > 0:
            loss = found
        else:
            steps = 0
            for mode in self.free:
                self.factors[mode].copy_(before[mode])
                self._moments[mode].zero_()
        cuts += gain <= self._tol * abs(loss)
        self.scalar_state.update(loss=loss, cuts=cuts, steps=steps)
        return Step(loss, None, self._tol > 0 and cuts >= _MAX_CUTS)

    def state(self) -> dict[str, Tensor]:
        moments = {
            f"moments.{mode}": torch.stack([self.with_all_rows(mode, moment) for moment in pair])
            for mode, pair in self._moments.items()
        }
        return super().state() | moments

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        for mode, pair in self._moments.items():
            whole = stored(state, f"moments.{mode}", (2, self.data.shape[mode], pair.shape[2]))
            for moment, values in zip(pair, whole, strict=True):
                moment.copy_(self.held_rows(mode, values))
