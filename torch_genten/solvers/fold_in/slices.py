"""Turns a model and its new slices into losses of their rows, a batch of slices at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...kernels.precision import float64_device
from ...objective import Objective
from ...objective.losses import Loss
from ...support.arithmetic import as_divisor, gram_product, times_power_of_two
from ...tensors.base import SolverTensor, expand_rows
from ...tensors.coo import Coo, without
from ..completion.prior import RowPrior
from ..gcp.sample import every_cell
from ..penalised.fitted_model import half_gradients, ridge_from_others
from .row_losses import AtEntries, LeastSquares, Penalised, RowLoss

# A batch of slices is sized so that its Hessians have at most this many entries. If the loss needs
# the zeros listed, the batch also has at most this many cells.
BATCH_ENTRIES = 1 << 22


@dataclass
class FixedModel:
    """A model in float64, as the new rows of `mode` see it.

    The unknowns are the rows times `scales`, so they fit the data divided by 2**`exponent`.

    Attributes:
        factors: the model's. The signs of its weights are in one of the other modes.
        scales: (rank,), the magnitudes of its weights, divided by that power.
        ridge, pull: (rank,), the penalty on the unknowns; see `Penalised`.
        spreads: (order, rank), the variances of the factors' entries, under a learned prior.
    """

    factors: list[Tensor]
    mode: int
    scales: Tensor
    ridge: Tensor
    pull: Tensor
    spreads: Tensor | None

    @classmethod
    def of(
        cls,
        weights: Tensor,
        factors: list[Tensor],
        mode: int,
        objective: Objective,
        learned: list[Any] | None,
        exponent: int,
    ) -> "FixedModel":
        """Takes the penalty from `objective`, unless the model has a `learned` prior."""
        place = float64_device(weights.device)
        gradients = half_gradients(objective, weights, factors)
        others = ridge_from_others(mode, gradients, weights, factors).detach().to(place).double()
        weights, *factors = (
            t.detach().to(place).double().contiguous() for t in (weights, *factors)
        )
        factors[mode - 1] = factors[mode - 1] * weights.sign()
        scales = times_power_of_two(weights.abs(), -exponent)
        divisors = as_divisor(weights.abs())
        if learned is not None:
            prior = RowPrior(*weights.new_tensor(learned))
            ridge = (prior.firmness[mode] / divisors).square()
            pull = ridge * prior.centres[mode] * scales
            return cls(factors, mode, scales, ridge + others, pull, prior.spreads * (weights != 0))
        # An unknown is a row times the weights, of which the penalty saw only a power.
        ridge = objective.l2**0.5 * divisors ** (objective.weight_power(mode) - 1)
        return cls(factors, mode, scales, ridge.square().clamp(max=1e100) + others, 0 * ridge, None)

    @property
    def batch_rows(self) -> int:
        return max(BATCH_ENTRIES // len(self.scales) ** 2, 1)

    def start(self, count: int) -> Tensor:
        """Returns `count` copies of the mode's mean row."""
        return (self.factors[self.mode].mean(0) * self.scales).expand(count, -1)

    def least_squares(self, x: SolverTensor) -> Iterator[tuple[RowLoss, int]]:
        """Yields each batch's loss and its number of rows, where every cell of `x` is known."""
        place = self.scales.device
        if x.device == place:
            x = x.map_values(Tensor.double)
        factors = [factor.to(x.dtype).to(x.device) for factor in self.factors]
        factors[self.mode] = factors[0].new_zeros(x.shape[self.mode], len(self.scales))
        workspace = x.workspace(factors)
        mttkrp = workspace.mttkrp(self.mode, overwrite=True)
        mttkrp = expand_rows(mttkrp, workspace.rows[self.mode], x.shape[self.mode])
        gram = gram_product(without(self.factors, self.mode))
        for part in mttkrp.to(place).double().split(self.batch_rows):
            yield Penalised(LeastSquares(gram, part), self.ridge, self.pull), len(part)

    def at_entries(
        self, x: Coo, weights: Tensor | None, loss: Loss, unstored_weight: float
    ) -> Iterator[tuple[RowLoss, int]]:
        """Yields each batch's loss and its number of rows, for any loss.

        `unstored_weight` is 0 if no unstored cell counts.
        The zeros are listed, unless the loss is least squares or Poisson's.
        """
        place = self.scales.device
        step = self.batch_rows
        x = Coo(x.indices.to(place), x.values.to(place).double(), x.shape)
        weights = torch.ones_like(x.values) if weights is None else weights.to(place).double()
        zeros = self._as_zeros(loss) if unstored_weight else None
        lists_zeros = bool(unstored_weight) and zeros is None
        if lists_zeros:
            step = min(step, BATCH_ENTRIES // x.slice_cells(self.mode))
        for entries, positions in _batches(x, self.mode, step):
            weighted = entries._replace(values=weights[positions])
            if lists_zeros:
                entries, weighted = every_cell(entries, None), every_cell(weighted, None, 1.0)
            plain = AtEntries(
                entries, weighted.values, self.factors, self.mode, loss, zeros, unstored_weight
            )
            ridge = self.ridge + self._uncertainty(weighted)
            yield Penalised(plain, ridge, self.pull), entries.shape[self.mode]

    def _as_zeros(self, loss: Loss) -> RowLoss | None:
        """Returns the loss of a whole slice of zeros, where that has a formula."""
        others = without(self.factors, self.mode)
        gram = gram_product(others)
        if loss.name == "gaussian":
            return LeastSquares(gram, torch.zeros_like(gram[0]))
        if loss.name == "poisson":
            return LeastSquares(0 * gram, torch.stack([f.sum(0) for f in others]).prod(0) / -2)
        return None

    def _uncertainty(self, weights: Coo) -> Tensor | float:
        """Returns the ridge that comes from the other factors' variances under a learned prior."""
        if self.spreads is None:
            return 0.0
        squares = [factor.square() for factor in self.factors]
        squares[self.mode] = self.start(weights.shape[self.mode])
        expected = [square + spread for square, spread in zip(squares, self.spreads, strict=True)]
        added = weights.mttkrp(weights.values, expected, self.mode)
        return added.sub_(weights.mttkrp(weights.values, squares, self.mode)).clamp_(min=0)


def _batches(x: Coo, mode: int, step: int) -> Iterator[tuple[Coo, Tensor]]:
    """Yields runs of `step` slices, each numbered from 0, with their entries' positions in `x`."""
    order = x.indices[mode].argsort(stable=True)
    x = x.select(order)
    length = x.shape[mode]
    rows = x.indices[mode].long().contiguous()
    firsts = list(range(0, length, step))
    bounds = torch.searchsorted(rows, rows.new_tensor([*firsts, length])).tolist()
    for first, begin, end in zip(firsts, bounds, bounds[1:], strict=False):
        shape = (*x.shape[:mode], min(step, length - first), *x.shape[mode + 1 :])
        batch = Coo(x.indices[:, begin:end], x.values[begin:end], shape).compact_copy()
        batch.indices[mode] -= first
        yield batch, order[begin:end]
