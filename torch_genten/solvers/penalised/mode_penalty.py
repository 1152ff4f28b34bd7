"""All the penalties of one mode, joined into the few operations that an update needs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels.plain.rows import shrunk
from ...kernels.precision import in_widest_dtype
from ...objective.penalties import (
    L1,
    NonNegative,
    Penalty,
    Unimodal,
    filled_rows,
    is_custom,
    nearest_unimodal,
    roughness_of,
)
from ...support.arithmetic import as_divisor, row_blocks, times_power_of_two

# Several proximal steps are joined by at most this many rounds of Dykstra's method.
_DYKSTRA_ROUNDS = 50


class UnitCosts(NamedTuple):
    """A component of weight w costs linear · w + quadratic · w². Each is (rank,)."""

    linear: Tensor
    quadratic: Tensor


class ModePenalty:
    """The penalties on B, the factor times the weights, for a tensor divided by 2**`exponent`.

    The sum of the penalties has a quadratic part, `roughness`, which comes from `Smooth` and goes
    into an update's equations. The proximal step `prox` deals with the rest.

    Attributes:
        gaps: flags the unknown slices, whose rows the solver has dropped or keeps at zero. None if
            there are no such slices.
        threshold: half of the strength of `L1`.
        custom: the user's own penalties.
        is_quadratic: whether there is nothing for `prox` to do.
        acts_on_entries: whether `prox` treats each entry alone, so that each may have its own step.
    """

    def __init__(
        self, penalties: Sequence[Penalty], exponent: int = 0, gaps: Tensor | None = None
    ) -> None:
        self._penalties = penalties
        self.gaps = gaps
        self._exponent = exponent
        strength = sum(penalty.strength for penalty in penalties if type(penalty) is L1)
        self.threshold: float = times_power_of_two(strength / 2, -exponent)
        self.nonnegative = NonNegative() in penalties
        self.unimodal = Unimodal() in penalties
        self.roughness = roughness_of(penalties)
        self.custom = list(filter(is_custom, penalties))
        self.acts_on_entries = not (self.unimodal or self.custom)
        self.is_quadratic = self.acts_on_entries and not (self.threshold or self.nonnegative)

    @property
    def coupled(self) -> tuple[int, ...]:
        """The dimensions of B along which an update's unknowns depend on each other."""
        return (1,) if self.acts_on_entries and not self.roughness else (0, 1)

    def filled(self, rows: Tensor) -> Tensor:
        """Returns the rows with the gaps filled in, as they will be in the finished model."""
        return rows if self.gaps is None else filled_rows(rows, self.gaps, self._penalties)

    def unit_costs(self, matrix: Tensor, lengths: Tensor) -> UnitCosts:
        """Returns what each column of `matrix` would cost at unit length, given its `lengths`.

        The user's own penalties are left out.
        """
        matrix = self.filled(matrix)
        sizes = torch.zeros_like(lengths)
        for block in row_blocks(matrix) if self.threshold else ():
            sizes += block.abs().sum(0)
        lengths = as_divisor(lengths)
        squares = self.roughness.by_column(matrix)
        return UnitCosts(2 * self.threshold * sizes / lengths, squares / lengths / lengths)

    def custom_value(self, rows: Tensor) -> float:
        """Sums the user's penalties. Their constraints are taken to hold, but for rounding."""
        total = 0.0
        for penalty in self.custom:
            value: Any = penalty.value(times_power_of_two(rows, self._exponent))
            try:
                number = float(value)
            except (TypeError, ValueError, RuntimeError):
                number = math.nan
            if math.isnan(number):
                found = (
                    f"shape {tuple(value.shape)}"
                    if isinstance(value, Tensor) and value.dim()
                    else repr(value)
                )
                raise ValueError(f"{_name(penalty)}.value must return a number, but gave {found}")
            total += number if math.isfinite(number) else 0.0
        return times_power_of_two(total, -2 * self._exponent)

    def half_gradient(self, rows: Tensor) -> Tensor:
        """Returns half of the penalties' gradient at these rows.

        Where there is no gradient, as at a zero under `L1`, it takes the least subgradient.
        """
        gradient = self.roughness.times(rows).add_(rows.sign(), alpha=self.threshold)
        step = torch.finfo(rows.dtype).eps ** 0.4
        for penalty in self.custom:
            gradient += (rows - self._prox_of(penalty, rows, step)) / (2 * step)
        return gradient

    def prox_value(self, rows: Tensor) -> Tensor:
        """Returns the value of the penalties that `prox` deals with, summed along `coupled`."""
        sizes = in_widest_dtype(rows.abs().sum(self.coupled, keepdim=True))
        return 2 * self.threshold * sizes + self.custom_value(rows)

    def prox(self, rows: Tensor, step: Tensor | float) -> Tensor:
        """Takes the proximal step of the sum of all the penalties but `Smooth`.

        The zeros and the constraints of the built-in penalties hold exactly in the result.
        """
        if self.acts_on_entries:
            return shrunk(rows, 2 * self.threshold * step, self.nonnegative)
        parts: list[Penalty | None] = [*self.custom]
        if self.threshold or self.nonnegative or self.unimodal:
            parts.append(None)
        if len(parts) == 1:
            return self._prox_of(parts[0], rows, float(step))
        corrections = [torch.zeros_like(rows) for _ in parts]
        least_change = torch.finfo(rows.dtype).eps ** 0.6 * rows.norm()
        # The last part also goes first. That solves the common pairs, such as a group lasso beside
        # non-negativity, in one round.
        moved = self._prox_of(parts[-1], rows, float(step))
        corrections[-1] = rows - moved
        rows = moved
        for _ in range(_DYKSTRA_ROUNDS):
            change = rows.new_zeros(())
            for part, correction in zip(parts, corrections, strict=True):
                moved = self._prox_of(part, rows + correction, float(step))
                correction += rows - moved
                change += (rows - moved).norm()
                rows = moved
            if change <= least_change:
                break
        return rows

    def _prox_of(self, penalty: Penalty | None, rows: Tensor, step: float) -> Tensor:
        """Takes the proximal step of one user's penalty, or with None of all built-in ones."""
        if penalty is None and self.unimodal:
            return nearest_unimodal(rows, 2 * self.threshold * step, nonnegative=self.nonnegative)
        if penalty is None:
            return shrunk(rows, 2 * self.threshold * step, self.nonnegative)
        result = penalty.prox(times_power_of_two(rows, self._exponent), step)
        if not isinstance(result, Tensor) or result.shape != rows.shape:
            found = (
                f"shape {tuple(result.shape)}"
                if isinstance(result, Tensor)
                else type(result).__name__
            )
            raise ValueError(
                f"{_name(penalty)}.prox must return a tensor of shape {tuple(rows.shape)}, like "
                f"its factor, but gave {found}"
            )
        if not result.isfinite().all():
            raise ValueError(
                f"{_name(penalty)}.prox gave NaN or infinity. Its factor may have rows of zeros"
            )
        return times_power_of_two(result.detach().to(rows), -self._exponent).contiguous()


def _name(penalty: Penalty) -> str:
    return type(penalty).__name__
