"""From a tensor and its options to a CP model. Each objective has one method, chosen here."""

from typing import Any

from ..compat.checkpoints import as_it_began
from ..kernels.threads import PersistentRegion
from ..results import CPModel
from ..results.labels import check_labels, labels_of_table
from ..results.matching import check_start_labels
from ..support.process_group import ONE_PROCESS
from ..tensors.arrays import Converted
from ..tensors.base import SolverTensor
from ..tensors.sharing.tensor import ShardedTensor
from .als.offset import with_offset
from .als.problem import AlsProblem
from .completion.problem import CompletionProblem
from .completion.weighted import WeightedProblem
from .cp.problem import CpProblem
from .cp.ties import check_ties
from .data import shape_of, take_data
from .driver.run import Run
from .gcp.problem import GcpProblem
from .intake import take_in
from .options import CpOptions
from .penalised.fitted_model import warn_of_broken_constraints
from .penalised.pilot import PilotedProblem
from .penalised.request import check_penalties

_PROBLEMS = {kind.name: kind for kind in (AlsProblem, CompletionProblem, GcpProblem)}


def fit(array: Converted, options: CpOptions) -> CPModel:
    """Fits a CP model. It is left to the caller to warn of degenerate components."""
    shape = shape_of(array.x)
    group = array.x.group if isinstance(array.x, SolverTensor) else ONE_PROCESS
    with group.together():
        labels = array.labels if options.labels is None else options.labels
        options.labels = check_labels(labels, shape)
        check_start_labels(options.init, options.labels or labels_of_table(array.x))
        objective = options.objective(len(shape))
        check_ties(objective, shape, options.labels or labels_of_table(array.x))
        check_penalties(objective, shape, options.labels, group.size)
    tensor, gaps, missing, weights = take_in(array, options, objective)
    # Only the first release's checkpoints have no settings, so these must never be empty.
    settings: dict[str, Any] = {"accelerate": options.accelerate}
    settings["searched"] = isinstance(options.init, str) and options.init == "auto"
    if options.holdout:
        settings["hashed_split"] = True
    if options.holdout and options.split_seed is not None:
        settings["split_seed"] = options.split_seed
    run: Run[CPModel] = Run(options, tensor.ownership, **settings)
    kind: type[CpProblem] = _PROBLEMS[objective.solver]
    if kind is AlsProblem and objective.is_weighted:
        kind = WeightedProblem
    if run.saved is not None:
        kind, objective = as_it_began(run.saved, kind, objective)
        if isinstance(tensor, ShardedTensor) and not run.saved.settings and kind is not AlsProblem:
            raise ValueError(
                f"{options.checkpoint} is of a method that resumes in one process only"
            )
    # Scaling the data only scales a least-squares model. Under another loss it may change more.
    data = take_data(tensor, options.rank, rescale=kind.name != "gcp")
    data = data._replace(gaps=gaps, missing=missing)
    data = data if weights is None else data.with_tensor(data.tensor, weights)
    data = with_offset(data, options.offset) if options.offset else data
    # If `take_data` made a rescaled copy, this frees the original.
    del tensor
    # A persistent region would leave the user's loss or penalty only one of torch's threads.
    if objective.has_user_code:
        data = data._replace(region=PersistentRegion())
    problem = kind(data, objective, options, run)
    model = run.solve(PilotedProblem(problem, run) if objective.needs_a_pilot else problem)
    warn_of_broken_constraints(model)
    model._watch = model._analysis.watch_fitted_slices(model, data)
    return model
