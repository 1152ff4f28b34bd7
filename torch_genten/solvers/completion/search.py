"""Finds a good start for completion: fits more components than are wanted, and prunes them.

With few entries for each unknown, most starts at the wanted rank end in a poor minimum. Spare
components give the fit a way round, and under a learned prior they cannot overfit.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.plain.products import product_of_rows
from ...kernels.precision import in_widest_dtype
from ...support.arithmetic import as_divisor
from ...tensors.entries import padded_copy
from ..cp.columns import column_lengths
from ..cp.observations import Observations
from ..starts.initial import Start
from ..starts.pruning import prune, regular_inverse
from .posterior import Posterior, Sweeper
from .rows import squared_error

# The constants here were chosen on planted models, MovieLens, and the amino acid and kinetic data.

# The search fits at most this many times the wanted number of components.
_MAX_WIDENING = 3
# The prior and the noise stay fixed for this many sweeps after a start, since they would otherwise
# adapt to a model that has not settled.
HELD_SWEEPS = 5
# For the same reason, they stay fixed for this many sweeps after a pruning.
_HELD_AFTER_PRUNING = 3
# A fit within the search runs this many sweeps before it is tested for convergence.
_MIN_SWEEPS = 10
# Such a fit runs at most this many sweeps.
_MAX_SWEEPS = 40
# A pruned model is refitted for this many sweeps.
_SWEEPS_AFTER_PRUNING = 5
# The noise variance begins at this share of the variance that the model has yet to explain. Low
# noise means little shrinkage, so weak components can grow.
FIRST_NOISE_SHARE = 0.1
# A fit ends when a sweep lowers the free energy by less than this for each stored entry.
_LEAST_GAIN = 1e-3
# The search ends when a cycle of widening and pruning gains less than this for each stored entry.
_LEAST_CYCLE_GAIN = 1e-2
# At most this many such cycles follow the first pruning.
_CYCLES = 4
# A component is idle if the sum of squares that no other component could explain in its place is
# less than this many times the noise variance.
_IDLE_ENERGY = 10.0
# A component is the twin of a heavier one if the product of their columns' cosines is above this.
# The mode in which they differ most is left out of that product.
_TWIN_COSINE = 0.8
# This ridge keeps the components' Gram matrix invertible where one repeats another.
_RIDGE = 1e-10
# The components' values at the entries are computed in chunks of at most this many numbers.
_CHUNK_ENTRIES = 1 << 19
# After Ctrl-C, the components are compared on about this many entries.
_HURRIED_ENTRIES = 1 << 16


class Search:
    """Initializes completion by fitting extra components and then pruning them."""

    def __init__(self, data: Observations, start: Start) -> None:
        self._data = data
        self._signed = data.objective.signed_modes
        self._generator = torch.Generator().manual_seed(start.seed)
        self._rank = start.factors[0].shape[1]
        self._random = start.random
        # More components than a row has entries would cost time and memory, and find nothing.
        affordable = data.stored.nnz // sum(data.held.shape)
        self._width = min(max(affordable, self._rank + 1), _MAX_WIDENING * self._rank)

    def run(self, factors: Sequence[Tensor]) -> Posterior:
        """Returns a posterior of the wanted rank, from the start's `factors`."""
        if len(self._data.free) < len(factors):  # a fixed factor has no spare columns
            posterior = initial_posterior(self._data, factors)
            self._settle(posterior, HELD_SWEEPS, _MAX_SWEEPS)
            return posterior
        best = self._narrowed(self._first_posterior(factors))
        for _ in range(_CYCLES):
            if self._data.must_hurry():
                break
            useful = self._useful(best)
            if len(useful) == self._rank or best.error <= self._negligible_error():
                break
            fresh = self._fresh(
                self._width - len(useful), math.sqrt(best.noise / self._data.mean_weight)
            )
            wider = best.with_components(useful, fresh)
            wider.noise *= FIRST_NOISE_SHARE
            found = self._narrowed(wider)
            gain = best.loss - found.loss
            best = found if gain > 0 else best
            if not gain > _LEAST_CYCLE_GAIN * self._data.stored.nnz:
                break
        return best

    def _negligible_error(self) -> float:
        return torch.finfo(self._data.stored.dtype).eps * self._data.squared_norm

    def _first_posterior(self, factors: Sequence[Tensor]) -> Posterior:
        """Draws the first wide posterior. A start that is not random supplies some columns."""
        mean, deviation = _mean_and_deviation(self._data)
        posterior = self._fresh(self._width, deviation)
        for mode, (drawn, given) in enumerate(zip(posterior.factors, factors, strict=True)):
            # The first component is the data's mean, which random ones would take long to find.
            level = abs(mean) ** (1 / len(factors))
            negative = mean < 0 and mode in self._signed[:1]
            drawn[:, 0].mul_(0.1).add_(-level if negative else level)
            if not self._random:
                columns = drawn[:, 1 : self._rank + 1]
                lengths = column_lengths(columns, self._data.group).to(columns.dtype)
                columns.copy_(self._with_unit_columns(given) * lengths)
            posterior.centres[mode] = self._data.held.mean_row(mode, drawn)
        return posterior

    def _with_unit_columns(self, factor: Tensor) -> Tensor:
        return factor / as_divisor(column_lengths(factor, self._data.group).to(factor.dtype))

    def _fresh(self, count: int, deviation: float) -> Posterior:
        """Draws components whose sum has about this standard deviation."""
        like = self._data.like
        order = len(self._data.shape)
        size = (deviation / math.sqrt(self._width)) ** (1 / order)
        factors = draw_factors(self._data, count, size, self._generator)
        variance = like.new_tensor(2 * size**2)
        noise = FIRST_NOISE_SHARE * deviation**2 * self._data.mean_weight
        return Posterior(self._data, factors, variance, noise)

    def _settle(self, posterior: Posterior, held: int, most: int) -> None:
        """Runs at most `most` sweeps, and holds the prior and the noise in the first `held`."""
        sweeper = Sweeper(posterior)
        for sweep in range(most):
            before = posterior.loss
            sweeper.sweep(learn=sweep >= held)
            if (
                sweep >= _MIN_SWEEPS
                and before - posterior.loss < _LEAST_GAIN * self._data.stored.nnz
            ):
                break
            if self._data.must_hurry():
                break

    def _narrowed(self, posterior: Posterior) -> Posterior:
        """Fits a wide posterior, and prunes it to the wanted rank in two rounds."""
        self._settle(posterior, HELD_SWEEPS, _MAX_SWEEPS)
        for rank in sorted({(posterior.rank + self._rank) // 2, self._rank}, reverse=True):
            if rank > self._rank and self._data.must_hurry():
                continue
            gram, overlaps, lengths = self._inner_products(posterior)
            kept, weights = prune(gram, overlaps, rank, signed=bool(self._signed), ridge=_RIDGE)
            # A component that has faded keeps its size: a weight fitted to it would be noise.
            alive = lengths[kept].square() > posterior.noise
            multiples = torch.where(alive, weights / as_divisor(lengths[kept]), 1)
            posterior = posterior.with_components(kept)
            posterior.rescale(
                min(self._signed, default=0), multiples if self._signed else multiples.abs()
            )
            self._settle(posterior, _HELD_AFTER_PRUNING, _SWEEPS_AFTER_PRUNING)
        return posterior

    def _inner_products(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the `gram` and `overlaps` that `prune` takes, and the components' lengths.

        All three are sums over the stored entries, and not over all cells.
        """
        stride = self._data.stored.nnz // _HURRIED_ENTRIES + 1 if self._data.must_hurry() else 1
        sums = in_widest_dtype(self._data.like.new_zeros(posterior.rank, posterior.rank + 1))
        step = max(_CHUNK_ENTRIES // posterior.rank, 1)
        factors = self._data.entries.borrowed(posterior.factors)
        for batch in self._data.entries.batches():
            indices, values = batch.indices[:, ::stride], batch.values[::stride]
            roots = self._data.weighted(torch.ones_like(batch.values))[::stride].sqrt()
            for rows, part, root in zip(
                indices.split(step, 1), values.split(step), roots.split(step), strict=True
            ):
                terms = in_widest_dtype(product_of_rows(list(rows), factors))
                if self._data.weights is not None:
                    terms, part = terms.mul_(root[:, None]), part * root
                sums[:, :-1].addmm_(terms.T, terms)
                sums[:, -1].addmv_(terms.T, in_widest_dtype(part))
        sums = stride * self._data.group.sum(sums).cpu().double()
        lengths = sums.diagonal().sqrt()
        # A faded component gets a scale of 0, so that pruning drops it first.
        scales = torch.where(lengths.square() > posterior.noise, 1 / as_divisor(lengths), 0)
        gram = (sums[:, :-1] * scales * scales[:, None]).fill_diagonal_(1)
        return gram, sums[:, -1] * scales, lengths

    def _useful(self, posterior: Posterior) -> list[int]:
        """Lists the components that are neither idle nor the twin of a heavier one."""
        gram, _, lengths = self._inner_products(posterior)
        own_energy = lengths.square() / regular_inverse(gram, _RIDGE).diagonal()
        units = [self._with_unit_columns(in_widest_dtype(factor)) for factor in posterior.factors]
        cosines = self._data.group.sum(torch.stack([unit.T @ unit for unit in units])).abs().cpu()
        # Two components that differ in one mode alone could be merged, so the smallest cosine of
        # each pair is left out.
        alike = cosines.sort(0).values[1:].prod(0) > _TWIN_COSINE
        twin = (alike & (lengths[:, None] < lengths)).any(1)
        return ((own_energy >= _IDLE_ENERGY * posterior.noise) & ~twin).nonzero().flatten().tolist()


def draw_factors(
    data: Observations, rank: int, size: float, generator: torch.Generator
) -> list[Tensor]:
    """Draws padded factors whose entries have this root mean square."""

    def draw(rows: int) -> Tensor:
        return torch.rand(rows, rank, dtype=torch.float32, generator=generator, device="cpu")

    factors = []
    for mode in range(len(data.shape)):
        draws = data.held.drawn(mode, draw).to(data.like).sub_(0.5).mul_(size * math.sqrt(12))
        factors.append(padded_copy(draws.abs_() if mode in data.nonnegative else draws))
    return factors


def _mean_and_deviation(data: Observations) -> tuple[float, float]:
    own = [
        (len(values), *map(float, torch.std_mean(in_widest_dtype(values), correction=0)))
        for values in data.value_parts()
        if len(values)
    ]
    if data.weights is not None:
        values, shares = map(in_widest_dtype, (data.coo.values, data.weights / data.weights.sum()))
        centre = shares @ values
        own = [(len(values), float(shares @ (values - centre).square()) ** 0.5, float(centre))]
    count, mean, deviation = 0.0, 0.0, 0.0
    for its_count, its_deviation, its_mean in itertools.chain(*data.group.gather(own)):
        count += its_count
        share = its_count / count
        # Pool the parts: add the variances within the earlier values, within the new ones, and
        # between their two means.
        between = math.sqrt(share * (1 - share)) * (its_mean - mean)
        deviation = math.hypot(
            math.sqrt(1 - share) * deviation, math.sqrt(share) * its_deviation, between
        )
        mean += share * (its_mean - mean)
    least = torch.finfo(data.stored.dtype).eps ** 0.5 * abs(mean)
    return mean, max(deviation, least) or 1.0


def initial_posterior(data: Observations, factors: Sequence[Tensor]) -> Posterior:
    """Makes a posterior at these factors, with a prior variance of twice their mean square."""
    _, deviation = _mean_and_deviation(data)
    squares = torch.stack([data.held.mean_row(m, f.square()) for m, f in enumerate(factors)])
    variances = 2 * torch.where(squares > 0, squares, deviation ** (2 / len(factors)))
    error = squared_error(data, factors) / data.stored.nnz
    noise = min(error, FIRST_NOISE_SHARE * deviation**2 * data.mean_weight)
    return Posterior(data, factors, variances, noise)
