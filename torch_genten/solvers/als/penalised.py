"""The updates of ALS under the option `penalties`."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.factor import Mttkrp, ScaledFactor
from ...kernels.plain.rows import Lasso
from ...objective import Objective
from ...support.arithmetic import as_divisor, row_blocks
from ..data import Data
from ..penalised.admm import improved_rows, overshot_rows
from ..penalised.curvatures import SharedCurvature
from ..penalised.mode_penalty import UnitCosts
from ..penalised.model_penalty import ModelPenalty
from .model import ScaledModel
from .updates import Update


class AlsPenalty:
    """Connects the penalties to a `ScaledModel`.

    Attributes:
        fixed_product: (rank,), the product of the fixed factors' column lengths. The model's
            weights assume unit columns in every mode, but a penalty sees the fixed factors as they
            were given. So its weights are the model's divided by this.
    """

    def __init__(
        self, objective: Objective, data: Data, like_weights: Tensor, fixed_product: Tensor | None
    ) -> None:
        self.terms = ModelPenalty(objective, data.exponent, data.gaps, like_weights)
        self.fixed_product: Tensor | float = 1.0 if fixed_product is None else fixed_product

    def __bool__(self) -> bool:
        return bool(self.terms)

    def updates(
        self, model: ScaledModel, plain: dict[int, Update], overshoot: float
    ) -> dict[int, Update]:
        """Wraps each mode's `plain` update, which knows no penalties, in one that applies them."""
        if not self:
            return plain
        kernels = kernels_for(model.weights.device)
        return {
            m: _Penalised(kernels, self, model, m, update, overshoot) for m, update in plain.items()
        }

    def rows(self, model: ScaledModel, mode: int) -> Tensor:
        """Returns the matrix on which the mode's penalty acts: unit columns times the weights."""
        factor = model.factors[mode]
        multiples = model.weights / self.fixed_product / as_divisor(factor.norms)
        return self.terms.modes[mode].filled(factor.matrix * multiples.to(factor.matrix.dtype))

    def _costs(self, model: ScaledModel, mode: int) -> UnitCosts:
        if mode not in model.unit_costs:
            factor = model.factors[mode]
            linear, quadratic = self.terms.modes[mode].unit_costs(factor.matrix, factor.norms)
            model.unit_costs[mode] = UnitCosts(factor.group.sum(linear), quadratic)
        return model.unit_costs[mode]

    def ridge(self, model: ScaledModel, mode: int) -> Tensor:
        costs = functools.partial(self._costs, model)
        ridge = self.terms.ridge(mode, model.weights / self.fixed_product, costs)
        return ridge / self.fixed_product / self.fixed_product

    def value(self, model: ScaledModel) -> float:
        costs, rows = functools.partial(self._costs, model), functools.partial(self.rows, model)
        return self.terms.value(model.weights / self.fixed_product, costs, rows)


@dataclass
class _Penalised(Update):
    """Updates a factor under its own penalties, and a ridge that stands for the other modes'.

    It takes the cheapest method that applies: the plain update if the mode has no penalty, a lasso
    kernel for `L1` and non-negativity, a direct solve for `Smooth` alone where there is one, and
    otherwise `improved_rows`.
    """

    penalty: AlsPenalty
    model: ScaledModel
    mode: int
    plain: Update
    overshoot: float

    def __post_init__(self) -> None:
        self._own = self.penalty.terms.modes.get(self.mode)
        self.needs_old_factor = self._own is not None or self.plain.needs_old_factor

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        system.diagonal().add_(self.penalty.ridge(self.model, self.mode))
        own = self._own
        if own is None:
            return self.plain.apply(system, mttkrp, factor)
        self.model.unit_costs.pop(self.mode, None)
        fixed = torch.ones_like(factor.weights) * self.penalty.fixed_product
        if own.acts_on_entries and not own.roughness:
            lasso = Lasso(own.threshold / fixed, own.nonnegative)
            return self.kernels.lasso_rows(system, mttkrp, factor, self.overshoot, lasso)

        targets = mttkrp.matrix.mul_((fixed / as_divisor(mttkrp.lengths)).to(factor.matrix.dtype))
        curvature = SharedCurvature(own, system * fixed * fixed[:, None], targets)
        rows = self._new_rows(targets, curvature)
        if own.gaps is not None:
            rows.masked_fill_(own.gaps[:, None], 0)
        factor.weights.copy_(fixed * factor.take(rows, self.kernels.gram(rows)))
        pairs = zip(row_blocks(rows), row_blocks(targets), strict=True)
        return torch.stack([(left * right).sum() for left, right in pairs]).to(system.dtype).sum()

    def _new_rows(self, targets: Tensor, curvature: SharedCurvature) -> Tensor:
        own = curvature.penalty
        if own.is_quadratic and own.roughness.is_direct:
            rows, _ = curvature.solve(targets, with_pull=False)
            if self.overshoot:
                rows.lerp_(self.penalty.rows(self.model, self.mode), -self.overshoot)
            return rows
        old = self.penalty.rows(self.model, self.mode)
        remainder = targets - curvature.of_the_loss(old)
        rows = improved_rows(old, remainder, curvature)
        if own.custom:
            self.penalty.terms.note_update(self.mode, rows, targets - curvature.of_the_loss(rows))
        return (
            overshot_rows(old, rows, remainder, curvature, self.overshoot)
            if self.overshoot
            else rows
        )
