"""`cp_als`, `cp_complete` and `gcp`: three ways to state the objective of a CP model."""

from ..objective.losses import LossFunction
from ..results import CPModel
from ..results.labels import GivenLabels
from .als.missing import Coordinates
from .cp.degeneracy import warn_if_degenerate
from .data import AnyArray, take_array
from .entry_weights import Weights
from .fitting import fit
from .options import Callback, CheckpointPath, CpOptions, Modes
from .penalised.request import Penalties
from .starts.initial import Init


def cp_als(
    x: AnyArray,
    rank: int,
    *,
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Modes = False,
    penalties: Penalties | None = None,
    tied: Modes | None = None,
    entry_weights: Weights | None = None,
    unstored_weight: float = 1.0,
    accelerate: bool | None = None,
    refine: int = 0,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits M = Σ_r weights[r] · factors[0][:, r] ∘ factors[1][:, r] ∘ … to `x` by least squares.

    Cells that are not stored count as zeros. A mode may be given by its number, or by its name
    among the labels.

    Args:
        x: a dense, sparse or prepared tensor, `(indices, values, shape)`, or an array of NumPy,
            SciPy, pydata sparse, pyttb or xarray. Masked cells are `missing`. It is not changed.
            The work is in its dtype; integers become float64, and half precision float32.
        rank: the number of components.
        init: `"auto"` searches for a good start. It may also be `"random"`, `"svd"`, a list of
            (length, rank) factors, or a model of any library.
        seed: for the start. None draws from torch's generator.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when a plain iteration would change the fit by less than this times its size.
            After a search, the size is that of 1 − fit if that is less. 0 never stops early.
        l2: adds l2 · Σ ‖factors[m]‖² to the loss ‖X − M‖², with the weights spread evenly over
            the factors that are not fixed.
        nonnegative: True, or a list of the modes whose factors may have no negative entries.
        penalties: for some modes, one of `genten.penalties` or a list of them. Each sees that
            mode's factor times the weights, and its value is added to the loss.
        tied: modes that get one factor, such as `(0, 2)` for the two ends of a graph's edges. If an
            even number of modes are all that there are, a weight may be negative.
        entry_weights: multiply the loss of each stored entry, in the order in which `x` has them.
            For a dense `x` they have its shape. A weight of 0 makes its cell unknown.
        unstored_weight: multiplies the loss of each cell that is not stored, or of each zero of a
            dense `x`. One below 1 suits implicit feedback, where a zero may only mean "not yet".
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
        callback: called as `callback(record, model)` after each iteration. Any true value that it
            returns stops the run. None, False and 0 let it go on.
        progress: whether to show a progress bar. None shows one for a long run, on a terminal or
            in a notebook.
        restarts: the number of starts, of which the best is kept. All but the first are random.
        labels: for each mode's name, the labels of its rows. They travel with the model.
        checkpoint: a file to which the run saves itself as it goes. It opens as a model.
        resume: continue from `checkpoint`, to the result of an unbroken run.

    Returns:
        The model. Its columns have unit norm, and the heaviest component comes first.

    Example:
        >>> x = torch.outer(torch.tensor([3.0, 4.0]), torch.ones(4)).to_sparse()
        >>> round(genten.cp_als(x, 1, seed=0).weights.item(), 3)
        10.0
    """
    options = CpOptions(
        rank=rank, init=init, seed=seed, max_iter=max_iter, tol=tol, l2=l2, nonnegative=nonnegative,
        accelerate=accelerate, refine=refine, missing=missing, holdout=holdout,
        fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties, tied=tied, entry_weights=entry_weights,
        unstored_weight=unstored_weight,
    )  # fmt: skip
    return warn_if_degenerate(fit(take_array(x), options))


def cp_complete(
    x: AnyArray,
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: str = "error",
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float | None = None,
    nonnegative: bool | Modes = False,
    penalties: Penalties | None = None,
    tied: Modes | None = None,
    entry_weights: Weights | None = None,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits the stored entries of `x` by least squares, and takes the others as unknown.

    A stored zero is an observation. In a dense tensor, NaN or a mask marks a missing entry. A row
    with no observations becomes the mean of its factor's other rows, with a warning, unless
    `Smooth` fills it in.

    Args:
        x, rank, holdout, init, seed, max_iter, tol: as in `cp_als`.
        l2: None learns from the data how far to shrink each mode's rows towards their mean. A
            number is the penalty of `cp_als`.
        duplicates: how repeated coordinates merge: `"mean"`, `"max"` or `"sum"`. By default they
            are refused.
        nonnegative, penalties, tied, entry_weights, fixed_modes: as in `cp_als`.
        callback, progress, restarts, labels, checkpoint, resume: as in `cp_als`.

    Returns:
        The model. Its `fit` is over the stored entries.

    Example:
        >>> x = torch.tensor([[1.0, 2.0], [3.0, float("nan")]])
        >>> round(genten.cp_complete(x, 1, l2=0, seed=0).predict([[1], [1]]).item(), 1)
        6.0
    """
    options = CpOptions(
        rank=rank, unstored="missing", holdout=holdout, duplicates=duplicates, init=init, seed=seed,
        max_iter=max_iter, tol=tol, l2=l2, nonnegative=nonnegative, fixed_modes=fixed_modes,
        callback=callback, progress=progress, restarts=restarts, labels=labels,
        checkpoint=checkpoint, resume=resume,
        penalties=penalties, tied=tied, entry_weights=entry_weights,
    )  # fmt: skip
    return warn_if_degenerate(fit(take_array(x), options))


def gcp(
    x: AnyArray,
    rank: int,
    *,
    loss: str | LossFunction = "poisson",
    unstored: str = "zero",
    nonnegative: bool | Modes = False,
    penalties: Penalties | None = None,
    entry_weights: Weights | None = None,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    duplicates: str | None = None,
    init: Init = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-5,
    l2: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> CPModel:
    """Fits a CP model M to `x` by minimising the sum of loss(x, m) over the cells.

    Args:
        x, rank: as in `cp_als`.
        loss: `"poisson"`, `"bernoulli"` (m is the odds), `"bernoulli-logit"`, `"gaussian"`,
            `"gamma"`, `"rayleigh"`, or a function of two float64 vectors, the data and the model's
            values, that returns each entry's loss and that autograd can differentiate.
            `"gaussian"` is the same run as `cp_als`, or as `cp_complete` if cells are missing.
        unstored: `"zero"`, or `"missing"` to count the stored entries alone. In a dense tensor,
            NaN is then missing. An array with a mask implies that.
        nonnegative: as in `cp_als`. A loss that needs a non-negative model has it in every mode.
        penalties: as in `cp_als`. Only least squares takes `Unimodal`, or one of your own.
        entry_weights, missing: as in `cp_als`.
        holdout: as in `cp_als`, but `held_out` is the mean loss unless that is least squares.
        duplicates: how repeated coordinates merge. By default they add up, or, with
            `unstored="missing"`, are refused.
        init, seed, max_iter, tol, l2, fixed_modes, callback, progress, restarts: as in `cp_als`.
        labels, checkpoint, resume: as in `cp_als`.

    Returns:
        The model. Its `fit` is None unless the loss is least squares.

    Example:
        >>> counts = torch.tensor([[1, 2], [2, 4]])
        >>> round(genten.gcp(counts, 1, loss="poisson", seed=0).predict([[1], [1]]).item(), 3)
        4.0
    """
    options = CpOptions(
        rank=rank, loss=loss, unstored=unstored, nonnegative=nonnegative, holdout=holdout,
        duplicates=duplicates, init=init, seed=seed, max_iter=max_iter, tol=tol, l2=l2,
        fixed_modes=fixed_modes, callback=callback, progress=progress, restarts=restarts,
        labels=labels, checkpoint=checkpoint, resume=resume,
        penalties=penalties, entry_weights=entry_weights, missing=missing,
    )  # fmt: skip
    array = take_array(x)
    if array.has_unknown_cells:
        options.unstored = "missing"
    return warn_if_degenerate(fit(array, options))
