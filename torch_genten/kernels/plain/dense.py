"""The two steps of an MTTKRP on a dense tensor.

The first sums over some neighbouring modes, and leaves a partial result with a row for each cell of
the other modes. The second sums that over all of those but one, and is far cheaper.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..sweep import BoundKernel

# On a CPU, the second step holds about this many products at a time.
_CHUNK_ENTRIES = 1 << 20
# The same on a GPU, where a chunk must be large enough to be worth a kernel launch.
_QUEUED_CHUNK_ENTRIES = 1 << 24


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Returns the products of one row from each factor, with the last factor's changing fastest."""
    return functools.reduce(
        lambda after, factor: (factor.contiguous()[:, None, :] * after.contiguous()).flatten(0, 1),
        reversed(factors),
    )


class DenseKernels:
    """The kernels for a dense tensor. Their factors may be some columns of wider matrices.

    They are always used with their operands bound, so a subclass overrides the binding.
    """

    asynchronous: bool

    def bind_contract_modes(self, x: Tensor, factors: Sequence[Tensor]) -> BoundKernel:
        return functools.partial(self._contract_modes, x, factors)

    def bind_reduce_partial(
        self, partial: Tensor, factors: Sequence[Tensor], position: int
    ) -> BoundKernel:
        return functools.partial(self._reduce_partial, partial, factors, position)

    def _contract_modes(self, x: Tensor, factors: Sequence[Tensor], out: Tensor) -> None:
        """Contracts a contiguous (before, depth, after) tensor with `khatri_rao(factors)`.

        `out` is contiguous, with before × after rows.
        """
        before, _, after = x.shape
        matrix = khatri_rao(factors)
        if after == 1:
            torch.mm(x[:, :, 0], matrix, out=out)
        else:
            torch.bmm(x.mT, matrix.expand(before, -1, -1), out=out.view(before, after, -1))

    def _reduce_partial(
        self, partial: Tensor, factors: Sequence[Tensor], position: int, out: Tensor
    ) -> None:
        """Sums a partial result over the modes of all its factors but the one at `position`.

        `out` may be that factor.
        """
        lengths = [len(factor) for factor in factors]
        blocks = partial.view(math.prod(lengths[:position]), len(out), -1, out.shape[1])
        before, after = (
            khatri_rao(side) if side else None
            for side in (factors[:position], factors[position + 1 :])
        )
        entries = _QUEUED_CHUNK_ENTRIES if self.asynchronous else _CHUNK_ENTRIES
        rows = max(entries * len(out) // partial.numel(), 1)
        for block, target in zip(blocks.split(rows, dim=1), out.split(rows), strict=True):
            sums = block[:, :, 0] if after is None else (block * after).sum(2)
            target.copy_(sums[0] if before is None else (sums * before[:, None]).sum(0))
