"""Draws samples that give unbiased estimates of the loss and its gradient."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...kernels import sorting
from ...kernels.precision import in_widest_dtype
from ...tensors.coo import Coo
from ..cp.observations import Observations
from .sample import Sample
from .zeros import ZeroSampler

# The number of Adam's steps in one iteration.
STEPS = 50
# `Sampler.size`, the size of a step's sample, is never less than this.
_MIN_SAMPLE = 1 << 12
# An estimate of the loss draws at least this many cells.
_MIN_LOSS_SAMPLE = 1 << 18
# `OddsSampler` draws zeros once in each iteration, and divides them into this many samples, which
# the steps use in turn.
_ODDS_SAMPLES = 16


class Sampler:
    """Draws up to `size` stored entries for a step, and as many cells if unstored ones count.

    Each coordinate of a cell is drawn uniformly half of the time, and otherwise in proportion to
    the number of entries in its slice. A sparse tensor's model is large where its rows have many
    entries. That is a tiny share of the cells, which uniform draws alone would all but miss.
    """

    less_the_sum = False

    def __init__(self, data: Observations, generator: torch.Generator) -> None:
        self._data = data
        stored = data.in_memory.coo
        if (unknown := data.unknown) is not None:
            indices = torch.cat([stored.indices, unknown.indices.to(stored.indices.dtype)], 1)
            values = torch.nn.functional.pad(stored.values, (0, unknown.nnz), value=math.nan)
            stored = Coo(indices, values, stored.shape)
        self._stored = stored
        weights = data.in_memory.weights
        self._weights = (
            None
            if weights is None
            else torch.nn.functional.pad(weights, (0, stored.nnz - len(weights)))
        )
        self.size = max(_MIN_SAMPLE, sum(stored.shape) // 2, stored.nnz // STEPS)
        # The number of cells in a step's sample. Fewer are needed if the model's sum is added
        # exactly, since little of the loss is then left to estimate.
        self._run = max(_MIN_SAMPLE, self.size // 8) if self.less_the_sum else self.size
        self._pools = self._make_pools(generator) if data.implicit_zeros else []

    def _make_pools(self, generator: torch.Generator) -> list[tuple[Tensor, Tensor]]:
        modes = zip(self._stored.indices, self._stored.shape, strict=True)
        return [_pool(rows, length, self._run, generator) for rows, length in modes]

    def samples(self, factors: Sequence[Tensor], generator: torch.Generator) -> Iterator[Sample]:
        """Yields a sample for each step of an iteration that begins at these factors."""
        while True:
            yield self.draw(self.size, generator)

    def for_scaling(self, factors: Sequence[Tensor], generator: torch.Generator) -> Sample:
        """Returns a sample on which any multiple of this model can be judged."""
        return self.draw(self.size, generator)

    @property
    def cells_for_the_loss(self) -> int:
        """The number of cells that an estimate of the loss needs."""
        return max(_MIN_LOSS_SAMPLE, 8 * self.size)

    @property
    def sees_too_few_cells(self) -> bool:
        """Whether the tensor is too sparse for a sample of its zeros to be reliable.

        That is so if one drawn cell stands for more cells than the tensor has entries.
        """
        data = self._data
        sampled = data.implicit_zeros and not self.less_the_sum
        return sampled and math.prod(data.shape) > self.cells_for_the_loss * max(data.coo.nnz, 1)

    def _sample(
        self, stored: Coo, weight: float, cells: Tensor | None, cell_weights: Tensor | float
    ) -> Sample:
        if cells is None:
            return Sample(stored.compact_copy(), stored.nnz, weight)
        values = torch.nn.functional.pad(stored.values, (0, cells.shape[1]))
        both = Coo(torch.cat([stored.indices, cells], 1), values, stored.shape)
        flags = self._data.unknown is not None, self.less_the_sum
        return Sample(both, stored.nnz, weight, cell_weights, *flags)

    def _sample_at(
        self, chosen: slice, cells: Tensor | None, cell_weights: Tensor | float
    ) -> Sample:
        indices, values, shape = self._stored
        stored = Coo(indices[:, chosen], values[chosen], shape)
        sample = self._sample(stored, chosen.step, cells, cell_weights)
        if self._weights is None:
            return sample
        return dataclasses.replace(sample, entry_weights=self._weights[chosen])

    def _draw_stored(self, size: int, generator: torch.Generator) -> slice:
        """Takes entries at a regular stride, which keeps the layout's order and so its locality."""
        stride = max(-(-self._stored.nnz // size), 1)
        return slice(_below(stride, generator), None, stride)

    def draw(self, size: int, generator: torch.Generator) -> Sample:
        """Draws about `size` stored entries, and their share of cells."""
        stored = self._draw_stored(size, generator)
        if not self._pools:
            return self._sample_at(stored, None, 0.0)
        run = self._run
        cells = []
        inverses = []
        for rows, inverse_chances in self._pools:
            firsts = [_below(len(rows) - run, generator) for _ in range(-(-size // self.size))]
            cells.append(torch.cat([rows[first : first + run] for first in firsts]))
            inverses.append(torch.cat([inverse_chances[first : first + run] for first in firsts]))
        weights = functools.reduce(Tensor.mul_, inverses)
        return self._sample_at(stored, torch.stack(cells), weights.div_(len(weights)))


class OddsSampler(Sampler):
    """The sampler for the Bernoulli loss on a tensor that is mostly zeros.

    At small odds a zero's loss is nearly the model's value, whose sum is exact. The rest of the
    loss lies where the odds are large, so each iteration draws its zeros from the model.
    """

    less_the_sum = True

    def __init__(self, data: Observations, generator: torch.Generator, zeros: ZeroSampler) -> None:
        super().__init__(data, generator)
        self._zeros = zeros

    def _make_pools(self, generator: torch.Generator) -> list[tuple[Tensor, Tensor]]:
        return []

    def samples(self, factors: Sequence[Tensor], generator: torch.Generator) -> Iterator[Sample]:
        cells, weights = self._zeros.draw(factors, self.cells_for_the_loss, generator)
        cells = cells.to(self._stored.indices.dtype)
        weights *= _ODDS_SAMPLES
        for first in itertools.cycle(range(_ODDS_SAMPLES)):
            chosen = slice(first, None, _ODDS_SAMPLES)
            stored = self._draw_stored(self.size, generator)
            sample = self._sample_at(stored, cells[:, chosen], weights[chosen])
            yield dataclasses.replace(sample, only_zeros=True)

    def for_scaling(self, factors: Sequence[Tensor], generator: torch.Generator) -> Sample:
        # Do without the exact sum here. Scaling tries large odds too, and there the noise in the
        # sampled correction to that sum would outweigh the loss.
        return dataclasses.replace(next(self.samples(factors, generator)), less_the_sum=False)

    @property
    def cells_for_the_loss(self) -> int:
        return _ODDS_SAMPLES * self._run


def _below(bound: int, generator: torch.Generator) -> int:
    return int(torch.randint(bound, (), generator=generator, device="cpu"))


def _pool(rows: Tensor, length: int, run: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Returns a shuffled pool of a mode's indices, and the inverse probability of each.

    The pool has the entries' own indices, and about as many that cover the mode uniformly. Its
    first `run` items are repeated at the end, so that `run` consecutive items from a random place
    are a fair draw.
    """
    evenly = torch.arange(length, dtype=rows.dtype, device=rows.device)
    pool = torch.cat([rows, evenly.repeat(max(len(rows) // length, 1))])
    inverse_chances = len(pool) / in_widest_dtype(pool.bincount())
    pool = pool.repeat(-(-run // len(pool)))
    order = torch.randperm(len(pool), generator=generator, device="cpu").to(pool.device)
    pool = sorting.take(pool, torch.cat([order, order[:run]]))
    return pool, sorting.take(inverse_chances, pool)
