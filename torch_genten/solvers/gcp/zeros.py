"""Draws the zeros of a sparse tensor, most often where a model is large.

A model can be large in a share of the cells so tiny that uniform draws would all miss it, while
most of its loss lies there.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...support.arithmetic import as_divisor
from ...tensors.coo import Coo
from ..cp.observations import Observations

# The keys of this many cells are worked out at once.
_CHUNK = 1 << 18


class ZeroSampler:
    """Draws half of the cells from the model's components, and half from the tensor's slices.

    For a component, each coordinate is drawn in proportion to the magnitudes in its column. In the
    other half, each coordinate is drawn uniformly or in proportion to the number of entries in its
    slice, so that every cell can be reached.
    """

    def __init__(self, data: Observations) -> None:
        stored = data.coo
        self._shape = stored.shape
        generator = torch.Generator().manual_seed(0)
        draws = torch.randint(2**62, (len(stored.shape), 1), generator=generator, device="cpu")
        self._multipliers = (2 * draws + 1).to(stored.device)
        others = [stored] if data.unknown is None else [stored, data.unknown]
        keys = [self._keys(part) for coo in others for part in coo.indices.split(_CHUNK, 1)]
        self._other_keys = torch.cat(keys).sort().values
        self._by_slices = [
            in_widest_dtype(rows.bincount(minlength=length))[:, None] + max(stored.nnz, 1) / length
            for rows, length in zip(stored.indices, stored.shape, strict=True)
        ]

    def _keys(self, cells: Tensor) -> Tensor:
        """Hashes cells to 64 bits, since they may be too many for a linear index."""
        return (cells * self._multipliers).sum(0)

    def draw(
        self, factors: Sequence[Tensor], count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Returns about `count` cells, and for each the number of zeros that it stands for.

        That number is 0 for a cell which is stored or unknown. Taking every k-th cell of the result
        gives a fair sample too.
        """
        rank = factors[0].shape[1]
        each = -(-count // (2 * rank))
        cells = []
        chances = []
        for factor, by_slices in zip(factors, self._by_slices, strict=True):
            sizes = in_widest_dtype(factor.abs().nan_to_num_(0, 0))
            sizes += sizes.sum(0) == 0  # a column of zeros draws evenly
            chances.append(torch.cat([sizes / sizes.sum(0), by_slices / by_slices.sum()], 1))
            luck = torch.rand(2, rank * each, dtype=sizes.dtype, generator=generator, device="cpu")
            of_model, of_slices = luck.to(sizes.device)
            ends = chances[-1].T.contiguous().cumsum_(1)
            from_model = torch.searchsorted(ends[:rank], of_model.view(rank, each), right=True)
            from_slices = torch.searchsorted(ends[rank], of_slices, right=True)
            cells.append(torch.cat([from_model.flatten(), from_slices]).clamp_(max=len(factor) - 1))
        indices = torch.stack(cells)
        # The number of times that a cell is expected among the draws is itself a CP model.
        chances[0] *= each
        chances[0][:, rank] *= rank
        expected = Coo(indices, chances[0][:0, 0], self._shape).model_values(chances)
        return indices, (~self._is_other(indices)) / as_divisor(expected)

    def _is_other(self, cells: Tensor) -> Tensor:
        keys = self._keys(cells)
        if not len(self._other_keys):
            return torch.zeros_like(keys, dtype=torch.bool)
        places = torch.searchsorted(self._other_keys, keys).clamp_(max=len(self._other_keys) - 1)
        return self._other_keys[places] == keys
