"""`gcp`: CP with a loss of the user's choice, by the method that suits it."""

import math
from collections.abc import Iterable

from ...kernels.threads import PersistentRegion
from ...objective import Objective
from ...objective.losses import Loss, LossFunction, check_domain, find_loss
from ...results import CPModel
from ...results.labels import GivenLabels
from ...support import checks
from ...tensors.sparse import SparseTensor
from ..als.api import run_als
from ..als.options import AlsOptions
from ..completion.api import run_completion
from ..cp.observations import Observations
from ..data import AnyArray, observed_entries, solver_tensor, take_array, take_data
from ..driver.loop import Solver
from ..driver.options import Callback, CheckpointPath, Options
from ..driver.run import Run
from ..starts.initial import Init, Start, nonnegative_start
from .descent import Descent
from .poisson import Poisson
from .quasi_newton import QuasiNewton, exact_sample

_POISSON_ITERATIONS = 30


def gcp(
    x: AnyArray,
    rank: int,
    *,
    loss: str | LossFunction = "poisson",
    unstored: str = "zero",
    nonnegative: bool = False,
    holdout: float = 0.0,
    duplicates: str | None = None,
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-5,
    l2: float = 0.0,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits a CP model M to `x` by minimising the sum of loss(x, m) over the cells.

    Args:
        loss: `"poisson"`, `"bernoulli"` (m is the odds), `"bernoulli-logit"`, `"gaussian"`,
            `"gamma"`, `"rayleigh"`, or a function of two float64 vectors, the data and the model's
            values, that returns each entry's loss and that autograd can differentiate.
        unstored: `"zero"`, or `"missing"` to count the stored entries alone. In a dense tensor,
            NaN is then missing. An array with a mask implies that.
        nonnegative: keeps the factors non-negative. Losses that need that have it anyway.
        holdout: as in `cp_als`, but `held_out` is the mean loss unless that is least squares.
        duplicates: how repeated coordinates merge. By default they add up, or, with
            `unstored="missing"`, are refused.

    The other arguments are those of `cp_als`. `fit` is None unless the method is least squares.
    """
    array, labels = take_array(x, labels)
    options, x = Options.among(locals()), array.x
    checks.check_choice("unstored", unstored, ("zero", "missing"))
    unstored = "missing" if array.has_unknown_cells else unstored
    checks.check_flag("nonnegative", nonnegative)
    chosen, missing = find_loss(loss), unstored == "missing"
    nonnegative = nonnegative or chosen.nonnegative
    duplicates = duplicates or ("error" if missing else "sum")
    if chosen.name == "gaussian" and not missing:
        if duplicates != "sum" and not checks.is_dense(x):
            x = observed_entries(x, duplicates, nan_is_missing=False)
        least_squares = AlsOptions(**vars(options), nonnegative=nonnegative)
        return run_als(solver_tensor(x, options.rank), least_squares)
    entries = observed_entries(x, duplicates, nan_is_missing=missing)
    if chosen.name == "gaussian" and not nonnegative:
        return run_completion(entries, options)
    if missing and entries.nnz == 0:
        raise ValueError("x has no observed entries")

    data = take_data(SparseTensor.unpacked(entries), options.rank, rescale=False)
    if chosen.is_custom:  # within a region, the user's function would be on one thread
        data = data._replace(region=PersistentRegion())
    implicit_zeros = not missing and entries.nnz < math.prod(entries.shape)
    check_domain(chosen, entries, implicit_zeros)
    order = len(entries.shape)
    objective = Objective.of(
        order,
        options.l2,
        range(order) if nonnegative else (),
        loss=chosen,
        unstored=unstored,
        fixed_modes=options.fixed(order),
    )
    # A checkpoint without this setting is the first release's, and resumes by its methods.
    run = Run(options, data, objective, {"methods": 2})
    first_release, poisson = not run.settings, chosen.name == "poisson"
    observed = Observations.of(
        entries, data, run,
        unstored_are_zeros=not missing, drop_zero_slices=poisson, loss=chosen.value,
    )  # fmt: skip

    exact = None if poisson or first_release else exact_sample(observed)

    def make_solver(start: Start) -> Solver:
        if nonnegative:
            start = nonnegative_start(start, run.fixed)
        if poisson:
            return Poisson(observed, start, options.tol, first_release)
        if start.weights is None and not run.fixed:
            start = _suited_start(start, observed, chosen, first_release)
        if exact is not None:
            return QuasiNewton(observed, start, exact)
        return Descent(observed, start, options.tol, run.seed, first_release)

    return run.solve(make_solver)


def _suited_start(start: Start, data: Observations, loss: Loss, first_release: bool) -> Start:
    """Improves a generated start where gradients would be slow to."""
    mostly_zeros = data.implicit_zeros and data.coo.mostly_zeros
    if loss.name == "bernoulli" and mostly_zeros:
        # Small odds have nearly the Poisson loss, which needs no sampling.
        poisson = Poisson(data, start, 0.0, first_release)
        poisson.ridge.l2 = 0.0
        for iteration in range(1, _POISSON_ITERATIONS + 1):
            poisson.step(iteration)
        return Start(None, poisson.factors)
    if loss.name == "bernoulli-logit" and not data.nonnegative:
        for factor in start.factors:
            factor.sub_(factor.mean())  # the data have one sign, but the model needs both
            if mostly_zeros:  # one component must give every cell the same low odds
                factor[:, 0] = 1
    return start
