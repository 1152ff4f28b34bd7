"""Unbiased estimates of a loss over all cells, and of its gradient, from samples in two strata.

One stratum is all the cells, each taken for a zero. The other is the stored entries, each with the
difference between its loss and that of a zero. So no draw is ever rejected, and no cell needs a
number. Kolda and Hong (2020) call this semi-stratified sampling.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...tensors.coo import Coo
from .losses import LossFunction


@dataclass(frozen=True)
class Sample:
    """The first `stored` of `entries` are stored ones. A weight is what one draw stands for."""

    entries: Coo
    stored: int
    stored_weight: float
    cell_weight: float

    @classmethod
    def draw(cls, x: Coo, stored: int, cells: int, generator: torch.Generator) -> Self:
        """Draws `stored` of the entries, or takes all if there are no more, and `cells` cells."""

        def draw(length: int, count: int, dtype: torch.dtype) -> Tensor:
            return torch.randint(
                length, (count,), generator=generator, dtype=dtype, device=generator.device
            )

        part = x if x.nnz <= stored else x.select(draw(x.nnz, stored, torch.int64))
        weight = x.nnz / max(part.nnz, 1)
        if not cells:
            return cls(part, part.nnz, weight, 0.0)
        anywhere = torch.stack([draw(length, cells, x.indices.dtype) for length in x.shape])
        values = torch.nn.functional.pad(part.values, (0, cells))
        both = Coo(torch.cat([part.indices, anywhere], 1), values, x.shape)
        return cls(both, part.nnz, weight, math.prod(x.shape) / cells)

    def loss_of(self, function: LossFunction, model: Tensor) -> Tensor:
        """Estimates the whole loss from `model`, the model's values at the sampled entries."""
        values, model = in_widest_dtype(self.entries.values), in_widest_dtype(model)
        total = function(values[: self.stored], model[: self.stored]).sum() * self.stored_weight
        if not self.cell_weight:
            return total
        as_zeros = function(torch.zeros_like(model), model)
        total = total - as_zeros[: self.stored].sum() * self.stored_weight
        return total + as_zeros[self.stored :].sum() * self.cell_weight

    def gradients(
        self, function: LossFunction, factors: Sequence[Tensor], modes: Sequence[int]
    ) -> list[Tensor]:
        model = self.entries.model_values(factors)
        with torch.inference_mode(False), torch.enable_grad():
            # Copies, since autograd cannot save what was made in inference mode.
            model, entries = model.clone().requires_grad_(), self.entries
            plain = entries._replace(values=entries.values.clone())
            sample = Sample(plain, self.stored, self.stored_weight, self.cell_weight)
            (slopes,) = torch.autograd.grad(sample.loss_of(function, model), model)
        return [self.entries.mttkrp(slopes.contiguous(), factors, mode) for mode in modes]
