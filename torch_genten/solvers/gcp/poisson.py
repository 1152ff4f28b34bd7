"""The Poisson loss, exactly, by multiplicative updates (Chi and Kolda, 2012)."""

import functools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ...kernels.plain.fused import Elementwise
from ...kernels.precision import in_widest_dtype, wide_sum
from ...objective.losses import FLOOR
from ...support.arithmetic import as_divisor
from ...tensors.coo import without
from ...tensors.entries import padded_copy, padded_matrix
from ..cp.factors import FactorSolver
from ..cp.observations import Observations
from ..driver.restarts import derived_seed
from ..driver.solver import Measure, Step
from ..starts.initial import Start

# An entry that ought to grow is lifted to this share of its column's mean, since a multiplicative
# update could never move it from 0.
LIFT = 1e-3
# Annealing raises the model's terms to these powers, a sweep each. On ICEWS14 and codex-m, the
# components chose their parts of the tensor between 0.4 and 0.7, so the power rises slowly there.
_POWERS = (*(0.4 + 0.3 * k / 90 for k in range(90)), *(0.7 + 0.3 * k / 20 for k in range(20)))
# At a low power, components can become exactly alike, and would then never separate. So annealing
# multiplies each entry by a random number that differs from 1 by up to this.
_SHAKE = 0.1
# It does so once in this many sweeps.
_SWEEPS_TO_A_SHAKE = 10
# Anneal in float32 only if the number of entries times the rank is at least this. On a smaller
# problem it would gain nothing.
_MIN_FLOAT32_WORK = 1 << 17
# Float32 is safe from underflow only if the model's mean over all cells is above this.
_LEAST_MEAN = 1e-16
# It is safe from overflow only if the sum of the counts is below this.
_MOST_EVENTS = 1e15
# A single iteration gains little. So the run ends only when this many times the last gain is at
# most `tol` times the loss.
_ITERATIONS_TO_JUDGE = 3


class Poisson(FactorSolver):
    """Fits counts by multiplicative updates.

    A count is a number of *events*. An update shares each count out among the components, in
    proportion to their terms in the model's value, and then fits a factor to those shares.

    From a generated start, the first iteration is annealed: the terms are raised to a power below
    1, which shares the counts more evenly. No component can then seize a part of the tensor by the
    luck of the start.
    """

    def __init__(self, data: Observations, start: Start, tol: float) -> None:
        super().__init__(data, start)
        like = data.like
        self.scalar_state = {"loss": math.inf}
        self._tol = tol
        self._seed = start.seed
        self._anneals = start.weights is None and len(self.free) > 1
        self._unknown = data.unknown_entries
        longest = max(data.stored.shape[mode] for mode in self.free)
        rank = self.factors[0].shape[1]
        has_exposures = (
            self._unknown is not None or data.weights is not None or not data.implicit_zeros
        )
        self._buffers = [padded_matrix(like, longest, rank) for _ in range(1 + has_exposures)]
        for mode in self.free:
            mean = data.held.mean_row(mode, self.factors[mode])
            self.factors[mode].clamp_(min=self._least(as_divisor(mean)))
        self.scale((self._count() or 1.0) / (self._total() or 1.0))

    def _count(self) -> float:
        """Returns the sum of the counts. The best model has the same sum."""
        return self._sum_of(self.data.value_parts())

    def _sum_of(self, parts: Iterable[Tensor]) -> float:
        return self.data.group.total(sum(float(wide_sum(part)) for part in parts))

    def _least(self, mean: Tensor) -> Tensor:
        return torch.finfo(mean.dtype).eps * mean

    def dropped_row(self, mode: int) -> Tensor:
        mean = super().dropped_row(mode)
        return self._least(mean) if self.data.implicit_zeros else mean

    def _exposure(self, mode: int, sums: Sequence[Tensor] | None = None) -> Tensor:
        """Returns the *exposure*: the gradient of the model's sum with respect to a factor.

        If every row has the same gradient, the result is that one row. `sums` has the sums of each
        factor's columns, if the caller knows them.
        """
        out = self._buffers[-1][: len(self.factors[mode])]
        if not self.data.implicit_zeros:
            return self.data.entries.mttkrp(Elementwise.ONES, self.factors, mode, out)
        everywhere = functools.reduce(torch.mul, without(sums or self._sums(), mode))
        if self._unknown is None and self.data.weights is None:
            return everywhere
        exposure = everywhere
        if self.data.weights is not None:
            exposure = (
                self.data.entries.mttkrp(Elementwise.ONES, self.factors, mode, out) + everywhere
            )
        if self._unknown is not None:
            unknown = self._unknown.mttkrp(Elementwise.ONES, self.factors, mode, out)
            exposure = torch.sub(exposure, unknown, out=out)
        return exposure.clamp_(min=self._least(everywhere))

    def _sums(self) -> list[Tensor]:
        return list(map(self.data.held.column_sums, self.factors))

    def _total(self) -> float:
        """Sums the model over the cells that count."""
        data = self.data
        if not data.implicit_zeros:
            return self._sum_of(
                data.weighted(model) for model, _ in data.entries.evaluated(self.factors)
            )
        total = float(self.column_sums().sum())
        if data.weights is not None:
            ((model, _),) = data.entries.evaluated(self.factors)
            total += float(wide_sum(data.weighted(model.clone()).sub_(model)))
        if self._unknown is not None:
            total -= self._sum_of(model for model, _ in self._unknown.evaluated(self.factors))
        return total

    def _share_out(self, mode: int, term: Tensor, pull: Tensor) -> None:
        """Overwrites a factor with the events that each component gets in each row."""
        torch.mul(term, pull, out=self.factors[mode])

    def _update(self, mode: int, terms: Sequence[Tensor], exposure: Tensor, lift: bool) -> None:
        """Fits a factor to the counts, as they are shared out by the model of `terms`."""
        factor = self.factors[mode]
        pull = self._buffers[0][: len(factor)]
        self.data.entries.mttkrp(Elementwise.RATIO, terms, mode, pull)
        self._share_out(mode, terms[mode], pull)
        growing = pull.gt_(exposure) if lift else None
        if self.ridge.l2:
            exposure = (exposure + (exposure.square() + 8 * self.ridge.l2 * factor).sqrt()) / 2
        mean = self.data.held.mean_row(mode, factor.div_(as_divisor(exposure)))
        least = self._least(mean)
        if growing is not None:
            least = torch.addcmul(least, growing, LIFT * mean - least, out=growing)
        torch.maximum(factor, least, out=factor)

    def _suits_float32(self) -> bool:
        coo = self.data.stored
        if coo.dtype != torch.float64 or coo.nnz * self.data.rank < _MIN_FLOAT32_WORK:
            return False
        events = self._count()
        return events < _MOST_EVENTS and events / _LEAST_MEAN > math.prod(self.data.held.shape)

    def _anneal_in_float32(self) -> None:
        """Anneals a float32 copy. Annealing only places the components, so it needs few digits."""
        start = Start(None, [factor.float() for factor in self.factors], self._seed)
        rough = type(self)(self.data.in_float32(), start, 0.0)
        del start
        rough.ridge = self.ridge
        rough._anneal()
        for mode in self.free:
            self.factors[mode].copy_(rough.factors[mode])

    def _anneal(self) -> None:
        terms = list(map(padded_copy, self.factors))
        for sweep, power in enumerate(_POWERS):
            if self.data.must_hurry():
                break
            if sweep % _SWEEPS_TO_A_SHAKE == 0:
                self.balance()
                self._shake(sweep)
                for factor, term in zip(self.factors, terms, strict=True):
                    _raise(factor, power, term)
                sums = self._sums()
            for mode in self.free:
                self._update(mode, terms, self._exposure(mode, sums), lift=False)
                sums[mode] = self.data.held.column_sums(self.factors[mode])
                _raise(self.factors[mode], power, terms[mode])

    def _shake(self, sweep: int) -> None:
        for mode in self.free:
            factor, seed = self.factors[mode], derived_seed(self._seed, 1, sweep, mode)
            (draws,) = self.data.held.uniform(seed, 0.5, factor, factor.shape[1], [mode])
            self.factors[mode] *= draws.mul_(2 * _SHAKE).add_(1)

    def settle(self, sweeps: int) -> float:
        """Updates each mode so many times, and returns the loss."""
        sums = self._sums()
        for sweep in range(sweeps):
            if sweep and self.data.must_hurry():
                break
            for mode in self.free:
                self._update(mode, self.factors, self._exposure(mode, sums), lift=True)
                sums[mode] = self.data.held.column_sums(self.factors[mode])
        return self._measure(self.balance()).loss

    def step(self, iteration: int) -> Step:
        if iteration == 1 and self._anneals:
            if self._suits_float32():
                self._anneal_in_float32()
            else:
                self._anneal()
        loss = self.settle(1)
        gain = self.scalar_state["loss"] - loss
        self.scalar_state["loss"] = loss
        quiet = _ITERATIONS_TO_JUDGE * abs(gain) <= self._tol * abs(loss)
        return Step(loss, None, quiet and self._tol > 0)

    def measure(self) -> Measure:
        return self._measure(self.penalty_value())

    def _measure(self, penalty: float) -> Measure:
        at_entries = likelihood = 0.0
        for model, values in self.data.entries.evaluated(self.factors):
            if not self.data.implicit_zeros:
                at_entries += float(wide_sum(self.data.weighted(model.clone())))
            terms = in_widest_dtype(model).add_(FLOOR).log_().mul_(values)
            likelihood += float(self.data.weighted(terms).sum())
        total = self._total() if self.data.implicit_zeros else self.data.group.total(at_entries)
        likelihood = self.data.group.total(likelihood)
        return Measure.of(total - likelihood + penalty, total, self.data.stored.dtype)


def _raise(matrix: Tensor, power: float, out: Tensor) -> None:
    # `torch.pow` takes several times as long.
    torch.log(matrix, out=out).mul_(power).exp_()
