"""Draws a `Sample` whose loss and gradient have no bias."""

import functools
import math

import torch
from torch import Tensor

from ...kernels import sorting
from ...kernels.precision import in_widest_dtype
from ...tensors.coo import Coo
from ..cp.observations import Observations
from .sample import Sample

STEPS = 50
_MIN_SAMPLE = 1 << 12
_MIN_FIXED_SAMPLE = 1 << 18


class Sampler:
    """Draws up to `size` stored entries for a step, and as many cells if unstored ones count.

    Each coordinate of a cell is drawn half evenly, and half in proportion to its slice's entries. A
    sparse tensor's model is large where its rows have many entries. That is a tiny share of the
    cells, which even draws alone would all but miss.
    """

    def __init__(self, data: Observations, less_the_sum: bool, generator: torch.Generator) -> None:
        self._data = data
        self._less_the_sum = less_the_sum
        stored = data.entries.coo
        if (unknown := data.unknown) is not None:
            indices = torch.cat([stored.indices, unknown.indices.to(stored.indices.dtype)], 1)
            values = torch.nn.functional.pad(stored.values, (0, unknown.nnz), value=math.nan)
            stored = Coo(indices, values, stored.shape)
        self._stored = stored
        self.size = max(_MIN_SAMPLE, sum(stored.shape) // 2, stored.nnz // STEPS)
        modes = zip(stored.indices, stored.shape, strict=True) if data.implicit_zeros else ()
        # Where the model's sum is added exactly, little of the loss is left to find in the cells.
        self._run = max(_MIN_SAMPLE, self.size // 8) if less_the_sum else self.size
        self._pools = [_pool(rows, length, self._run, generator) for rows, length in modes]

    def for_a_step(self, generator: torch.Generator) -> Sample:
        return self._draw(self.size, generator)

    def for_the_loss(self, generator: torch.Generator) -> Sample:
        return self._draw(max(_MIN_FIXED_SAMPLE, 8 * self.size), generator)

    @property
    def sees_too_few_cells(self) -> bool:
        """Whether the tensor is too sparse for a sample of its zeros to be reliable.

        That is so if one drawn cell stands for more cells than the tensor has entries.
        """
        data = self._data
        draws = max(_MIN_FIXED_SAMPLE, 8 * self.size)
        sampled = data.implicit_zeros and not self._less_the_sum
        return sampled and math.prod(data.shape) > draws * max(data.coo.nnz, 1)

    def _sample(
        self, stored: Coo, weight: float, cells: Tensor | None, cell_weights: Tensor | float
    ) -> Sample:
        if cells is None:
            return Sample(stored.compact_copy(), stored.nnz, weight)
        values = torch.nn.functional.pad(stored.values, (0, cells.shape[1]))
        both = Coo(torch.cat([stored.indices, cells], 1), values, stored.shape)
        flags = self._data.unknown is not None, self._less_the_sum
        return Sample(both, stored.nnz, weight, cell_weights, *flags)

    def _draw(self, size: int, generator: torch.Generator) -> Sample:
        def below(bound: int) -> int:
            return int(torch.randint(bound, (), generator=generator, device="cpu"))

        # Entries are taken at a regular stride, which keeps the layout's order and so its locality.
        (indices, values, shape) = self._stored
        stride = max(-(-self._stored.nnz // size), 1)
        chosen = slice(below(stride), None, stride)
        stored = Coo(indices[:, chosen], values[chosen], shape)
        if not self._pools:
            return self._sample(stored, stride, None, 0.0)
        run = self._run
        cells = []
        inverses = []
        for rows, inverse_chances in self._pools:
            firsts = [below(len(rows) - run) for _ in range(-(-size // self.size))]
            cells.append(torch.cat([rows[first : first + run] for first in firsts]))
            inverses.append(torch.cat([inverse_chances[first : first + run] for first in firsts]))
        weights = functools.reduce(Tensor.mul_, inverses)
        return self._sample(stored, stride, torch.stack(cells), weights.div_(len(weights)))


def _pool(rows: Tensor, length: int, run: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Shuffles a mode's coordinates with as many even ones, and gives 1 / chance for each.

    The first `run` come again at the end, so that `run` in a row from any place are a fair draw.
    """
    evenly = torch.arange(length, dtype=rows.dtype, device=rows.device)
    pool = torch.cat([rows, evenly.repeat(max(len(rows) // length, 1))])
    inverse_chances = len(pool) / in_widest_dtype(pool.bincount())
    pool = pool.repeat(-(-run // len(pool)))
    order = torch.randperm(len(pool), generator=generator, device="cpu").to(pool.device)
    pool = sorting.take(pool, torch.cat([order, order[:run]]))
    return pool, sorting.take(inverse_chances, pool)
