"""What the solvers that evaluate the model at each entry share: the entries, and their problem."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ...objective import Objective
from ...objective.losses import check_domain
from ...results import CPModel
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo, coalesce
from ...tensors.disk.entries import DiskEntries
from ...tensors.disk.subsets import drop_entries_and_slices, in_held_shape
from ...tensors.disk.tensor import DiskTensor, Rows
from ...tensors.entries import Entries
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.restarts import Restart
from ..driver.run import Run
from ..options import CpOptions
from ..starts.initial import Start, nonnegative_start
from .disk_split import split_on_disk
from .held_out import split_entries
from .problem import CpProblem


@dataclass
class Observations:
    """The entries to fit, with the user's values divided by 2**`exponent`.

    Attributes:
        stored: the entries, numbered among `rows`. In memory they are sorted.
        rows: for each mode, the rows that the solver holds, or None if it holds all.
        shape: that of the user's tensor.
        implicit_zeros: whether there are unstored cells that count as zeros.
        unknown: cells that do not, because they are kept out. None if there are none.
        squared_norm: the sum of the squares of the values.
        rank: a hint for the layout.
    """

    stored: Coo | DiskTensor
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
    def coo(self) -> Coo:
        """The entries in memory, for a method that looks them up."""
        stored = self.stored
        return stored if isinstance(stored, Coo) else coalesce(stored.coo("this method"))

    @property
    def like(self) -> Tensor:
        """A vector from which new matrices take the dtype and the device."""
        return self.stored.values if isinstance(self.stored, Coo) else self.stored.like

    def value_parts(self) -> Iterable[Tensor]:
        return [self.stored.values] if isinstance(self.stored, Coo) else self.stored.value_parts()

    def select(self, positions: Tensor) -> Coo:
        """Copies out the entries at these positions, in any order."""
        if isinstance(self.stored, Coo):
            return self.stored.select(positions)
        return self.stored.in_held_rows(positions.sort().values)

    @functools.cached_property
    def in_memory(self) -> Entries:
        """The entries of `coo`, laid out for passes over them all."""
        return Entries(self.coo, self.rank)

    @functools.cached_property
    def entries(self) -> Entries | DiskEntries:
        """The same, but left on disk if they are there."""
        return self.in_memory if isinstance(self.stored, Coo) else DiskEntries(self.stored)

    def in_float32(self) -> "Observations":
        """Returns the same entries and layout in float32, as a tensor of the held rows alone."""

        def cast(coo: Coo) -> Coo:
            return coo._replace(values=coo.values.float())

        stored = self.stored
        twin = dataclasses.replace(
            self,
            stored=cast(stored) if isinstance(stored, Coo) else stored.map_values(Tensor.float),
            rows=(None,) * len(self.shape),
            shape=stored.shape,
            unknown=self.unknown and cast(self.unknown),
        )
        twin.entries = self.entries.map_values(Tensor.float)
        return twin


class EntrywiseProblem(CpProblem):
    """The base of the problems whose solvers evaluate the model at each stored entry.

    The tensor must be on disk, or from `SparseTensor.unpacked` with its entries sorted.
    """

    @property
    def drops_zero_slices(self) -> bool:
        """Whether a slice of zeros can be dropped. One with no known cell always is."""
        return self.objective.loss.name == "poisson"

    def __init__(
        self, data: Data, objective: Objective, options: CpOptions, run: Run[CPModel]
    ) -> None:
        super().__init__(data, objective, options, run)
        self.seed = run.seed
        tensor = data.tensor
        zeros = objective.unstored == "zero" and tensor.nnz < math.prod(tensor.shape)
        if objective.unstored == "missing" and tensor.nnz == 0:
            raise ValueError("x has no observed entries")
        # Slices of zeros must stay if some of their cells are kept out.
        drops = not zeros or (self.drops_zero_slices and tensor.nnz and not options.holdout)
        take = self._take_from_disk if isinstance(tensor, DiskTensor) else self._take_from_memory
        stored, rows = take(objective.free_modes if drops else [], zeros)
        unknown = self.held_out.entries if self.held_out and zeros else None
        sizes = data.exponent, self.training.squared_norm, options.rank
        self.observed = Observations(stored, rows, tensor.shape, objective, zeros, unknown, *sizes)

    def _take_from_memory(self, dropping: list[int], zeros: bool) -> tuple[Coo | DiskTensor, Rows]:
        """Returns the entries to fit, without the empty slices of these modes, and their rows."""
        assert isinstance(self.data.tensor, SparseTensor)
        coo = self.data.tensor.layout.stored
        check_domain(self.objective.loss, coo, zeros)
        if share := self.options.holdout:
            coo, held = split_entries(coo, share, self.split_seed, with_zeros=zeros)
            self._hold_out(held, SparseTensor.unpacked(coo))
        return drop_empty_slices(coo, dropping)

    def _take_from_disk(self, dropping: list[int], zeros: bool) -> tuple[Coo | DiskTensor, Rows]:
        tensor = self.data.tensor
        assert isinstance(tensor, DiskTensor)
        # Both of the losses that run from disk admit zeros.
        for indices, values in tensor.batches():
            check_domain(self.objective.loss, Coo(indices, values, tensor.shape), False)
        positions = held = None
        if share := self.options.holdout:
            positions, held = split_on_disk(tensor, share, self.split_seed, with_zeros=zeros)
        training = drop_entries_and_slices(tensor, positions, dropping, self.options.rank)
        if held is not None:
            self._hold_out(held, training)
        return in_held_shape(training), training.rows

    def _hold_out(self, held: Coo, training: SolverTensor) -> None:
        self.hold_out(held, training, self.objective.loss if self.name == "gcp" else None)

    def start(self, restart: Restart) -> Start:
        return nonnegative_start(super().start(restart), self.objective)
