"""The interface of the kernels, and the definition of each in plain torch."""

from collections.abc import Sequence

from torch import Tensor

from .adam import AdamKernels
from .conjugate import ConjugateKernels
from .coordinates import CoordinateKernels
from .dense import DenseKernels
from .fused import FusedKernels
from .matrices import MatrixKernels
from .products import MODEL_VALUES
from .rows import RowKernels
from .text import TextKernels


class Kernels(
    FusedKernels,
    DenseKernels,
    RowKernels,
    ConjugateKernels,
    AdamKernels,
    MatrixKernels,
    CoordinateKernels,
    TextKernels,
):
    """Every step that has native code, in a form that runs on any device.

    The faster kernels are subclasses, and are tested against this class. All of them trust their
    arguments, which were checked where they entered.

    Attributes:
        asynchronous: whether work is queued on a device, so that each call costs a launch and
            reading a number back costs a wait.
        loads_half_precision: whether the passes over nonzeros take float16 and bfloat16 as such.
        packs_in_tiles: whether the packed layout is made of tiles, or else of sorted copies.
    """

    loads_half_precision = False
    packs_in_tiles = True

    def __init__(self, asynchronous: bool) -> None:
        self.asynchronous = asynchronous

    def describe(self, device_type: str) -> str:
        """Names these kernels, for `--version`."""
        return "plain torch"

    def checked_passes(
        self,
        indices: Tensor,
        values: Tensor | None,
        factors: Sequence[Tensor],
        weights: Tensor | None,
        modes: Sequence[int],
        outs: Sequence[Tensor],
    ) -> bool:
        """Says whether the indices lie within the factors, and if so computes each of `outs`.

        That is `blocked` along its mode, without weights, or `cp_values` for `MODEL_VALUES`. They
        come together because a small batch spends more time in each call than in its arithmetic.
        """
        shape = [len(factor) for factor in factors]
        if not self.index_facts(indices, shape, None, 0).in_range:
            return False
        for mode, out in zip(modes, outs, strict=True):
            if mode == MODEL_VALUES:
                ones = out.new_ones(factors[0].shape[1]) if weights is None else weights
                self.cp_values(indices, factors, ones, out)
            else:
                assert values is not None
                self.blocked(indices, values, [*factors[:mode], *factors[mode + 1 :]], mode, out)
        return True
