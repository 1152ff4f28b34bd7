"""Sampled descent as the first two releases ran it, kept so that their checkpoints resume.

It judges every iteration on one fixed sample, whose estimate a model can learn to fool.
"""

import torch
from torch import Tensor

from ..solvers.driver.solver import Measure, Step
from ..solvers.gcp.descent import Descent
from ..solvers.gcp.problem import GcpProblem
from ..solvers.gcp.sampling import Sampler


class _SamplerLessTheSum(Sampler):
    less_the_sum = True


class FixedSampleDescent(Descent):
    def _begin(self, generator: torch.Generator) -> None:
        self._sampler = self._make_sampler(generator)
        self._fixed = self._sampler.draw(self._sampler.cells_for_the_loss, generator)
        self._scale_on_sample(generator)
        self.scalar_state = {"loss": self.loss_on(self._fixed)}

    def _make_sampler(self, generator: torch.Generator) -> Sampler:
        return (_SamplerLessTheSum if self._has_small_odds else Sampler)(self.data, generator)

    def _scale_on_sample(self, generator: torch.Generator) -> None:
        self.scale_start(self._sampler.for_scaling(self.factors, generator))

    def _compare(self, iteration: int, before: list[Tensor]) -> tuple[float, float]:
        return self.loss_on(self._fixed), self.scalar_state["loss"]

    def measure(self) -> Measure:
        return self.with_uncertainty(self.loss_on(self._fixed), self._fixed)

    def remeasure(self) -> Step | None:
        return None


class FixedSampleProblem(GcpProblem):
    descent = FixedSampleDescent
