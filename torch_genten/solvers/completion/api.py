"""`cp_complete`: its arguments, and how they become a run."""

from collections.abc import Iterable

from ...objective import Objective
from ...results import CPModel
from ...results.labels import GivenLabels
from ...support import checks
from ...tensors.coo import Coo
from ...tensors.sparse import SparseTensor
from ..cp.observations import Observations
from ..data import AnyArray, observed_entries, take_array, take_data
from ..driver.checkpoints import first_release_identity
from ..driver.loop import Solver
from ..driver.options import Callback, CheckpointPath, Options
from ..driver.run import Run
from ..starts.initial import Init, Start, nonnegative_start
from .learned import LearnedCompletion
from .penalised import FirstReleaseCompletion, PenalisedCompletion


def cp_complete(
    x: AnyArray,
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: str = "error",
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float | None = None,
    nonnegative: bool = False,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits the stored entries of `x` by least squares, and takes the others as unknown.

    A stored zero is an observation. In a dense tensor, NaN or a mask marks a missing entry. A row
    with no observations becomes the mean of its factor's other rows. `fit` is over the stored
    entries.

    Args:
        l2: None learns from the data how far to shrink each mode's rows towards their mean. A
            number is the penalty of `cp_als`.
        nonnegative: keeps all factors non-negative.
        duplicates: how repeated coordinates merge: `"mean"`, `"max"` or `"sum"`. By default they
            are refused.

    The other arguments are those of `cp_als`.
    """
    array, labels = take_array(x, labels)
    options = Options.among(locals() | {"l2": 0.0 if l2 is None else l2})
    checks.check_flag("nonnegative", nonnegative)
    learned = l2 is None
    if learned and resume and checkpoint is not None:
        # The first release took 0 where `l2` was left out.
        learned = not first_release_identity(checkpoint)
    entries = observed_entries(array.x, duplicates, nan_is_missing=True)
    return run_completion(entries, options, learned=learned, nonnegative=nonnegative)


def run_completion(
    entries: Coo, options: Options, *, learned: bool = False, nonnegative: bool = False
) -> CPModel:
    """Completes sorted entries, with a prior that is `learned` or else with the options' `l2`."""
    if entries.nnz == 0:
        raise ValueError("x has no observed entries")
    data = take_data(SparseTensor.unpacked(entries), options.rank)
    order = len(entries.shape)
    objective = Objective.of(
        order,
        None if learned else options.l2,
        range(order) if nonnegative else (),
        unstored="missing",
        fixed_modes=options.fixed(order),
    )
    # A checkpoint without this setting is the first release's, and resumes by its method.
    run = Run(options, data, objective, {"methods": 2})
    observed = Observations.of(entries, data, run)

    def make_solver(start: Start) -> Solver:
        if nonnegative:
            start = nonnegative_start(start, run.fixed)
        if learned:
            return LearnedCompletion(observed, start, options.tol)
        if run.settings:
            return PenalisedCompletion(observed, start)
        return FirstReleaseCompletion(observed, start)

    return run.solve(make_solver)
