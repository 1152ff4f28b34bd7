"""The loss of each new slice, as a function of its factor row alone. All is in float64."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.plain.products import product_of_rows
from ...objective.losses import Loss, derivatives
from ...tensors.coo import Coo, without
from .quadratics import times


class RowLoss(ABC):
    """One function for each of n rows. `is_quadratic` says that Newton's step is exact."""

    is_quadratic: bool

    @abstractmethod
    def values(self, rows: Tensor) -> Tensor:
        """Returns (n,), each row's loss up to a constant."""

    @abstractmethod
    def derivatives(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradients, and semidefinite Hessians: one for each row, or one for all."""


@dataclass
class LeastSquares(RowLoss):
    """The squared error of slices with every cell known, from their normal equations."""

    gram: Tensor
    mttkrp: Tensor
    is_quadratic = True

    def values(self, rows: Tensor) -> Tensor:
        return ((rows @ self.gram - 2 * self.mttkrp) * rows).sum(1)

    def derivatives(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * (times(self.gram[None], rows) - self.mttkrp), 2 * self.gram[None]


@dataclass
class AtEntries(RowLoss):
    """Any loss, summed over listed entries, each times its weight.

    Attributes:
        factors: the model's, with the weights in them. That of `mode` is not used.
        zeros: if there are unlisted zeros, the loss of a slice whose every cell is one. It counts
            `unstored_weight` times, and each entry takes back its own cell's part of it.
    """

    entries: Coo
    weights: Tensor
    factors: list[Tensor]
    mode: int
    loss: Loss
    zeros: RowLoss | None
    unstored_weight: float

    def __post_init__(self) -> None:
        self.is_quadratic = self.loss.name == "gaussian"

    def _with(self, rows: Tensor) -> list[Tensor]:
        return [*self.factors[: self.mode], rows.contiguous(), *self.factors[self.mode + 1 :]]

    def values(self, rows: Tensor) -> Tensor:
        model = self.entries.model_values(self._with(rows))
        terms = self.weights * self.loss.value(self.entries.values, model)
        sums = rows.new_zeros(len(rows))
        if self.zeros is not None:
            terms -= self.unstored_weight * self.loss.value(torch.zeros_like(model), model)
            sums += self.unstored_weight * self.zeros.values(rows)
        return sums.index_add_(0, self.entries.indices[self.mode].long(), terms)

    def derivatives(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        factors = self._with(rows)
        data = self.entries.values
        model = self.entries.model_values(factors)
        slopes, curvatures = derivatives(self.loss.value, data, model, 2)
        if self.loss.is_custom:
            # Where a robust loss is straight, Newton's method takes the curvature of the parabola
            # that has its minimum at the datum and the same slope here.
            parabolas = (slopes / (model - data)).abs().nan_to_num(0, 0)
            curvatures = torch.where(curvatures > 0, curvatures, parabolas)
        slopes, curvatures = self.weights * slopes, self.weights * curvatures.clamp(min=0)
        if self.zeros is not None:
            as_zeros = derivatives(self.loss.value, torch.zeros_like(model), model, 2)
            slopes -= self.unstored_weight * as_zeros[0]
            curvatures -= self.unstored_weight * as_zeros[1]
        gradients = self.entries.mttkrp(slopes, factors, self.mode)
        indices = without(list(self.entries.indices), self.mode)
        others = without(factors, self.mode)
        columns = (
            product_of_rows(indices, [factor[:, r] for factor in others]).mul_(curvatures)
            for r in range(rows.shape[1])
        )
        hessians = torch.stack(
            [self.entries.mttkrp(column, factors, self.mode) for column in columns], 1
        )
        if self.zeros is not None:
            for total, part in zip(
                (gradients, hessians), self.zeros.derivatives(rows), strict=True
            ):
                total.add_(part, alpha=self.unstored_weight)
        return gradients, hessians


@dataclass
class Penalised(RowLoss):
    """Another loss, plus the quadratic penalty Σ ridge · b² − 2 pull · b on each row b.

    `ridge` and `pull` have the shape (rank,). `ridge` may also be (n, rank), with a row for each b.
    """

    plain: RowLoss
    ridge: Tensor
    pull: Tensor

    def __post_init__(self) -> None:
        self.is_quadratic = self.plain.is_quadratic

    def values(self, rows: Tensor) -> Tensor:
        return self.plain.values(rows) + ((self.ridge * rows - 2 * self.pull) * rows).sum(1)

    def derivatives(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        gradients, hessians = self.plain.derivatives(rows)
        gradients = gradients + 2 * (self.ridge * rows - self.pull)
        return gradients, hessians + 2 * torch.diag_embed(self.ridge)
