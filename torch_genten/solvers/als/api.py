"""`cp_als`: its arguments, and how they become a run."""

from collections.abc import Iterable

from ...results import CPModel
from ...results.labels import GivenLabels
from ...tensors.base import SolverTensor
from ..run.data import Input, solver_tensor, take_data
from ..run.loop import Run
from ..run.options import Callback, CheckpointPath, Options, check_modes
from ..run.starts import Init
from .solver import Als


def cp_als(
    x: Input,
    rank: int,
    *,
    init: Init = "random",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Iterable[int] = False,
    fixed_modes: Iterable[int] = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits M = Σ_r weights[r] · factors[0][:, r] ∘ factors[1][:, r] ∘ … to `x` by least squares.

    Coo that are not stored count as zeros. Columns come back with unit norm, the heaviest
    component first.

    Args:
        x: a sparse COO, dense or prepared tensor, or `(indices, values, shape)`. It is not
            changed. The work is in its dtype; integers become float64, and half precision
            float32.
        rank: the number of components.
        init: `"random"`, `"svd"`, a list of (length, rank) factors, or `(weights, factors)`.
        seed: for the start. None draws from torch's generator.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when the fit changes by less than this times its size. 0 never stops early.
        l2: adds l2 · Σ ‖factors[m]‖² to the loss ‖X − M‖², with the weights spread evenly over
            the factors that are not fixed.
        nonnegative: True, or a list of the modes whose factors may have no negative entries.
        fixed_modes: modes whose factors come back as `init` gave them. The components then keep
            their order.
        callback: called as `callback(record, model)` after each iteration. True stops the run.
        progress: whether to show a progress bar. None shows one on a terminal, for a long run.
        restarts: the number of starts, of which the best is kept. All but the first are random.
        labels: for each mode's name, the labels of its rows. They travel with the model.
        checkpoint: a file to which the run saves itself as it goes. It opens as a model.
        resume: continue from `checkpoint`, to the result of an unbroken run.
    """
    options = Options.among(locals())
    return run_als(solver_tensor(x, options.rank), options, nonnegative)


def run_als(tensor: SolverTensor, options: Options, nonnegative: bool | Iterable[int]) -> CPModel:
    """Runs ALS on a tensor that has been laid out."""
    order = len(tensor.shape)
    modes = range(order * nonnegative) if isinstance(nonnegative, bool) else nonnegative
    constrained = check_modes("nonnegative", modes, order)
    data = take_data(tensor, options.rank)
    run = Run(options, data, {"solver": "cp_als", "nonnegative": constrained})
    return run.solve(lambda start: Als(data, start, options.l2, run.fixed, constrained))
