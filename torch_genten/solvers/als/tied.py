"""The update of a factor that several modes share.

The loss is not quadratic in a factor that occurs in several modes. A step solves the mean of those
modes' normal equations, and moves the factor a share of the way to the solution. The weights are
then fitted anew. The step is kept if the loss has fallen, and is halved otherwise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.factor import Mttkrp, ScaledFactor
from ...objective import Objective
from ...support.arithmetic import as_divisor
from ..cp.ties import flipping_modes, relative_signs
from ..starts.pruning import regular_inverse
from .model import ScaledModel
from .updates import Update

# A step is tried at most this many times. If every try raises the loss, the factor stays as it is.
_TRIES = 8
# The next update's first try goes at least this share of the way to the solution.
_LEAST_SHARE = 0.1
# It goes at most this share of the way.
_MOST_SHARE = 1.5
# This ridge keeps the components' Gram matrix invertible when the weights are fitted anew.
_WEIGHT_RIDGE = 1e-12
# A step is kept if the loss has risen by less than this many rounding errors.
_ROUNDINGS = 4


@dataclass
class Tied(Update):
    """Updates the first of the tied modes by the `plain` rule, and copies it to the others.

    Attributes:
        share: a scalar tensor, the share of the way to the solution that the next step tries first.
            Each update adapts it in place.
    """

    model: ScaledModel
    objective: Objective
    plain: Update
    share: Tensor

    def apply(self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor) -> Tensor | float:
        model, (first, *others) = self.model, self.objective.tied
        dtype = factor.matrix.dtype
        signs = {m: relative_signs(factor.matrix, model.factors[m].matrix) for m in others}
        targets = mttkrp.matrix / as_divisor(mttkrp.lengths).to(dtype)
        for mode in others:
            matrix, lengths = model.mttkrp(mode, overwrite=False)
            targets.addcmul_(matrix, (signs[mode] / as_divisor(lengths)).to(dtype))
        targets /= len(self.objective.tied)
        ridge = system.diagonal() - model.system(first, None).diagonal()
        rows = self._rows(factor)
        downhill = targets - rows @ system.to(dtype)
        inner_product = (rows * targets).sum(dtype=system.dtype)
        before = float(
            factor.weights @ (system * factor.cosines) @ factor.weights - 2 * inner_product
        )
        rounding = _ROUNDINGS * torch.finfo(dtype).eps * float(factor.weights.square().sum())

        parts = factor.matrix, factor.norms, factor.cosines, factor.weights
        saved = [part.clone() for part in parts]
        share = float(self.share)
        for _ in range(_TRIES):
            damped = Mttkrp(
                downhill.addmm(rows, system.to(dtype), alpha=1 / share), torch.ones_like(ridge)
            )
            self.plain.apply(system / share, damped, factor)
            promised = (
                2 * len(self.objective.tied) * float(((self._rows(factor) - rows) * downhill).sum())
            )
            self._copy_to_the_others(signs)
            loss, new_inner_product = self._fit_weights(saved[-1], ridge)
            if loss <= before + rounding:
                # Fit a parabola to the slope and the actual gain. The next update begins with the
                # share at its minimum.
                lost = 1 - (before - loss) / promised if promised > 0 else 0.5
                self.share.fill_(min(max(share / max(2 * lost, 0.5), _LEAST_SHARE), _MOST_SHARE))
                return new_inner_product
            for part, old in zip(parts, saved, strict=True):
                part.copy_(old)
            share /= 2
        self._copy_to_the_others(signs)
        return inner_product

    def _rows(self, factor: ScaledFactor) -> Tensor:
        return factor.matrix * (factor.weights / as_divisor(factor.norms)).to(factor.matrix.dtype)

    def _copy_to_the_others(self, signs: dict[int, Tensor]) -> None:
        first = self.model.factors[self.objective.tied[0]]
        for mode, its_signs in signs.items():
            other = self.model.factors[mode]
            other.matrix.copy_(first.matrix)
            other.norms.copy_(first.norms)
            other.cosines.copy_(first.cosines)
            other.flip(its_signs)
        self.model.workspace.forget_partial_products()

    def _fit_weights(self, old: Tensor, ridge: Tensor) -> tuple[float, Tensor]:
        """Fits the weights anew. Returns the loss minus ‖X‖², and the inner product ⟨X, M⟩."""
        model, tied = self.model, self.objective.tied
        factor = model.factors[tied[0]]
        overlaps = factor.overlaps(model.mttkrp(tied[0], overwrite=False)).cpu().double()
        gram = (model.system(tied[0], None) * factor.cosines + ridge.diag()).cpu().double()
        # A column that grew by some ratio has done so in every tied mode, and `grown` has the
        # weights that follow. They are the fallback, since they are sure to gain on a short step.
        grown = model.weights * (model.weights / old).nan_to_num(1, 1) ** (len(tied) - 1)
        lengths = gram.diagonal().sqrt()
        best = (
            regular_inverse(gram / lengths / lengths[:, None], _WEIGHT_RIDGE)
            @ (overlaps / lengths)
            / lengths
        )
        may_flip = self.objective.tied_may_flip and not self.objective.signed_modes

        def loss_at(weights: Tensor) -> float:
            return float(weights @ (gram @ weights - 2 * overlaps))

        weights = min(best if may_flip else best.clamp(min=0), grown.cpu().double(), key=loss_at)
        model.weights.copy_(weights.abs().to(model.weights.dtype))
        if (weights < 0).any():
            for mode in flipping_modes(self.objective):
                model.factors[mode].flip(torch.where(weights < 0, -1, 1).to(factor.matrix.device))
            model.workspace.forget_partial_products()
        return loss_at(weights), (weights @ overlaps).to(model.weights)
