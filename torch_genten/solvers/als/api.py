"""`cp_als`: its arguments, and how they become a run."""

import functools
from collections.abc import Iterable

import torch

from ...objective import Objective
from ...results import CPModel
from ...results.labels import GivenLabels
from ...tensors.base import SolverTensor, StoredTensor
from ...tensors.incomplete import IncompleteTensor
from ..cp.held_out import choose_cells
from ..data import AnyArray, Data, solver_tensor, take_array, take_data
from ..driver.holdout import HeldOut
from ..driver.loop import Solver
from ..driver.options import Callback, CheckpointPath
from ..driver.run import Run
from ..starts.initial import Init, Start
from .accelerated import AcceleratedAls, float32_copy
from .missing import Coordinates, with_missing_cells
from .options import AlsOptions
from .replacement import replace_weakest
from .solver import Als


def cp_als(
    x: AnyArray,
    rank: int,
    *,
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Iterable[int] = False,
    accelerate: bool | None = None,
    refine: int = 0,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits M = Σ_r weights[r] · factors[0][:, r] ∘ factors[1][:, r] ∘ … to `x` by least squares.

    Cells that are not stored count as zeros. Columns come back with unit norm, the heaviest
    component first.

    Args:
        x: a dense, sparse or prepared tensor, `(indices, values, shape)`, or an array of NumPy,
            SciPy, pydata sparse, pyttb or xarray. Masked cells are `missing`. It is not changed.
            The work is in its dtype; integers become float64, and half precision float32.
        rank: the number of components.
        init: `"random"`, `"svd"`, a list of (length, rank) factors, or a model of any library.
        seed: for the start. None draws from torch's generator.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when a plain iteration would change the fit by less than this times its size.
            0 never stops early.
        l2: adds l2 · Σ ‖factors[m]‖² to the loss ‖X − M‖², with the weights spread evenly over
            the factors that are not fixed.
        nonnegative: True, or a list of the modes whose factors may have no negative entries.
        accelerate: whether to extrapolate each update, and to begin a large float64 run in
            float32. None does so from a generated start, and runs plain ALS from given factors.
        refine: the number of rounds, after the iterations, that try to replace the weakest
            components. Each adds a record to the history, and none makes the model worse.
        missing: (order, n) coordinates of cells whose values are unknown. Whatever `x` holds there
            is ignored, and the loss and the fit leave them out.
        holdout: the share of the entries to keep out of the fitting, with some zeros beside them.
            The run ends when their error stops falling, and returns the model at which it was
            least, with that error as `held_out`.
        fixed_modes: modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: called as `callback(record, model)` after each iteration. True stops the run.
        progress: whether to show a progress bar. None shows one on a terminal, for a long run.
        restarts: the number of starts, of which the best is kept. All but the first are random.
        labels: for each mode's name, the labels of its rows. They travel with the model.
        checkpoint: a file to which the run saves itself as it goes. It opens as a model.
        resume: continue from `checkpoint`, to the result of an unbroken run.
    """
    array, labels = take_array(x, labels)
    options, x = AlsOptions.among(locals()), array.with_zeros_unstored()
    if missing is not None or array.masked is not None:
        return run_als(with_missing_cells(x, missing, array.masked, options.rank), options)
    return run_als(solver_tensor(x, options.rank), options)


def run_als(tensor: SolverTensor, options: AlsOptions) -> CPModel:
    """Runs ALS on a tensor that has been laid out."""
    return solve_als(take_data(tensor, options.rank), options)


def solve_als(data: Data, options: AlsOptions) -> CPModel:
    """Runs ALS on a tensor that has also been measured."""
    if (options.refine or options.holdout) and not isinstance(data.tensor, StoredTensor):
        raise ValueError("refine and holdout look entries up, so x must have them all in memory")
    order = len(data.tensor.shape)
    nonnegative = options.nonnegative_modes(order)
    with data.tensor.group.together():
        objective = Objective.of(order, options.l2, nonnegative, fixed_modes=options.fixed(order))
    run = Run(options, data, objective, {"accelerate": options.accelerate})
    if options.holdout:
        held = choose_cells(data.tensor, options.holdout, run.split_seed)
        data = data.with_tensor(IncompleteTensor.of(data.tensor, held.indices, options.rank))
        run.hold_out(HeldOut(held, data.exponent, data.squared_norm), data.tensor)
    # A checkpoint that lacks this setting is one of plain ALS.
    accelerate = run.settings.get("accelerate", False)
    # A fixed factor would come back from float32 with its digits lost.
    rough = functools.cache(lambda: None if run.fixed else float32_copy(data, options.rank))

    def make_solver(start: Start, accelerated: bool | None = accelerate) -> Solver:
        if start.weights is None if accelerated is None else accelerated:
            return AcceleratedAls(data, start, objective, options.tol, rough())
        return Als(data, start, objective)

    def propose(model: CPModel, generator: torch.Generator) -> Solver | None:
        accelerated = accelerate is not False
        searched = (accelerated and rough()) or data.tensor
        assert isinstance(searched, StoredTensor)
        start = replace_weakest(searched, data.exponent, nonnegative, model, generator)
        return None if start is None else make_solver(start, accelerated)

    return run.solve(make_solver, propose, options.refine)
