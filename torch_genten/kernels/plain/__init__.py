"""The interface of the kernels, and the definition of each in plain torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...support.machine import CACHE_LINE
from .adam import AdamKernels
from .conjugate import ConjugateKernels
from .convolution import ConvolutionKernels
from .coordinates import CoordinateKernels
from .dense import DenseKernels
from .fused import FusedKernels
from .growth import GrowthKernels
from .keys import KeyKernels
from .matrices import MatrixKernels
from .products import MODEL_VALUES
from .rows import RowKernels
from .sequences import SequenceKernels
from .text import TextKernels


class Kernels(
    FusedKernels,
    DenseKernels,
    RowKernels,
    ConjugateKernels,
    AdamKernels,
    SequenceKernels,
    MatrixKernels,
    CoordinateKernels,
    KeyKernels,
    GrowthKernels,
    TextKernels,
    ConvolutionKernels,
):
    """Every step that has native code, in a form that runs on any device.

    The faster kernels are subclasses, and are tested against this class. All of them trust their
    arguments, which were checked where they entered.

    Attributes:
        asynchronous: whether work is queued on a device, so that each call costs a launch and
            reading a number back costs a wait.
        loads_half_precision: whether the passes over nonzeros take float16 and bfloat16 as such.
        packs_in_tiles: whether the packed layout is made of tiles, or else of sorted copies.
        sweeps_natively: whether `kernels/sweep.py` can run a whole sweep of ALS.
        row_alignment: the bytes that memory is read in, to which a factor's rows are padded.
    """

    loads_half_precision = False
    packs_in_tiles = True
    sweeps_natively = False
    row_alignment = CACHE_LINE

    def __init__(self, asynchronous: bool) -> None:
        self.asynchronous = asynchronous

    def describe(self, device_type: str) -> str:
        """Names these kernels, for `--version`."""
        return "plain torch"

    def padded_rank(self, rank: int, dtype: torch.dtype) -> int:
        """Returns the row width at which a factor's rows span the fewest cache lines or sectors."""
        line = self.row_alignment // dtype.itemsize
        return 1 << (rank - 1).bit_length() if rank <= line else -(-rank // line) * line

    def passes(
        self,
        indices: Tensor,
        values: Tensor | None,
        factors: Sequence[Tensor],
        weights: Tensor | None,
        modes: Sequence[int],
        outs: Sequence[Tensor],
    ) -> None:
        """Computes each of `outs`: `blocked` along its mode, or `cp_values` for `MODEL_VALUES`.

        Only `cp_values` takes the weights.
        """
        for mode, out in zip(modes, outs, strict=True):
            if mode == MODEL_VALUES:
                ones = out.new_ones(factors[0].shape[1]) if weights is None else weights
                self.cp_values(indices, factors, ones, out)
            else:
                assert values is not None
                self.blocked(indices, values, [*factors[:mode], *factors[mode + 1 :]], mode, out)
