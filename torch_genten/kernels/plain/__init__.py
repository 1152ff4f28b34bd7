"""The interface of the kernels, and the definition of each in plain torch."""

from .coordinates import CoordinateKernels
from .dense import DenseKernels
from .matrices import MatrixKernels
from .products import ProductKernels
from .rows import RowKernels
from .text import TextKernels


class Kernels(
    ProductKernels, DenseKernels, RowKernels, MatrixKernels, CoordinateKernels, TextKernels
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
