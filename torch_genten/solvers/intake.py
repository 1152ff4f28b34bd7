"""Brings a user's tensor into the form that the method of its objective needs."""

from collections.abc import Sequence

import torch

from ..objective import Objective
from ..support import checks
from ..tensors import PreparedTensor
from ..tensors.arrays import Converted
from ..tensors.base import SolverTensor
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from ..tensors.sharing.tensor import ShardedTensor
from ..tensors.sparse import SparseTensor
from .als.missing import with_missing_cells
from .cp.streamed_split import suits_streaming
from .data import Input, check_summed_repeats, nonzeros_of, observed_entries, solver_tensor
from .options import CpOptions

# These need only passes over the entries, so they run from disk and in several processes. The
# other losses draw cells from the whole tensor.
SWEPT_LOSSES = ("gaussian", "poisson")


def laid_out(array: Converted, options: CpOptions, objective: Objective) -> SolverTensor:
    """Lays the tensor out for ALS, or lists its entries for the solvers that evaluate each."""
    if isinstance(array.x, ShardedTensor):
        return array.x
    unknown = options.unstored == "missing"
    duplicates = options.merging
    stored = array.x._tensor if isinstance(array.x, PreparedTensor) else None
    if isinstance(stored, DiskTensor) and _sweeps_from_disk(stored, options, objective):
        check_summed_repeats(array.x, duplicates)
        return stored
    if not options.is_least_squares_on_all_cells:
        return SparseTensor.unpacked(observed_entries(array.x, duplicates, nan_is_missing=unknown))
    x = array.with_zeros_unstored()
    if duplicates != "sum" and not checks.is_dense(x):
        x = observed_entries(x, duplicates, nan_is_missing=False)
    x = _with_every_slice(x, objective.whole_modes)
    if options.missing is not None or array.masked is not None:
        return with_missing_cells(x, options.missing, array.masked, options.rank)
    if isinstance(x, PreparedTensor):
        return x._in_memory("this option", options.rank)
    return solver_tensor(x, options.rank)


def _sweeps_from_disk(tensor: DiskTensor, options: CpOptions, objective: Objective) -> bool:
    """Says whether the method needs only passes over the entries, and none of them at random."""
    if options.loss.name not in SWEPT_LOSSES or not tensor.nnz:
        return False
    is_als = options.is_least_squares_on_all_cells
    if options.holdout and not suits_streaming(tensor, options.holdout, hides_zeros=not is_als):
        return False
    is_svd = isinstance(options.init, str) and options.init == "svd"
    return options.missing is None and not is_svd and _holds_all_rows(tensor, objective.whole_modes)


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
