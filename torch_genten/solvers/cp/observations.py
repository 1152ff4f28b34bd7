"""What the solvers that evaluate the model at each entry share: the entries, and their problem."""

import dataclasses
import functools
import math
from dataclasses import dataclass

from torch import Tensor

from ...objective import Objective
from ...objective.losses import check_domain
from ...results import CPModel
from ...tensors.coo import Coo
from ...tensors.entries import Entries
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.restarts import Restart
from ..driver.run import Run
from ..options import CpOptions
from ..starts.initial import Start, nonnegative_start
from .held_out import split_entries
from .problem import CpProblem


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

    @functools.cached_property
    def free(self) -> list[int]:
        """The modes that are not fixed."""
        return self.objective.free_modes

    @functools.cached_property
    def nonnegative(self) -> list[int]:
        """The modes whose factors may have no negative entries."""
        return self.objective.nonnegative_modes

    @functools.cached_property
    def entries(self) -> Entries:
        """The entries of `coo`, laid out for passes over them all."""
        return Entries(self.coo, self.rank)

    def in_float32(self) -> "Observations":
        """Returns the same entries and layout in float32, as a tensor of the held rows alone."""

        def cast(coo: Coo) -> Coo:
            return coo._replace(values=coo.values.float())

        twin = dataclasses.replace(
            self,
            coo=cast(self.coo),
            rows=(None,) * len(self.shape),
            shape=self.coo.shape,
            unknown=self.unknown and cast(self.unknown),
        )
        twin.entries = self.entries.map_values(Tensor.float)
        return twin


class EntrywiseProblem(CpProblem):
    """The base of the problems whose solvers evaluate the model at each stored entry.

    The tensor must be from `SparseTensor.unpacked`, with its entries sorted.
    """

    @property
    def drops_zero_slices(self) -> bool:
        """Whether a slice of zeros can be dropped. One with no known cell always is."""
        return self.objective.loss.name == "poisson"

    def __init__(
        self, data: Data, objective: Objective, options: CpOptions, run: Run[CPModel]
    ) -> None:
        super().__init__(data, objective, options, run)
        assert isinstance(data.tensor, SparseTensor)
        self.seed = run.seed
        coo = data.tensor.layout.stored
        zeros = objective.unstored == "zero" and coo.nnz < math.prod(coo.shape)
        if objective.unstored == "missing" and coo.nnz == 0:
            raise ValueError("x has no observed entries")
        check_domain(objective.loss, coo, zeros)
        unknown = None
        if options.holdout:
            coo, held = split_entries(coo, options.holdout, self.split_seed, with_zeros=zeros)
            loss = objective.loss if self.name == "gcp" else None
            self.hold_out(held, SparseTensor.unpacked(coo), loss)
            unknown = held if zeros else None
        drops = not zeros or (self.drops_zero_slices and coo.nnz and unknown is None)
        compact, rows = drop_empty_slices(coo, objective.free_modes if drops else ())
        sizes = data.exponent, self.training.squared_norm, options.rank
        self.observed = Observations(compact, rows, coo.shape, objective, zeros, unknown, *sizes)

    def start(self, restart: Restart) -> Start:
        return nonnegative_start(super().start(restart), self.objective)
