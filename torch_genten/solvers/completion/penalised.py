"""Completion with a given `l2`, by alternating least squares."""

import functools
import math

import torch
from torch import Tensor

from ...support.arithmetic import times_power_of_two
from ...tensors.entries import padded_copy
from ..cp.columns import balancing_multiples, column_lengths
from ..cp.observations import Observations
from ..driver.restarts import derived_seed
from ..driver.solver import Measure, Step
from ..starts.initial import Start
from .base import Completion
from .posterior import Sweeper
from .rows import MAX_RIDGE, Effort, RowEquations, squared_error
from .search import Search, draw_factors

# A component has faded if the root mean square of its values is below this share of the model's
# root mean square error.
_FADED = 1e-3
# The full `l2` would shrink a redrawn component to zero at once. So that component gets these
# rising shares of `l2`, one in each sweep.
_RISING_SHARES = tuple(0.6**power for power in range(10, 0, -1))


class PenalisedCompletion(Completion):
    """Completion with a given `l2`, with one sweep over the modes in each iteration.

    From a generated start, the first iteration is usually a whole `Search` instead.
    """

    def __init__(self, data: Observations, start: Start) -> None:
        super().__init__(data, start)
        self._ridge = min(self.ridge.scaled_l2, MAX_RIDGE)
        self._seed = start.seed
        self._zeros = self.factors[0].new_zeros(self.factors[0].shape[1])
        # There is no search from a given start, which is meant to be refined, nor with one free
        # mode, where the problem is convex. The search also cannot count unstored zeros.
        searches = start.weights is None and len(self.free) > 1 and not data.implicit_zeros
        self._search = Search(data, start) if searches else None

    @functools.cached_property
    def _equations(self) -> RowEquations:
        return RowEquations(self.data, self.factors[0].shape[1], self.penalty)

    def step(self, iteration: int) -> Step:
        if iteration == 1 and self._search is not None:
            self._begin(self._search)
        else:
            if iteration == 2 and self._search is not None:
                self._revive()
            self._sweep(self._ridge)
        return self._outcome(self.balance())

    def _begin(self, search: Search) -> None:
        posterior = search.run(self.factors)
        lengths = torch.stack(
            [column_lengths(posterior.factors[m], self.data.group) for m in self.free]
        )
        for mode, multiples in zip(self.free, balancing_multiples(lengths), strict=True):
            posterior.rescale(mode, multiples)
        # The search ignores `l2`, but `holdout` may return this iteration's model. So one sweep
        # with `l2` follows.
        if not self.data.must_hurry():
            Sweeper(posterior).sweep(learn=False, l2=self._ridge)
        self.factors = posterior.factors

    def _revive(self) -> None:
        """Redraws the components that faded in the search, since zero is a local minimum."""
        data = self.data
        order = len(self.factors)
        if len(self.free) < order:
            return
        deviation = math.sqrt(
            squared_error(data, self.factors) / data.stored.nnz / data.mean_weight
        )
        pairs = zip(self.factors, data.held.shape, strict=True)
        sizes = torch.stack([column_lengths(f, data.group) / n**0.5 for f, n in pairs]).prod(0)
        faded = sizes < _FADED * deviation
        count = int(faded.sum())
        if not count:
            return
        before = list(map(padded_copy, self.factors))
        loss = self.measure().loss
        size = (deviation / math.sqrt(len(faded))) ** (1 / order)
        generator = torch.Generator().manual_seed(derived_seed(self._seed, 1))
        drawn = draw_factors(data, count, size, generator)
        for factor, columns in zip(self.factors, drawn, strict=True):
            factor[:, faded] = columns
        for share in _RISING_SHARES:
            self._sweep(self._ridge * torch.where(faded, share, 1.0).to(drawn[0]))
            self.balance()
            if self.data.must_hurry():
                break
        if not self.measure().loss < loss:
            self.factors = before

    def _sweep(self, ridge: Tensor | float) -> None:
        for mode in self.data.objective.sweep_order:
            self._equations.diagonal(self.factors, mode)
            self._descend(mode, ridge, self._effort(mode))

    def _effort(self, mode: int) -> Effort:
        return Effort.of(self.data, mode, steps=2)

    def _descend(self, mode: int, ridge: Tensor | float, effort: Effort) -> None:
        self._equations.descend(self.factors, mode, self._zeros + ridge, self._zeros, effort)

    def _outcome(self, penalty: float) -> Step:
        error = squared_error(self.data, self.factors)
        distance = times_power_of_two(math.sqrt(error), self.data.exponent)
        return Step(distance * distance + penalty, self.fit_at(error))

    def measure(self) -> Measure:
        size = times_power_of_two(math.sqrt(self.data.squared_norm), self.data.exponent)
        loss = self._outcome(self.penalty_value()).loss
        return Measure.of(loss, size * size, self.factors[0].dtype)
