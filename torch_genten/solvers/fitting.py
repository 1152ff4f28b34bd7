"""From a tensor and its options to a CP model. Each objective has one method, chosen here."""

from typing import Any

import torch

from ..compat.checkpoints import as_it_began
from ..kernels.threads import PersistentRegion
from ..results import CPModel
from ..results.labels import check_labels, labels_of_table
from ..results.matching import check_start_labels
from ..support import checks
from ..tensors import PreparedTensor
from ..tensors.arrays import Converted
from ..tensors.base import SolverTensor
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from ..tensors.sharing.tensor import ShardedTensor
from ..tensors.sparse import SparseTensor
from .als.missing import with_missing_cells
from .als.problem import AlsProblem
from .completion.problem import CompletionProblem
from .cp.problem import CpProblem
from .cp.streamed_split import suits_streaming
from .data import check_summed_repeats, nonzeros_of, observed_entries, solver_tensor, take_data
from .driver.run import Run
from .gcp.problem import GcpProblem
from .options import CpOptions

# These need only passes over the entries, so they run from disk and in several processes. The
# other losses draw cells from the whole tensor.
SWEPT_LOSSES = ("gaussian", "poisson")
_PROBLEMS = {kind.name: kind for kind in (AlsProblem, CompletionProblem, GcpProblem)}


def fit(array: Converted, options: CpOptions) -> CPModel:
    """Fits a CP model. It is left to the caller to warn of degenerate components."""
    tensor = _laid_out(array, options)
    with tensor.group.together():
        labels = array.labels if options.labels is None else options.labels
        options.labels = check_labels(labels, tensor.shape)
        check_start_labels(options.init, options.labels or labels_of_table(array.x))
        objective = options.objective(len(tensor.shape))
    # Only the first release's checkpoints have no settings, so these must never be empty.
    settings: dict[str, Any] = {"accelerate": options.accelerate}
    settings["searched"] = isinstance(options.init, str) and options.init == "auto"
    if options.holdout:
        settings["hashed_split"] = True
    if options.holdout and options.split_seed is not None:
        settings["split_seed"] = options.split_seed
    run: Run[CPModel] = Run(options, tensor.ownership, **settings)
    kind: type[CpProblem] = _PROBLEMS[objective.solver]
    if run.saved is not None:
        kind, objective = as_it_began(run.saved, kind, objective)
        if isinstance(tensor, ShardedTensor) and not run.saved.settings and kind is not AlsProblem:
            raise ValueError(
                f"{options.checkpoint} is of a method that resumes in one process only"
            )
    # Only least squares, with or without a ridge, can be moved to another scale.
    data = take_data(tensor, options.rank, rescale=kind.name != "gcp" and not objective.custom)
    del tensor  # if it was rescaled, its memory can go
    if objective.has_user_code:  # within the region, the user's code would be on one thread
        data = data._replace(region=PersistentRegion())
    return run.solve(kind(data, objective, options, run))


def _laid_out(array: Converted, options: CpOptions) -> SolverTensor:
    """Lays the tensor out for ALS, or lists its entries for the solvers that evaluate each."""
    if isinstance(array.x, ShardedTensor):
        return array.x
    unknown = options.unstored == "missing"
    duplicates = options.merging
    stored = array.x._tensor if isinstance(array.x, PreparedTensor) else None
    if isinstance(stored, DiskTensor) and _sweeps_from_disk(stored, options):
        check_summed_repeats(array.x, duplicates)
        return stored
    if not options.is_least_squares_on_all_cells:
        return SparseTensor.unpacked(observed_entries(array.x, duplicates, nan_is_missing=unknown))
    x = array.with_zeros_unstored()
    if duplicates != "sum" and not checks.is_dense(x):
        x = observed_entries(x, duplicates, nan_is_missing=False)
    if options.ties_rows and not (checks.is_dense(x) or isinstance(x, SolverTensor)):
        x = _without_empty_slices(nonzeros_of(Converted(x)))
    if options.missing is not None or array.masked is not None:
        return with_missing_cells(x, options.missing, array.masked, options.rank)
    if isinstance(x, PreparedTensor):
        return x._in_memory("this option", options.rank)
    return solver_tensor(x, options.rank)


def _sweeps_from_disk(tensor: DiskTensor, options: CpOptions) -> bool:
    """Says whether the method needs only passes over the entries, and none of them at random."""
    if options.loss.name not in SWEPT_LOSSES or not tensor.nnz:
        return False
    is_als = options.is_least_squares_on_all_cells
    if options.holdout and not suits_streaming(tensor, options.holdout, hides_zeros=not is_als):
        return False
    is_svd = isinstance(options.init, str) and options.init == "svd"
    return options.missing is None and not (options.ties_rows or is_svd)


def _without_empty_slices(x: Coo) -> Coo:
    """Stores a zero in every slice, so that the layout drops none."""
    steps = torch.arange(max(x.shape), device=x.device)
    cells = torch.stack([steps % length for length in x.shape])
    values = torch.nn.functional.pad(x.values, (0, len(steps)))
    return Coo(torch.cat([x.indices.long(), cells], 1), values, x.shape)
