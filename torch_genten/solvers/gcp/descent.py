"""Any loss on a large tensor, by Adam on sampled gradients."""

import math

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.adam import MEAN_DECAY, SQUARE_DECAY, AdamState
from ...kernels.precision import in_widest_dtype, wide_sum
from ...support.alerts import warn
from ...tensors.coo import without
from ...tensors.entries import padded_copy
from ..cp.observations import Observations
from ..driver.checkpoints import stored
from ..driver.interrupts import must_hurry
from ..driver.restarts import derived_seed
from ..driver.solver import Measure, Step
from ..starts.initial import Start
from .any_loss import AnyLoss
from .judge import Judge
from .sample import Sample
from .sampling import STEPS, OddsSampler, Sampler

# The first step size, as a share of a factor's typical entry.
_FIRST_RATE = 0.1
# An iteration that gains too little multiplies the step size by this.
_CUT = 0.4
# The run ends after the step size has been cut this many times.
_MAX_CUTS = 7
# The stream of random numbers for the gradients' samples; see `derived_seed`.
_STEPPING = 1
# The stream for the zeros on which each iteration's loss is estimated.
_JUDGING = 4
# The stream for the zeros on which the final loss is estimated.
_LAST_JUDGING = 5


class Descent(AnyLoss):
    """Takes `STEPS` steps of Adam in each iteration, and undoes them if the loss has risen."""

    def __init__(self, data: Observations, start: Start, tol: float, seed: int) -> None:
        super().__init__(data, start)
        self._tol = tol
        self._seed = seed
        self._kernels = kernels_for(data.coo.device)
        self._begin(self._generator(0))
        if self._sampler.sees_too_few_cells:
            warn(
                "x has too many cells for samples to cover, so the model may be far off in some "
                "that they miss, and its loss higher than reported. The poisson and bernoulli "
                "losses sum the zeros exactly."
            )
        self._typical = {mode: self._typical_entry(mode) or 1.0 for mode in self.free}
        like = in_widest_dtype(self.factors[0][:0])
        self._moments = {mode: like.new_zeros(2, *self.factors[mode].shape) for mode in self.free}
        # `steps` counts Adam's steps since its moments were last cleared.
        self.scalar_state |= {"cuts": 0, "steps": 0}

    @property
    def _has_small_odds(self) -> bool:
        data = self.data
        return self.loss.name == "bernoulli" and data.implicit_zeros and data.coo.mostly_zeros

    def _begin(self, generator: torch.Generator) -> None:
        """Makes the sampler and the judge, scales the start, and finds its loss."""
        self._judge = Judge(self.data)
        self._sampler = (
            OddsSampler(self.data, generator, self._judge.zeros)
            if self._has_small_odds
            else Sampler(self.data, generator)
        )
        self.scale_start(self._sampler.for_scaling(self.factors, generator))
        self.scalar_state = {"loss": self._judged(0, self.factors)[0], "iteration": 0}

    def _judged(self, iteration: int, *models: list[Tensor]) -> list[float]:
        """Returns the models' losses with their penalties, on zeros that no step has seen."""
        generator = torch.Generator().manual_seed(derived_seed(self._seed, _JUDGING, iteration))
        losses = self._judge.losses(models, self._sampler.cells_for_the_loss, generator)
        return [loss + self.penalty_value(f) for loss, f in zip(losses, models, strict=True)]

    def _compare(self, iteration: int, before: list[Tensor]) -> tuple[float, float]:
        """Returns the loss that the factors have now, and the one that they had `before`."""
        self.scalar_state["iteration"] = iteration
        if self._judge.is_exact:
            return self._judged(iteration, self.factors)[0], self.scalar_state["loss"]
        now, earlier = self._judged(iteration, self.factors, before)
        # If the iteration is undone, estimate the old model's loss on zeros drawn for that model. A
        # checkpoint's loss must be reproducible from the model that it stores.
        if not -math.inf < now < earlier:
            return math.inf, self._judged(iteration, before)[0]
        return now, earlier

    def _typical_entry(self, mode: int) -> float:
        """Returns the root mean square of the parameters that Adam updates in a mode."""
        root = self._root(mode)
        return math.sqrt(float(root.square().sum()) / len(root) / root.shape[1])

    def _generator(self, iteration: int) -> torch.Generator:
        return torch.Generator().manual_seed(derived_seed(self._seed, _STEPPING, iteration))

    def _root(self, mode: int) -> Tensor:
        """Returns Adam's parameters for a mode: the factor, or the roots of its magnitudes."""
        is_rooted = mode in self.data.nonnegative or mode in self.sparse_modes
        return self.factors[mode].abs().sqrt_() if is_rooted else self.factors[mode]

    def _descend(self, states: dict[int, AdamState], sample: Sample, rate: float) -> None:
        slopes = sample.slopes(self.loss, sample.model_values(self.factors))
        gradients = self.gradients(sample, slopes)
        sums = [wide_sum(factor, 0) for factor in self.factors] if sample.less_the_sum else []
        for mode, state in states.items():
            # The model's sum over all cells has the same gradient in every row.
            zeros = state.mean.new_zeros(state.mean.shape[1])
            shared = torch.stack(without(sums, mode)).prod(0) if sums else zeros
            own_rate = rate * self._typical[mode]
            if mode in self.signs:
                state.factor.abs_()
            self._kernels.adam_step(state, gradients.pop(mode), shared, self.ridge.l2, own_rate)
            if mode in self.signs:
                state.factor.mul_(self.signs[mode])

    def step(self, iteration: int) -> Step:
        cuts = self.scalar_state["cuts"]
        steps = self.scalar_state["steps"]
        before = [padded_copy(f) if m in self.free else f for m, f in enumerate(self.factors)]
        samples = self._sampler.samples(before, self._generator(iteration))
        if self.sparse_modes:
            self.free_the_zeros(next(samples))
        states = {
            m: AdamState(self.factors[m], self._root(m), *self._moments[m]) for m in self.free
        }
        rate = _FIRST_RATE * _CUT ** min(cuts, _MAX_CUTS)
        for _ in range(STEPS):
            steps += 1
            unbiased = math.sqrt(1 - SQUARE_DECAY**steps) / (1 - MEAN_DECAY**steps)
            self._descend(states, next(samples), rate * unbiased)
            if must_hurry():
                break
        self.zero_the_negligible()
        found, loss = self._compare(iteration, before)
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
        return Step(loss, None, self._tol > 0 and cuts >= _MAX_CUTS, more_precise=True)

    def measure(self) -> Measure:
        (loss,) = self._judged(int(self.scalar_state["iteration"]), self.factors)
        return self.with_uncertainty(
            loss, self._sampler.for_scaling(self.factors, self._generator(0))
        )

    def remeasure(self) -> Step | None:
        if self._judge.is_exact:
            return None
        generator = torch.Generator().manual_seed(derived_seed(self._seed, _LAST_JUDGING))
        loss = self._judge.last_loss(self.factors, self._sampler.cells_for_the_loss, generator)
        return Step(loss + self.penalty_value(), None, more_precise=True)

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
