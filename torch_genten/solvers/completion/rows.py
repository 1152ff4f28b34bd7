"""Improves one factor, each of whose rows has least-squares equations of its own."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.plain.conjugate import RowDescent
from ...kernels.plain.fused import Elementwise
from ...kernels.precision import squared_norm, wide_sum
from ...tensors.coo import without
from ...tensors.entries import padded_copy, padded_matrix
from ..cp.observations import Observations
from ..cp.ties import relative_signs
from ..penalised.factor_penalty import FactorPenalty
from .tied import TiedStep

# A larger ridge would make no difference, but its square could overflow float32.
MAX_RIDGE = 2.0**60


class Effort(NamedTuple):
    """The number of conjugate-gradient steps in an update, and its over-relaxation factor."""

    steps: int
    stretch: float

    @classmethod
    def of(cls, data: Observations, mode: int, steps: int) -> "Effort":
        """Chooses the effort for a mode, which is usually `steps` steps with over-relaxation.

        A rough update that overshoots pays while the other factors still move. A tied or
        non-negative mode takes one more step instead, and the only free mode is solved more
        exactly.
        """
        if mode in data.objective.tied:
            return cls(steps + 1, 1.0)
        if len(data.free) == 1:
            return cls(8, 1.0)
        return cls(steps + 1, 1.0) if mode in data.nonnegative else cls(steps, 1.6)


def squared_error(data: Observations, factors: Sequence[Tensor]) -> float:
    """Sums the squares of the model's errors, each times its weight."""
    if data.weights is None:
        errors = (model.sub_(values) for model, values in data.entries.evaluated(factors))
        return data.group.total(sum(float(squared_norm(part)) for part in errors))
    ((model, values),) = data.entries.evaluated(factors)
    at_entries = wide_sum(data.weighted((model - values).square_()))
    if not data.implicit_zeros:
        return float(at_entries)
    gram = kernels_for(model.device).gram
    everywhere = torch.stack(list(map(gram, factors))).prod(0).sum()
    return float(
        at_entries + data.unstored_weight * (everywhere - squared_norm(model)).clamp_(min=0)
    )


class RowEquations:
    """Multiplies by the normal equations of all rows in one pass, without ever forming them.

    If the unstored cells count as zeros, every row's equations get one more (rank, rank) matrix,
    which is the same for all rows. It counts every cell as such a zero, and the pass over the
    entries corrects that for the stored ones.
    """

    def __init__(self, data: Observations, rank: int, penalty: FactorPenalty | None = None) -> None:
        like = data.like
        self._penalty = penalty
        self._data = data
        self._entries = data.entries
        self._nonnegative = data.nonnegative
        self._of_zeros: Tensor | None = None
        self._kernels = kernels_for(like.device)
        longest = max(data.stored.shape[mode] for mode in data.free)
        self._buffers = [padded_matrix(like, longest, rank) for _ in range(4)]

    def diagonal(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Begins a mode's update, and returns the diagonal of each row's equations.

        The result is a view of a buffer, and is valid only until `descend` runs.
        """
        out = self._buffers[0][: len(factors[mode])]
        if self._data.implicit_zeros:
            grams = torch.stack([self._kernels.gram(factor) for factor in without(factors, mode)])
            self._of_zeros = (self._data.unstored_weight * grams.prod(0)).to(out.dtype)
        return self._pass(Elementwise.SQUARES, factors, mode, out)

    def _pass(
        self,
        step: Elementwise,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        own: Tensor | None = None,
    ) -> Tensor:
        """Runs a fused pass over the cells that count, with `own` as the mode's factor."""
        own = factors[mode] if own is None else own
        self.mean_over_ties(step, factors, mode, out, own)
        if self._of_zeros is None:
            return out
        if step == Elementwise.SQUARES:
            return out.add_(self._of_zeros.diagonal()).clamp_(min=0)
        return out.addmm_(own, self._of_zeros, alpha=-1 if step == Elementwise.RESIDUAL else 1)

    def mean_over_ties(
        self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor, own: Tensor
    ) -> Tensor:
        """Runs a fused pass over the stored entries, with `own` as the mode's factor.

        For a tied factor, the result is the mean of the passes along all the tied modes.
        """
        self._entries.mttkrp(step, [*factors[:mode], own, *factors[mode + 1 :]], mode, out)
        tied = self._data.objective.tied
        if mode not in tied:
            return out
        for other in tied[1:]:
            signs = relative_signs(factors[mode], factors[other])
            matrices = [*factors[:other], padded_copy(own * signs), *factors[other + 1 :]]
            part = self._entries.mttkrp(step, matrices, other, padded_matrix(out, *out.shape))
            out += part if step == Elementwise.SQUARES else part * signs
        return out.div_(len(tied))

    def descend(
        self, factors: Sequence[Tensor], mode: int, ridge: Tensor, pull: Tensor, effort: Effort
    ) -> None:
        """Lowers the squared error plus Σ ridge · b² − 2 pull · b over the rows b of the mode.

        The objective also includes any penalties that the constructor was given. `ridge` has shape
        (rank,) or the factor's shape, and `pull` has shape (rank,). `diagonal` must have been
        called for this mode first.
        """
        factor = factors[mode]
        diagonal, remainder, direction, image = (b[: len(factor)] for b in self._buffers)
        shift = torch.finfo(factor.dtype).eps * self._data.held.mean_row(mode, diagonal)
        self._pass(Elementwise.RESIDUAL, factors, mode, remainder)
        if self._penalty:
            penalty = self._penalty.at(factors)
            ridge = ridge + penalty.ridge(mode)
            if mode in self._penalty.modes:
                if self._penalty.modes[mode].roughness:
                    # Under `Smooth`, a row without entries should follow its neighbours. The
                    # prior's pull towards the mean would work against that, so such rows get none.
                    is_known = diagonal.any(1, keepdim=True) | ~pull.any()
                    ridge, pull = ridge * is_known, pull * is_known

                def multiply(rows: Tensor) -> Tensor:
                    direction.copy_(rows)
                    self._pass(Elementwise.MODEL, factors, mode, image, direction)
                    return image.addcmul(ridge + shift, rows)

                remainder.add_(pull).addcmul_(ridge, factor, value=-1)
                factor.copy_(penalty.improved(mode, remainder, multiply, diagonal + ridge + shift))
                return
        tied = (
            TiedStep(self._data, factors, remainder, ridge, pull)
            if mode in self._data.objective.tied
            else None
        )
        # The passes read a tied factor in its other modes too, so the steps change a copy of it.
        matrices = (
            tied.rows if tied else factor,
            remainder,
            diagonal,
            direction,
            ridge.expand_as(factor),
        )
        descent = RowDescent(*matrices, shift, mode in self._nonnegative)
        self._kernels.begin_descent(descent, pull)
        for left in reversed(range(min(effort.steps, factor.shape[1]))):
            self._pass(Elementwise.MODEL, factors, mode, image, direction)
            is_last = not left or self._data.must_hurry()
            self._kernels.advance_descent(descent, image, effort.stretch, is_last)
            if is_last:
                break
        if tied:
            tied.take(functools.partial(squared_error, self._data, factors))
