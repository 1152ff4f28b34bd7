"""Brings a user's tensor into the form that the method of its objective needs."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..objective import Objective
from ..results.labels import absent_labels, labels_of_table
from ..support import checks
from ..support.alerts import warn
from ..tensors import PreparedTensor
from ..tensors.arrays import Converted
from ..tensors.base import SolverTensor
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from ..tensors.incomplete import IncompleteTensor, distinct_cells, positions_outside
from ..tensors.sharing.tensor import ShardedTensor
from ..tensors.sparse import SparseTensor
from .als.missing import check_some_are_known, checked_cells, with_missing_cells
from .cp.streamed_split import suits_streaming
from .data import Input, check_summed_repeats, nonzeros_of, observed_entries, solver_tensor
from .entry_weights import weighted_entries
from .gaps import (
    GapFlags,
    absent_dates,
    covered_slices,
    empty_slices,
    in_every_tied_mode,
    joined,
    outside_the_gaps,
    warn_of_gaps,
)
from .memory import check_memory
from .options import CpOptions

# These losses need only passes over the entries, so they run from disk and in several processes.
# The other losses draw cells from the whole tensor.
SWEPT_LOSSES = ("gaussian", "poisson")


class Intake(NamedTuple):
    """A tensor, with what is known beside its entries. `Data` describes the fields."""

    tensor: SolverTensor
    gaps: GapFlags
    missing: Tensor | None = None
    weights: Tensor | None = None

    def with_entries_at(self, positions: Tensor) -> "Intake":
        """Keeps only these of the entries, which must be listed."""
        assert isinstance(self.tensor, SparseTensor)
        tensor = SparseTensor.unpacked(self.tensor.layout.stored.select(positions))
        return self._replace(
            tensor=tensor, weights=None if self.weights is None else self.weights[positions]
        )


def take_in(array: Converted, options: CpOptions, objective: Objective) -> Intake:
    """Converts the tensor to the form that its solver needs, and warns of unknown slices."""
    intake = _in_form(array, options, objective)
    tensor = intake.tensor
    if objective.unstored != "missing" or not tensor.group.total(tensor.nnz):
        warn_of_gaps(intake.gaps, objective, options.labels)
        return intake
    # `empty_slices` allocates a flag for every row, so this cannot wait for `take_data`'s check.
    with tensor.group.together():
        check_memory(tensor, options.rank)
    unseen = empty_slices(tensor, objective.free_modes, zeros_count=True)
    unseen = in_every_tied_mode(unseen, objective.tied)
    warn_of_gaps(unseen, objective, options.labels)
    kept = {*intake.gaps, *objective.whole_modes}
    return intake._replace(gaps={m: flags for m, flags in unseen.items() if m in kept})


def _in_form(array: Converted, options: CpOptions, objective: Objective) -> Intake:
    """Lays the tensor out for ALS, or lists its entries for the solvers that evaluate each."""
    stored = array.x._tensor if isinstance(array.x, PreparedTensor) else None
    has_calendar = bool(absent_labels(options.labels) or absent_labels(labels_of_table(array.x)))
    if isinstance(array.x, ShardedTensor):
        if has_calendar and options.unstored == "zero":
            warn("in several processes, the dates that the table lacks count as slices of zeros")
        return Intake(array.x, {})
    if isinstance(stored, DiskTensor) and _sweeps_from_disk(
        stored, options, objective, has_calendar
    ):
        check_summed_repeats(array.x, options.merging)
        intake = Intake(stored, {})
    elif objective.runs_als:
        intake = _laid_out(array, options, objective)
    else:
        intake = _listed(array, options, objective)
    if not has_calendar:
        return intake
    absent = absent_dates(array.x, options.labels, intake.tensor.device)
    empty = empty_slices(intake.tensor, absent, zeros_count=options.unstored == "missing")
    intake = _with_gaps(intake, {mode: absent[mode] & flags for mode, flags in empty.items()})
    if objective.runs_als or not intake.gaps:
        return intake
    assert isinstance(intake.tensor, SparseTensor)
    # The entries of a dense tensor include the zeros in its gaps.
    return intake.with_entries_at(
        outside_the_gaps(intake.tensor.layout.stored.indices, intake.gaps)
    )


def _laid_out(array: Converted, options: CpOptions, objective: Objective) -> Intake:
    x = array.with_zeros_unstored()
    if options.merging != "sum" and not checks.is_dense(x):
        x = observed_entries(x, options.merging, nan_is_missing=False)
    x = _with_every_slice(x, objective.undropped_modes)
    if options.missing is None and array.masked is None:
        in_memory = (
            x._in_memory("this option", options.rank) if isinstance(x, PreparedTensor) else x
        )
        return Intake(solver_tensor(in_memory, options.rank), {})
    tensor = with_missing_cells(
        x, options.missing, array.masked, options.rank, objective.whole_modes
    )
    if not isinstance(tensor, IncompleteTensor):
        return Intake(tensor, {})
    return _with_gaps(
        Intake(tensor, {}), covered_slices(tensor.unknown, tensor.shape, objective.whole_modes)
    )


def _listed(array: Converted, options: CpOptions, objective: Objective) -> Intake:
    """Leaves out the entries that are masked, `missing` or of weight 0, and lists their cells."""
    are_unknown = options.unstored == "missing"
    x = array.x if are_unknown else array.with_zeros_unstored()
    weights = None
    if objective.is_weighted:
        entries, weights = weighted_entries(
            x,
            options.entry_weights,
            options.unstored_weight,
            options.merging,
            nan_is_missing=are_unknown,
        )
    else:
        entries = observed_entries(x, options.merging, nan_is_missing=are_unknown)
    intake = Intake(SparseTensor.unpacked(entries), {}, None, weights)
    lists = [] if weights is None else [entries.indices[:, weights == 0].long()]
    if options.missing is not None:
        lists.append(checked_cells(options.missing, entries.shape, entries.device))
    if array.masked is not None and not are_unknown:
        lists.append(array.masked.nonzero().T)
    if not any(cells.numel() for cells in lists):
        return intake
    cells = distinct_cells(torch.cat(lists, 1), entries.shape)
    check_some_are_known(cells.shape[1], entries.shape)
    intake = intake.with_entries_at(positions_outside(entries, cells))
    if are_unknown:
        return intake
    return _with_gaps(
        intake._replace(missing=cells),
        covered_slices(cells, entries.shape, set(objective.free_modes) - set(objective.tied)),
    )


def _with_gaps(intake: Intake, more: GapFlags) -> Intake:
    """Adds unknown slices. The solvers leave those out whole, so no cell of them is listed."""
    tensor, gaps, missing, _ = intake
    gaps = joined(gaps, more)
    if isinstance(tensor, IncompleteTensor) and gaps:
        cells = tensor.unknown[:, outside_the_gaps(tensor.unknown, gaps)]
        tensor = dataclasses.replace(tensor, unknown=cells) if cells.shape[1] else tensor.stored
    if missing is not None:
        missing = missing[:, outside_the_gaps(missing, gaps)]
    return intake._replace(
        tensor=tensor,
        gaps=gaps,
        missing=missing if missing is not None and missing.shape[1] else None,
    )


def _sweeps_from_disk(
    tensor: DiskTensor, options: CpOptions, objective: Objective, has_calendar: bool
) -> bool:
    """Says whether the fit can leave the tensor on disk, since it reads the entries in order."""
    if options.loss.name not in SWEPT_LOSSES or objective.is_weighted or not tensor.nnz:
        return False
    is_als = objective.runs_als
    if options.holdout and not suits_streaming(tensor, options.holdout, hides_zeros=not is_als):
        return False
    # These solvers cut the absent dates out of the tensor, which needs it in memory.
    if has_calendar and (options.holdout or not is_als):
        return False
    is_svd = isinstance(options.init, str) and options.init == "svd"
    return (
        options.missing is None
        and not is_svd
        and _holds_all_rows(tensor, objective.undropped_modes)
    )


def _holds_all_rows(tensor: SparseTensor | DiskTensor, modes: Sequence[int]) -> bool:
    return all(tensor.rows[mode] is None for mode in modes)


def _with_every_slice(x: Input, modes: Sequence[int]) -> Input:
    """Stores a zero in each empty slice of these modes, so that the layout drops none."""
    if not modes or checks.is_dense(x) or isinstance(x, SolverTensor):
        return x
    if isinstance(x, PreparedTensor) and _holds_all_rows(x._tensor, modes):
        return x
    coo = nonzeros_of(Converted(x))
    parts = [coo.indices]
    for mode in modes:
        empty = (~coo.observed_rows(mode)).nonzero().squeeze(1)
        parts.append(coo.indices.new_zeros(len(coo.shape), len(empty), dtype=torch.int64))
        parts[-1][mode] = empty
    added = sum(part.shape[1] for part in parts[1:])
    if not added:
        return coo
    return Coo(torch.cat(parts, 1), torch.nn.functional.pad(coo.values, (0, added)), coo.shape)
