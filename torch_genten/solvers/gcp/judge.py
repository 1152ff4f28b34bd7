"""The loss by which a sampled solver accepts its steps, stops, and is compared with others.

A solver that is always judged on the same sample overfits that sample, and can drive its estimate
below any true loss. So the loss is computed exactly where that is affordable. Elsewhere the stored
entries are still summed exactly, and the zeros are drawn anew for each estimate.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype, wide_sum
from ...support.arithmetic import as_divisor
from ...tensors.coo import Coo, without
from ...tensors.entries import with_padding
from ..cp.observations import Observations
from .zeros import ZeroSampler

# Each iteration's loss is computed exactly if the tensor has at most this many cells.
_EXACT_CELLS = 1 << 22
# It is also exact if there are at most this many cells for each stored entry.
_EXACT_CELLS_FOR_AN_ENTRY = 16
# For the loss of the final model, both limits are this many times as high.
_LAST_EFFORT = 64
# Above them, the final loss is estimated from this many times as many zeros as an iteration's.
_LAST_DRAWS = 4
# An exact loss evaluates the model in blocks of about this many cells.
_BLOCK_CELLS = 1 << 17
# The model's sum over the zeros is its sum over all cells minus that over the other cells. Because
# of rounding, it is trusted only if it is above this share of the sum over all cells.
_LEAST_DIFFERENCE = 1e-3


class Judge:
    """Computes the loss of a model, without its penalty. Factors come from `padded_matrix`."""

    def __init__(self, data: Observations) -> None:
        self._data = data
        self._loss = data.objective.loss
        self._most_cells = max(_EXACT_CELLS, _EXACT_CELLS_FOR_AN_ENTRY * data.coo.nnz)
        self._cells = math.prod(data.coo.shape) if data.implicit_zeros else 0

    @property
    def is_exact(self) -> bool:
        """Whether `losses` sums over all cells, and does not estimate from a sample."""
        return self._cells <= self._most_cells

    @functools.cached_property
    def zeros(self) -> ZeroSampler:
        return ZeroSampler(self._data)

    def losses(
        self, models: Sequence[Sequence[Tensor]], draws: int, generator: torch.Generator
    ) -> list[float]:
        """Returns the losses of several models, all on the same cells.

        Unless the loss is exact, about `draws` zeros are drawn, most often where the first model is
        large.
        """
        drawn = None if self.is_exact else self.zeros.draw(models[0], draws, generator)
        return torch.stack([self._loss_of(factors, drawn) for factors in models]).tolist()

    def last_loss(self, factors: Sequence[Tensor], draws: int, generator: torch.Generator) -> float:
        """Returns the loss of a run's final model, more precisely than `losses` would."""
        if self._cells <= _LAST_EFFORT * self._most_cells:
            return float(self._loss_of(factors, None))
        drawn = self.zeros.draw(factors, _LAST_DRAWS * draws, generator)
        return float(self._loss_of(factors, drawn))

    def _loss_of(self, factors: Sequence[Tensor], drawn: tuple[Tensor, Tensor] | None) -> Tensor:
        data = self._data
        stored = data.in_memory.coo
        padded = list(map(with_padding, factors))
        at_stored = in_widest_dtype(stored.model_values(padded))
        loss = data.weighted(
            self._loss.value(in_widest_dtype(stored.values), at_stored).clone()
        ).sum()
        if not data.implicit_zeros:
            return loss
        at_others = at_stored
        if data.unknown is not None:
            at_others = torch.cat([at_stored, in_widest_dtype(data.unknown.model_values(padded))])
        if drawn is None:
            return loss + (self._all_as_zeros(factors) - self._as_zeros(at_others).sum())
        cells, weights = drawn
        at_cells = in_widest_dtype(Coo(cells, stored.values, stored.shape).model_values(padded))
        estimate = weights @ self._as_zeros(at_cells)
        if self._loss.name != "bernoulli":
            return loss + estimate
        # At small odds a zero's loss is nearly the model's value, whose sum is known exactly. So
        # the sample is used only to estimate the ratio of the two, which varies far less.
        everywhere = torch.stack([wide_sum(factor, 0) for factor in factors]).prod(0).sum()
        in_zeros = everywhere - at_others.sum()
        corrected = estimate * in_zeros / as_divisor(weights @ at_cells)
        return loss + torch.where(in_zeros > _LEAST_DIFFERENCE * everywhere, corrected, estimate)

    def _as_zeros(self, model: Tensor) -> Tensor:
        return self._loss.value(torch.zeros_like(model), model)

    def _all_as_zeros(self, factors: Sequence[Tensor]) -> Tensor:
        """Sums the loss that a zero would have over all cells, a few fibers at a time."""
        longest = max(range(len(factors)), key=lambda mode: len(factors[mode]))
        others = without(factors, longest)
        fibers = math.prod(map(len, others))
        step = max(_BLOCK_CELLS // len(factors[longest]), 1)
        total = in_widest_dtype(others[0].new_zeros(()))
        for first in range(0, fibers, step):
            numbers = torch.arange(first, min(first + step, fibers), device=total.device)
            rows = []
            for factor in others:
                rows.append(factor[numbers % len(factor)])
                numbers = numbers // len(factor)
            block = functools.reduce(torch.mul, rows) @ factors[longest].T
            total += self._as_zeros(in_widest_dtype(block).flatten()).sum()
        return total
