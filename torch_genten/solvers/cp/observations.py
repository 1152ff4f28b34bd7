"""What all the starts of an entrywise run share: the entries that they fit."""

import functools
import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...objective import Objective
from ...objective.losses import LossFunction
from ...tensors.coo import Coo
from ...tensors.entries import Entries
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.holdout import HeldOut
from ..driver.run import Run
from .held_out import split_entries


@dataclass
class Observations:
    """The entries to fit, with the user's values divided by 2**`exponent`.

    Attributes:
        coo: the stored entries, sorted, and numbered among `rows`.
        rows: for each mode, the rows that the solver holds, or None if it holds all.
        shape: that of the user's tensor.
        implicit_zeros: whether there are unstored cells that count as zeros.
        unknown: cells that do not, because they are kept out. None if there are none.
        squared_norm: the sum of the squares of the values.
        rank: a hint for the layout.
    """

    coo: Coo
    rows: tuple[Tensor | None, ...]
    shape: tuple[int, ...]
    objective: Objective
    implicit_zeros: bool
    unknown: Coo | None
    exponent: int
    squared_norm: float
    rank: int

    @classmethod
    def of(
        cls,
        entries: Coo,
        data: Data,
        run: Run,
        *,
        unstored_are_zeros: bool = False,
        drop_zero_slices: bool = False,
        loss: LossFunction | None = None,
    ) -> Self:
        """Takes the sorted entries behind `data`, and gives `run` those that it keeps out.

        A slice of unknown cells is always dropped. One of zeros is if `drop_zero_slices` says
        that its best row is zero. `loss` is for the held-out error.
        """
        coo, share = entries._replace(values=next(data.tensor.value_parts())), run.options.holdout
        implicit_zeros = unstored_are_zeros and coo.nnz < math.prod(coo.shape)
        unknown = None
        if share:
            coo, held = split_entries(coo, share, run.split_seed, with_zeros=implicit_zeros)
            data = data.with_tensor(SparseTensor.unpacked(coo))
            run.hold_out(HeldOut(held, data.exponent, data.squared_norm, loss), data.tensor)
            unknown = held if implicit_zeros else None
        free = run.objective.free_modes
        drops = not implicit_zeros or (drop_zero_slices and coo.nnz and unknown is None)
        compact, rows = drop_empty_slices(coo, free if drops else ())
        scale = data.exponent, data.squared_norm
        return cls(
            compact,
            rows,
            coo.shape,
            run.objective,
            implicit_zeros,
            unknown,
            *scale,
            run.options.rank,
        )

    @functools.cached_property
    def free(self) -> list[int]:
        """The modes that are not fixed."""
        return self.objective.free_modes

    @functools.cached_property
    def nonnegative(self) -> bool:
        return bool(self.objective.nonnegative_modes)

    @functools.cached_property
    def entries(self) -> Entries:
        """The entries of `coo`, laid out for passes over them all."""
        return Entries(self.coo, self.rank)
