"""A tensor on disk, for the solvers that evaluate the model at each entry."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ...kernels.plain.fused import Elementwise
from ..base import ValueMap
from ..coo import Coo
from ..entries import with_padding
from .tensor import DiskTensor


class DiskEntries:
    """Has the methods of `Entries`, for a tensor whose parts number all its rows."""

    def __init__(self, tensor: DiskTensor) -> None:
        self._tensor = tensor
        self._buffers = tensor.buffers()

    def map_values(self, function: ValueMap) -> "DiskEntries":
        return DiskEntries(self._tensor.map_values(function))

    def mttkrp(
        self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> Tensor:
        matrices = list(map(with_padding, factors))
        self._tensor.overwrite_with_mttkrp(self._buffers, step, matrices, mode, with_padding(out))
        return out

    def evaluated(self, factors: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        matrices = list(map(with_padding, factors))
        for box, _, coo in self._tensor.pieces(self._buffers):
            yield coo.model_values(box.rows_of(matrices)), coo.values

    def borrowed(self, matrices: Sequence[Tensor]) -> Sequence[Tensor]:
        return matrices

    def batches(self) -> Iterator[Coo]:
        return self._tensor.held_batches()
