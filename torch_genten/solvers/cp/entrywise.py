"""Prepares the entries for the solvers that evaluate the model at each one."""

import functools
import math
from collections.abc import Container
from typing import Self

import torch
from torch import Tensor

from ...objective import Objective
from ...objective.losses import check_admitted, check_domain, warn_of_tiny_counts
from ...results import CPModel
from ...support.arithmetic import largest_magnitude
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo
from ...tensors.disk.subsets import drop_entries_and_slices, in_held_shape
from ...tensors.disk.tensor import DiskTensor, Rows
from ...tensors.incomplete import outside
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.sharing.entries import ShardedEntries, in_touched_rows
from ...tensors.sharing.ownership import SharedOwnership
from ...tensors.sharing.tensor import ShardedTensor
from ...tensors.sparse import SparseTensor, held_shape
from ..data import Data
from ..driver.restarts import Restart
from ..driver.run import Run
from ..gaps import GapFlags
from ..options import CpOptions
from ..penalised.learning import SliceInformation, entrywise_information
from ..starts.initial import Start, nonnegative_start
from .held_out import split_entries
from .observations import Observations
from .problem import CpProblem


class EntrywiseProblem(CpProblem):
    """The base of the problems whose solvers evaluate the model at each stored entry.

    The tensor, or each process's part of it, must either be on disk, or come from
    `SparseTensor.unpacked` with its entries sorted.
    """

    @property
    def drops_zero_slices(self) -> bool:
        """Whether the solver may drop the rows of slices that hold only zeros.

        This does not concern the slices with no known cell, which are dropped in either case.
        """
        return self.objective.loss.name == "poisson"

    def __init__(
        self, data: Data, objective: Objective, options: CpOptions, run: Run[CPModel]
    ) -> None:
        super().__init__(data, objective, options, run)
        self.seed = run.seed
        tensor = data.tensor
        nnz = sum(tensor.group.gather(tensor.nnz))
        zeros = objective.unstored == "zero" and nnz < _count_known_cells(data)
        if objective.unstored == "missing" and nnz == 0:
            raise ValueError("x has no observed entries")
        # Slices of zeros must stay if some of their cells are unknown.
        has_unknown = options.holdout or data.missing is not None or data.gaps
        drops = not zeros or (self.drops_zero_slices and nnz and not has_unknown)
        dropping = [m for m in objective.free_modes if drops and m not in objective.undropped_modes]
        stored: Coo | DiskTensor | ShardedEntries
        shared = None
        if isinstance(tensor, ShardedTensor):
            stored, rows, held = self._take_shard(tensor, dropping, zeros)
            shared = tensor.ownership, held
        elif isinstance(tensor, DiskTensor):
            training = self._take_in_a_pass(tensor, dropping, zeros)
            assert isinstance(training, DiskTensor)
            stored, rows = in_held_shape(training), training.rows
        else:
            stored, rows = self._take_from_memory(dropping, zeros)
        unknown = self._unknown_cells() if zeros else None
        gaps = data.gaps if zeros else {}
        if gaps:
            assert isinstance(stored, Coo)
            if fixed := gaps.keys() & objective.fixed_modes:
                raise ValueError(
                    f"mode {min(fixed)} is fixed, so this solver cannot leave out its absent dates"
                )
            rows = tuple(
                (~gaps[m]).nonzero().squeeze(1) if m in gaps else None for m in range(len(rows))
            )
            stored, unknown = _in_rows(stored, rows), unknown and _in_rows(unknown, rows)
        self.observed = Observations(
            stored, rows, tensor.ownership.lengths, objective, zeros, unknown, data.exponent,
            self.training.squared_norm, options.rank, shared, gaps, self.training.weights,
        )  # fmt: skip

    def _unknown_cells(self) -> Coo | None:
        """Lists the cells that are missing or held out. The values in the result mean nothing."""
        lists = [] if self.held_out is None else [self.held_out.entries.indices]
        lists += [] if self.data.missing is None else [self.data.missing]
        if not lists:
            return None
        cells = torch.cat(lists, 1)
        return Coo(
            cells, self.data.tensor.like.new_zeros(cells.shape[1]), self.data.tensor.shape
        ).compact_copy()

    @property
    def left_out_gaps(self) -> GapFlags:
        return self.observed.gaps

    def slice_information(self, model: CPModel, mode: int) -> SliceInformation:
        return entrywise_information(
            self.training, self.objective, self.observed.implicit_zeros, model, mode
        )

    def with_objective(self, objective: Objective) -> Self:
        twin = super().with_objective(objective)
        twin.observed = self.observed.with_objective(objective)
        return twin

    def _take_from_memory(self, dropping: list[int], zeros: bool) -> tuple[Coo, Rows]:
        """Returns the entries to fit and the held rows, without `dropping`'s empty slices."""
        assert isinstance(self.data.tensor, SparseTensor)
        coo = self.data.tensor.layout.stored
        check_domain(self.objective.loss, coo, zeros)
        if share := self.options.holdout:
            coo = self._split(coo, share, zeros)
        return drop_empty_slices(coo, dropping)

    def _split(self, coo: Coo, share: float, zeros: bool) -> Coo:
        """Holds out a share of the entries, and returns the others."""
        split = functools.partial(
            split_entries, share=share, seed=self.split_seed, with_zeros=zeros
        )

        def known(held: Coo) -> Coo:
            held = self.without_the_gaps(held)
            return held if self.data.missing is None else outside(held, self.data.missing)

        training, held = split(coo)
        weights = None
        if self.data.weights is not None:
            # The same seed splits the weights in the same way. A held-out cell that is not stored
            # comes back with a weight of 0, which no stored entry has. It gets the unstored weight.
            of_training, of_held = split(coo._replace(values=self.data.weights))
            held_weights = known(of_held).values
            weights = (
                of_training.values,
                held_weights.where(held_weights > 0, self.objective.unstored_weight),
            )
        self._hold_out(known(held), SparseTensor.unpacked(training), weights)
        return training

    def _take_shard(
        self, tensor: ShardedTensor, dropping: list[int], zeros: bool
    ) -> tuple[ShardedEntries, Rows, SharedOwnership]:
        """Returns this process's entries to fit, the held rows, and the ownership of those."""
        assert isinstance(tensor.local, SparseTensor | DiskTensor)
        training = self._take_in_a_pass(tensor.local, range(len(tensor.shape)), zeros)
        local, touched = in_touched_rows(training)
        held, rows = tensor.ownership.without_untouched({mode: touched[mode] for mode in dropping})
        return ShardedEntries(local, touched, held, self.options.rank), rows, held

    def _take_in_a_pass(
        self, local: SparseTensor | DiskTensor, dropping: Container[int], zeros: bool
    ) -> Coo | DiskTensor:
        """Returns this process's entries to fit, without those that are held out.

        A tensor on disk also loses its empty slices in the `dropping` modes.
        """
        tensor = self.data.tensor
        self._check_in_a_pass()
        positions, held = (
            self.split_in_a_pass(with_zeros=zeros) if self.options.holdout else (None, None)
        )
        training: Coo | DiskTensor
        with tensor.group.together():
            if isinstance(local, DiskTensor):
                training = drop_entries_and_slices(local, positions, dropping, self.options.rank)
            else:
                training = _without_entries(local.layout.stored, positions)
        if held is not None:
            part = SparseTensor.unpacked(training) if isinstance(training, Coo) else training
            self._hold_out(
                held, tensor.with_local(part) if isinstance(tensor, ShardedTensor) else part
            )
        return training

    def _check_in_a_pass(self) -> None:
        """Checks that the loss admits the stored values, one batch at a time.

        Unstored zeros need no check. Only the Gaussian and the Poisson loss are fitted in passes,
        and both admit zeros.
        """
        tensor, peak = self.data.tensor, 0.0
        with tensor.group.together():
            for indices, values in tensor.batches():
                check_admitted(self.objective.loss, Coo(indices, values, tensor.shape))
                peak = max(peak, largest_magnitude(values))
        if self.objective.loss.name == "poisson":
            warn_of_tiny_counts(max(tensor.group.gather(peak)))

    def _hold_out(
        self, held: Coo, training: SolverTensor, weights: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.hold_out(
            held, training, self.objective.loss if self.name == "gcp" else None, None, weights
        )

    def start(self, restart: Restart) -> Start:
        return nonnegative_start(super().start(restart), self.objective)


def _without_entries(coo: Coo, positions: Tensor | None) -> Coo:
    if positions is None:
        return coo
    is_kept = torch.ones_like(coo.values, dtype=torch.bool).index_fill_(0, positions, False)
    return coo.select(is_kept.nonzero().squeeze(1))


def _count_known_cells(data: Data) -> int:
    lengths = (
        n - int(data.gaps[m].sum()) if m in data.gaps else n
        for m, n in enumerate(data.tensor.shape)
    )
    return math.prod(lengths) - (0 if data.missing is None else data.missing.shape[1])


def _in_rows(coo: Coo, rows: Rows) -> Coo:
    """Replaces each index by its position in the mode's `rows`, where None means all rows.

    Every index must occur in those rows.
    """
    modes = zip(coo.indices, rows, strict=True)
    indices = [
        index if kept is None else torch.searchsorted(kept, index.contiguous())
        for index, kept in modes
    ]
    return Coo(torch.stack(indices), coo.values, held_shape(coo.shape, rows)).compact_copy()
