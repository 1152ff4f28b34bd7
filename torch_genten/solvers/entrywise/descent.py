"""Any loss, by Adam on sampled gradients."""

import math

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...support.arithmetic import largest_magnitude
from ...tensors.coo import Coo
from ..run.attempt import Measure, Step
from ..run.options import Options
from ..run.restarts import derived_seed
from ..run.starts import Start
from .factors import FactorSolver
from .losses import Loss
from .sampling import Sample

_STEPS = 50
# The first step size, as a share of a factor's typical entry.
_FIRST_RATE = 0.1
# An iteration that gains too little cuts the rate, and so many cuts end the run.
_CUT, _MAX_CUTS = 0.4, 7
_BETAS = 0.9, 0.99
_MIN_SAMPLE = 1 << 12
_MIN_FIXED_SAMPLE = 1 << 18


class Descent(FactorSolver):
    """An iteration is a few dozen steps, and is undone if it raises the loss on a fixed sample.

    A non-negative factor is the square of what Adam moves, which lets its entries differ by
    orders of magnitude, as the rows of real tensors do.
    """

    def __init__(
        self,
        entries: Coo,
        implicit_zeros: bool,
        loss: Loss,
        start: Start,
        options: Options,
        fixed: list[int],
        seed: int,
    ) -> None:
        super().__init__(start, fixed, options.l2, None if implicit_zeros else entries)
        self.entries, self.loss, self.tol, self.seed = entries, loss, options.tol, seed
        self.implicit_zeros, self.function = implicit_zeros, loss.function
        # A zero's loss is then nearly m, whose sum has a closed form. Only the rest is sampled.
        self.exact_sum = implicit_zeros and loss.name == "bernoulli" and entries.mostly_zeros
        if self.exact_sum:
            self.function = lambda x, m: loss.function(x, m) - m
        self.sample_size = max(_MIN_SAMPLE, 2 * sum(entries.shape), entries.nnz // _STEPS)
        self.fixed_sample = self._draw(
            max(_MIN_FIXED_SAMPLE, 8 * self.sample_size), self._generator(0)
        )
        self._scale_start()
        roots = [self._root(self.factors[mode]) for mode in self.free]
        self.typical = [float(root.square().mean().sqrt()) or 1.0 for root in roots]
        self.moments = [in_widest_dtype(root).new_zeros(2, *root.shape) for root in roots]
        # `steps` counts those behind the moments.
        self.scalar_state = {"loss": self._estimate(), "cuts": 0, "steps": 0}

    def _generator(self, iteration: int) -> torch.Generator:
        return torch.Generator(self.entries.values.device).manual_seed(
            derived_seed(self.seed, 1, iteration)
        )

    def _draw(self, size: int, generator: torch.Generator) -> Sample:
        return Sample.draw(self.entries, size, size * self.implicit_zeros, generator)

    def _estimate(self) -> float:
        model = self.fixed_sample.entries.model_values(self.factors)
        return (
            float(self.fixed_sample.loss_of(self.function, model))
            + self._sum()
            + self.penalty_value()
        )

    def _sum(self) -> float:
        return float(self.column_sums().sum()) if self.exact_sum else 0.0

    def _root(self, factor: Tensor) -> Tensor:
        return factor.sqrt() if self.loss.nonnegative else factor.clone()

    def _scale_start(self) -> None:
        """Takes the best multiple of the start, which sets the size of the steps too."""
        model, values = (
            in_widest_dtype(self.fixed_sample.entries.model_values(self.factors)),
            self.entries.values,
        )
        size = float(model.square().mean().sqrt()) or 1.0
        peak = largest_magnitude(values) or 1.0
        # Far below the data lies the mean of a sparse tensor. A signed start near 0 would stall.
        density = len(values) / math.prod(self.entries.shape) if self.implicit_zeros else 1.0
        lowest = math.log2(max(density, 1e-30) / 1024) if self.loss.nonnegative else -4
        powers = [peak / size * 2.0**k for k in range(6, int(lowest) - 1, -1)]
        multiples = [1.0, *powers, *(-power for power in powers if not self.loss.nonnegative)]
        losses = torch.stack(
            [self.fixed_sample.loss_of(self.function, m * model) for m in multiples]
        )
        losses += losses.new_tensor(multiples) * self._sum()
        if not losses.isfinite().any():
            raise ValueError(
                "the loss is not finite at the start; if it needs a positive model, set nonnegative"
            )
        self.scale(multiples[int(losses.nan_to_num(math.inf, math.inf, math.inf).argmin())])

    def _descend(self, roots: list[Tensor], sample: Sample, rate: float, steps: int) -> None:
        gradients = sample.gradients(self.function, self.factors, self.free)
        rate *= math.sqrt(1 - _BETAS[1] ** steps) / (1 - _BETAS[0] ** steps)
        for mode, root, gradient, (mean, square), typical in zip(
            self.free, roots, gradients, self.moments, self.typical, strict=True
        ):
            gradient = in_widest_dtype(gradient).add_(self.factors[mode], alpha=2 * self.penalty.l2)
            if self.exact_sum:
                gradient += self.column_sums(mode)
            if self.loss.nonnegative:
                gradient *= root
            mean.lerp_(gradient, 1 - _BETAS[0])
            square.lerp_(gradient.square_(), 1 - _BETAS[1])
            floor = max(1e-150, torch.finfo(square.dtype).tiny)
            root.addcdiv_(mean, square.sqrt().add_(floor), value=-rate * typical)
        for mode, root in zip(self.free, roots, strict=True):
            self.factors[mode] = root.square() if self.loss.nonnegative else root

    def step(self, iteration: int) -> Step:
        loss, cuts, steps = (self.scalar_state[name] for name in ("loss", "cuts", "steps"))
        before, generator = list(self.factors), self._generator(iteration)
        roots = [self._root(before[mode]) for mode in self.free]
        rate = _FIRST_RATE * _CUT ** min(cuts, _MAX_CUTS)
        for _ in range(_STEPS):
            steps += 1
            self._descend(roots, self._draw(self.sample_size, generator), rate, int(steps))
        found = self._estimate()
        gain = loss - found if math.isfinite(found) else -math.inf
        if gain > 0:
            loss = found
        else:
            self.factors, steps = before, 0
            for moments in self.moments:
                moments.zero_()
        cuts += gain <= self.tol * abs(loss)
        self.scalar_state.update(loss=loss, cuts=cuts, steps=steps)
        return Step(loss, None, self.tol > 0 and cuts >= _MAX_CUTS)

    def measure(self) -> Measure:
        return Measure.of(self._estimate(), 0.0, self.factors[0].dtype)

    def state(self) -> dict[str, Tensor]:
        moments = {
            f"moments.{m}": tensor for m, tensor in zip(self.free, self.moments, strict=True)
        }
        return super().state() | moments
