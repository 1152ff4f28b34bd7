"""Variational Bayes for completion, with a normal prior on each mode's rows that is learned too.

Each entry of a factor has a mean and a variance. The means solve least-squares equations in which
the prior, and the variances of the other factors, act as a ridge. So a row with few entries stays
near its mode's mean, and a component that the data do not support fades away.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ...kernels.plain.fused import Elementwise
from ...kernels.precision import wide_sum
from ...tensors.entries import padded_copy, padded_matrix
from ..cp.observations import Observations
from ..cp.ties import relative_signs
from ..penalised.factor_penalty import FactorPenalty
from .rows import MAX_RIDGE, Effort, RowEquations, squared_error


class Posterior:
    """The approximate posterior of the factors, with the learned prior and noise.

    Attributes:
        factors: the posterior means of the factors' entries. These are the model.
        spreads: the posterior variances of those entries, in matrices of the same shapes.
        centres: (order, rank), the mean of each column's prior.
        variances: (order, rank), the variance of each column's prior.
        noise: the variance of the data about the model.
        error: the sum of the squared errors, after the last sweep.
        loss: the variational free energy after the last sweep. Lower is better.
    """

    def __init__(
        self, data: Observations, factors: Sequence[Tensor], variances: Tensor, noise: float
    ) -> None:
        """Takes factors from `padded_matrix` without a copy. Their variances begin at 0."""
        self.data = data
        self.factors = list(factors)
        like = factors[0]
        rank = factors[0].shape[1]
        self.spreads = [padded_matrix(like, *factor.shape) for factor in factors]
        self.centres = torch.stack([data.held.mean_row(*pair) for pair in enumerate(factors)])
        self.variances = variances.to(like).expand(len(factors), rank).clone()
        mean_square = data.squared_norm / data.stored.nnz or 1.0
        self._least_noise = torch.finfo(like.dtype).eps ** 2 * mean_square
        self.noise = max(noise, self._least_noise)
        self.error = math.inf
        self.loss = math.inf

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    def stiffness(self) -> Tensor:
        """Returns (order, rank), the ridge that draws each column to its centre."""
        return (self.noise / self.variances).clamp_(max=MAX_RIDGE)

    def rescale(self, mode: int, multiples: Tensor) -> None:
        """Multiplies a mode's columns, with their variances and their prior."""
        multiples = multiples.to(self.centres)
        self.factors[mode] *= multiples
        self.centres[mode] *= multiples
        self.spreads[mode] *= multiples.square()
        self.variances[mode].mul_(multiples.square()).clamp_(min=_least_variance(multiples))

    def with_components(self, kept: list[int], added: Self | None = None) -> Self:
        """Returns a posterior of the `kept` components, followed by all those of `added`."""

        def joined(name: str) -> list[Tensor]:
            parts = [matrix[..., kept] for matrix in getattr(self, name)]
            if added is None:
                return parts
            return [torch.cat(pair, -1) for pair in zip(parts, getattr(added, name), strict=True)]

        factors = list(map(padded_copy, joined("factors")))
        variances = joined("variances")
        twin = type(self)(self.data, factors, torch.stack(variances), self.noise)
        twin.centres = torch.stack(joined("centres"))
        for spread, values in zip(twin.spreads, joined("spreads"), strict=True):
            spread.copy_(values)
        return twin


class Sweeper:
    """Runs sweeps of variational Bayes on a posterior, and reuses its buffers between them."""

    def __init__(self, posterior: Posterior, penalty: FactorPenalty | None = None) -> None:
        self._posterior = posterior
        self._penalty = penalty
        self._data = posterior.data
        self._equations = RowEquations(self._data, posterior.rank, penalty)
        # The expected square of each entry of the factors.
        self._squares = [padded_matrix(factor, *factor.shape) for factor in posterior.factors]
        longest = max(self._data.stored.shape[mode] for mode in self._data.free)
        self._buffers = [
            padded_matrix(posterior.centres, longest, posterior.rank) for _ in range(2)
        ]
        for mode in range(len(posterior.factors)):
            self._renew_squares(mode)

    def _renew_squares(self, mode: int) -> None:
        factor = self._posterior.factors[mode]
        torch.addcmul(self._posterior.spreads[mode], factor, factor, out=self._squares[mode])

    def sweep(self, *, learn: bool, l2: float = 0.0) -> None:
        """Updates each free mode. If `learn` is set, it updates the prior and the noise as well."""
        posterior = self._posterior
        count = self._data.stored.nnz
        divergences = []
        order = self._data.objective.sweep_order
        for mode in order:
            last = mode == order[-1]
            if last or not self._data.must_hurry():
                uncertainty = self._update(mode, l2, last=last)
            divergences.append(self._divergence(mode, learn))
            if mode in self._data.objective.tied:
                self._copy_to_the_other_tied_modes(mode)
        posterior.error = squared_error(self._data, posterior.factors)
        expected = posterior.error + self._data.group.total(uncertainty)
        if learn:
            posterior.noise = max(expected / count, posterior._least_noise)
        misfit = count * math.log(2 * math.pi * posterior.noise) + expected / posterior.noise
        # A penalty is in the units of the squared error, so it is divided by the noise as well.
        if self._penalty:
            misfit += self._penalty.at(posterior.factors).value() / posterior.noise
        posterior.loss = misfit / 2 + float(torch.stack(divergences).sum())

    def _copy_to_the_other_tied_modes(self, first: int) -> None:
        posterior = self._posterior
        for mode in self._data.objective.tied[1:]:
            signs = relative_signs(posterior.factors[first], posterior.factors[mode])
            posterior.centres[mode] = posterior.centres[first] * signs
            posterior.variances[mode] = posterior.variances[first]
            posterior.spreads[mode].copy_(posterior.spreads[first])
            self._renew_squares(mode)

    def _update(self, mode: int, l2: float, *, last: bool) -> float:
        """Updates the means and the variances of one mode's factor.

        For the `last` mode of a sweep, it returns this process's part of what all the factors'
        variances add to the expected squared error. For any other mode it returns 0.
        """
        posterior = self._posterior
        stiffness = self._posterior.stiffness()[mode]
        factor, spread = posterior.factors[mode], posterior.spreads[mode]
        expected, ridge = (buffer[: len(factor)] for buffer in self._buffers)
        self._equations.mean_over_ties(
            Elementwise.ONES, self._squares, mode, expected, self._squares[mode]
        )
        # Tied modes solve the mean of their equations. They share one prior, so its ridge is
        # divided by their number.
        sharers = len(self._data.objective.tied) if mode in self._data.objective.tied else 1
        stiffness = stiffness / sharers if sharers > 1 else stiffness
        diagonal = self._equations.diagonal(posterior.factors, mode)
        # To save memory, `spread` first holds what the other modes' variances add to the diagonal.
        added = torch.sub(expected, diagonal, out=spread).clamp_(min=0)
        torch.add(added, stiffness + l2, out=ridge)
        pull = stiffness * posterior.centres[mode]
        self._equations.descend(
            posterior.factors, mode, ridge, pull, Effort.of(self._data, mode, 3)
        )
        uncertainty = wide_sum(added.mul_(factor).mul_(factor)) if last else 0.0
        precision = torch.add(expected, stiffness, out=spread).clamp_(min=_least_variance(spread))
        precision.reciprocal_().mul_(posterior.noise / sharers).clamp_(min=_least_variance(spread))
        self._renew_squares(mode)
        return float(uncertainty + wide_sum(expected.mul_(spread))) if last else 0.0

    def _divergence(self, mode: int, learn: bool) -> Tensor:
        """Returns the Kullback-Leibler divergence of a mode's rows from their prior."""
        posterior = self._posterior
        factor, spread = posterior.factors[mode], posterior.spreads[mode]
        work = self._buffers[0][: len(factor)]
        held = self._data.held
        if learn:
            posterior.centres[mode] = held.mean_row(mode, factor)
        torch.sub(factor, posterior.centres[mode], out=work).square_().add_(spread)
        scatter = held.mean_row(mode, work)
        if learn:
            posterior.variances[mode] = scatter
        variance = posterior.variances[mode]
        own = held.shape[mode] * wide_sum(scatter / variance - 1 + variance.log())
        return (own - held.group.sum(wide_sum(torch.log(spread, out=work)))) / 2


def _least_variance(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.8
