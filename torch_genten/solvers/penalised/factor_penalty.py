"""The penalties, for a solver that keeps its weights inside its factors."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...support.conjugate_gradients import LinearMap
from ...tensors.base import expand_rows
from ..cp.columns import column_lengths
from ..cp.observations import Observations
from .admm import improved_rows
from .curvatures import RowCurvature
from .mode_penalty import UnitCosts
from .model_penalty import ModelPenalty


class FactorPenalty:
    """Connects the penalties to factors that have the rows in `data.rows`."""

    def __init__(self, data: Observations, rank: int) -> None:
        self._data = data
        like_weights = in_widest_dtype(data.like.new_zeros(rank))
        self.terms = ModelPenalty(data.objective, data.exponent, data.gaps, like_weights)
        self.modes = self.terms.modes

    def __bool__(self) -> bool:
        return bool(self.terms)

    def at(self, factors: Sequence[Tensor]) -> "PenaltyAtFactors":
        return PenaltyAtFactors(self.terms, self._data, factors)


class PenaltyAtFactors:
    """The penalties, evaluated at given factors.

    Gradients and ridges are with respect to those factors, whose columns may have any length.
    """

    def __init__(self, terms: ModelPenalty, data: Observations, factors: Sequence[Tensor]) -> None:
        self._terms = terms
        self._data = data
        self._factors = factors
        self._lengths = {mode: column_lengths(factors[mode], data.group) for mode in data.free}
        self._weights = torch.stack(list(self._lengths.values())).prod(0)
        self._unit_costs: dict[int, UnitCosts] = {}

    def scales(self, mode: int) -> Tensor:
        """Returns the (rank,) multiples that turn a factor into the rows that its penalty sees."""
        others = (lengths for m, lengths in self._lengths.items() if m != mode)
        return functools.reduce(torch.mul, others, torch.ones_like(self._weights)).to(
            self._data.like
        )

    def with_gaps(self, mode: int, matrix: Tensor) -> Tensor:
        """Puts in zeros for the unknown slices, if the mode's penalty sees those."""
        has_gaps = self._terms.modes[mode].gaps is not None
        return expand_rows(
            matrix, self._data.rows[mode] if has_gaps else None, self._data.shape[mode]
        )

    def without_gaps(self, mode: int, matrix: Tensor) -> Tensor:
        gaps = self._terms.modes[mode].gaps
        return matrix if gaps is None else matrix[self._data.rows[mode]]

    def rows(self, mode: int) -> Tensor:
        """Returns the matrix on which the mode's penalty acts: unit columns times the weights."""
        return self._terms.modes[mode].filled(
            self.with_gaps(mode, self._factors[mode] * self.scales(mode))
        )

    def _costs(self, mode: int) -> UnitCosts:
        if mode not in self._unit_costs:
            penalty = self._terms.modes[mode]
            linear, quadratic = penalty.unit_costs(
                self.with_gaps(mode, self._factors[mode]), self._lengths[mode]
            )
            self._unit_costs[mode] = UnitCosts(self._data.group.sum(linear), quadratic)
        return self._unit_costs[mode]

    def value(self) -> float:
        return self._terms.value(self._weights, self._costs, self.rows)

    def ridge(self, mode: int) -> Tensor:
        """Returns (rank,), the ridge on this factor that stands for the other modes' penalties."""
        ridge = self._terms.ridge(mode, self._weights, self._costs)
        return ridge.to(self._data.like) * self.scales(mode).square()

    def l1_slopes(self, mode: int) -> Tensor:
        """Returns (rank,), the slope of `L1` with respect to an entry's magnitude, by column."""
        penalty = self._terms.modes.get(mode)
        return 2 * (penalty.threshold if penalty else 0.0) * self.scales(mode)

    def gradient(self, mode: int, signs: Tensor | float) -> Tensor:
        """Returns the gradient in a factor whose entries have these signs."""
        gradient = self._factors[mode] * (2 * self.ridge(mode)) + signs * self.l1_slopes(mode)
        if mode in self._terms.modes and (roughness := self._terms.modes[mode].roughness):
            gradient.addcmul_(
                self.without_gaps(mode, roughness.times(self.rows(mode))),
                self.scales(mode),
                value=2,
            )
        return gradient

    def improved(
        self, mode: int, remainder: Tensor, multiply: LinearMap, diagonal: Tensor
    ) -> Tensor:
        """Returns a factor that lowers its own penalty plus a quadratic.

        Args:
            mode: the mode whose factor is updated.
            remainder: minus half of the quadratic's gradient.
            multiply: multiplies rows by half of the quadratic's Hessian.
            diagonal: the diagonal of that half.
        """
        penalty = self._terms.modes[mode]
        scales = self.scales(mode)
        # A component that has died in another mode is left at zero.
        inverses = torch.where(scales > torch.finfo(scales.dtype).tiny ** 0.25, 1 / scales, 0)

        def times(rows: Tensor) -> Tensor:
            return self.with_gaps(
                mode, multiply(self.without_gaps(mode, rows) * inverses) * inverses
            )

        curvature = RowCurvature(penalty, times, self.with_gaps(mode, diagonal * inverses.square()))
        remainder = self.with_gaps(mode, remainder * inverses)
        old = self.rows(mode)
        rows = improved_rows(old, remainder, curvature)
        if penalty.custom:
            self._terms.note_update(mode, rows, remainder - times(rows - old))
        return self.without_gaps(mode, rows).mul_(inverses)
