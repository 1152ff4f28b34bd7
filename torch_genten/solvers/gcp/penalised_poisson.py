"""The Poisson loss under the option `penalties`.

An update first shares each count out among the components. An entry b of a factor then has the loss
e · b − c · log b. Here c is its share of the counts, and e is its *exposure*: the derivative of the
model's sum with respect to b. `L1` adds to the exposure, and the other modes' penalties act as a
ridge.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.plain.fused import Elementwise
from ...kernels.precision import wide_sum
from ...support.arithmetic import as_divisor
from ..penalised.mode_penalty import ModePenalty
from .poisson import LIFT, Poisson

# Under `L1`, a shrinking entry becomes zero once it has less than this share of its row's events.
_NEGLIGIBLE_SHARE = 1e-3
# An entry counts as shrinking if the next update would lower it by at least this share.
_LEAST_DECAY = 0.01
# Under `Smooth`, one step may shrink an entry to no less than this share of its value.
_LEAST_SHARE = 0.01
# That step is halved until it lowers the loss, and is tried at most this many times.
_HALVINGS = 12
# The tolerance to which the equations of that step are solved.
_TOLERANCE = 1e-2


class PenalisedPoisson(Poisson):
    """Multiplicative updates with penalties. The start is already fitted, so it is not annealed."""

    def _counts(self, mode: int, pull: Tensor) -> Tensor:
        """Returns the events that each component gets in each row."""
        return self.factors[mode] * pull

    def _update(self, mode: int, terms: Sequence[Tensor], exposure: Tensor, lift: bool) -> None:
        factor = self.factors[mode]
        pull = self.data.entries.mttkrp(
            Elementwise.RATIO, terms, mode, self._buffers[0][: len(factor)]
        )
        at_factors = self.penalty.at(self.factors)
        own = self.penalty.modes.get(mode)
        slopes = exposure + at_factors.gradient(mode, 1.0) + 2 * self.ridge.l2 * factor
        linear = exposure.to(factor.dtype) + at_factors.l1_slopes(mode)
        ridge = at_factors.ridge(mode) + self.ridge.l2
        counts = self._counts(mode, pull)
        if own and own.roughness:
            scales = as_divisor(at_factors.scales(mode))
            parts = counts, linear / scales, ridge / scales / scales
            whole = (at_factors.with_gaps(mode, part.expand_as(factor)) for part in parts)
            rows = _smoothed(own, at_factors.rows(mode), *whole)
            factor.copy_(at_factors.without_gaps(mode, rows) / scales)
        else:
            divisors = linear + (linear.square() + 8 * ridge * counts).sqrt()
            torch.div(2 * counts, as_divisor(divisors), out=factor)

        mean = self.data.held.mean_row(mode, factor)
        least = self._least(mean).expand_as(factor)
        # Lift only the entries that are stuck at zero but should grow, since a multiplicative
        # update could never move them. Lifting those that are merely small would make a smooth
        # column rough.
        is_stuck = (factor <= 2 * least) & (pull > slopes)
        torch.maximum(factor, torch.where(is_stuck, LIFT * mean, least), out=factor)
        if own and own.threshold:
            is_negligible = counts <= _NEGLIGIBLE_SHARE * counts.sum(1, keepdim=True)
            factor.masked_fill_(is_negligible & (pull <= (1 - _LEAST_DECAY) * slopes), 0)


def _smoothed(
    penalty: ModePenalty, rows: Tensor, counts: Tensor, linear: Tensor, ridge: Tensor
) -> Tensor:
    """Updates a factor under `Smooth`, by one step of Fisher scoring in each column.

    With no roughness and no ridge, this step would be the usual multiplicative update.
    """
    roughness = penalty.roughness

    def losses(trial: Tensor) -> Tensor:
        terms = (linear + ridge * trial) * trial - torch.xlogy(counts, trial)
        return wide_sum(terms, 0) + roughness.by_column(trial)

    positive = rows.maximum(torch.finfo(rows.dtype).eps * as_divisor(rows.mean(0)))
    downhill = (counts / positive - linear) / 2 - ridge * rows - roughness.times(rows)
    step = roughness.solve(linear / positive / 2 + ridge, downhill, _TOLERANCE)
    before = losses(rows)
    for _ in range(_HALVINGS):
        trial = (rows + step).maximum(_LEAST_SHARE * rows)
        has_gained = losses(trial) <= before
        if has_gained.all():
            break
        step = torch.where(has_gained, step, step / 2)
    return torch.where(has_gained, trial, rows)
