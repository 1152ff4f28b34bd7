"""`cp_als`, `cp_complete` and `gcp`: three ways to state the objective of a CP model."""

from collections.abc import Callable
from typing import Literal

from ..objective.losses import LossFunction
from ..results import CPModel, Record
from ..results.labels import GivenLabels
from ..support.interfaces import Coordinates, Duplicates, Path, TensorLike
from .cp.degeneracy import warn_if_degenerate
from .data import take_array
from .entry_weights import Weights
from .fitting import fit
from .options import CpOptions, LossName, Modes
from .penalised.request import PenaltiesByMode
from .starts.initial import CpInit


def cp_als(
    x: TensorLike,
    rank: int,
    *,
    init: CpInit = "auto",
    seed: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    l2: float = 0.0,
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
    tied: Modes | None = None,
    entry_weights: Weights | None = None,
    unstored_weight: float = 1.0,
    accelerate: bool | None = None,
    refine: int = 0,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callable[[Record, CPModel], object] | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> CPModel:
    """Fits a CP model by alternating least squares (ALS). Cells that are not stored are zeros.

    The model M is a sum of `rank` components, and the fit minimises ‖X − M‖², where

    ```text
    M[i, j, …] = Σ over r of weights[r] · factors[0][i, r] · factors[1][j, r] · …
    ```

    If the cells that are not stored are unknown, use `cp_complete`. For counts, use `gcp`. Wherever
    a mode is asked for, give its number or its name among the `labels`.

    Args:
        x: The tensor. It may be a torch tensor (dense, COO, CSR, CSC, BSR or BSC), a prepared
            tensor, a tuple `(indices, values, shape)` with indices of shape (order, nnz), or an
            array of NumPy, SciPy, pydata sparse, pyttb or xarray. The masked cells of a NumPy array
            are unknown. It is never changed, and a sparse one is never made dense. The work is done
            on its device and in its dtype, except that integers and booleans become float64, and
            half precision becomes float32.
        rank: The number of components.
        init: Where to start. `"auto"` searches for a good start, before the first iteration and
            outside the limit of `max_iter`. `"random"` draws uniform factors, centred on 0 if `x`
            has a negative value. `"svd"` takes the leading singular vectors of each mode's
            unfolding, with a trace of noise. You may also give a list with one (length, rank)
            matrix for each mode, or a CP model: a `CPModel`, TensorLy's `CPTensor`, pyttb's
            `ktensor`, or a pair `(weights, factors)`. A non-negative mode starts from the absolute
            values of its factor.
        seed: The seed for the start and for every other random choice. None draws one from torch's
            generator, or takes the checkpoint's when the run resumes. On a CPU, the same seed and
            number of threads give the same bits. A GPU also needs
            `torch.use_deterministic_algorithms(True)`.
        max_iter: The largest number of iterations for each start. An iteration updates the factors
            of modes 0, 1, … in turn.
        tol: The run stops when a plain ALS iteration would change the model's `fit` by less than
            `tol` times the fit. With `init="auto"`, the change is compared with `tol` times 1 − fit
            if that is smaller. 0 runs all `max_iter` iterations.
        l2: The strength of a ridge penalty, which adds `l2 · Σ ‖factors[m]‖²` to the loss, with the
            weights spread evenly over the factors that are not fixed.
        nonnegative: True keeps every factor free of negative entries. A list of modes does so for
            those modes alone.
        penalties: A dict from a mode to one of `genten.penalties`, or to a list of them, such as
            `{0: L1(0.1)}`. Each penalty is evaluated on that mode's factor times the weights, and
            is added to the loss.
        tied: Two or more modes that share one factor, such as `(0, 2)` for the two ends of a
            graph's edges. They need the same length and the same labels. If every mode is tied and
            their number is even, a weight may be negative, as an eigenvalue may.
        entry_weights: A finite weight of at least 0 for each stored entry, which multiplies that
            entry's loss. For a sparse `x`, give one number for each entry in the order in which `x`
            holds them, or a sparse tensor with the same coordinates. For a dense `x`, give an array
            of its shape, in which any length may be 1. A weight of 0 makes its cell unknown. None
            gives every entry a weight of 1.
        unstored_weight: A weight above 0 that multiplies the loss of each cell that is not stored,
            or of each zero of a dense `x`. A weight below 1 suits implicit feedback, where a zero
            may only mean "not yet".
        accelerate: Whether to speed ALS up: by extrapolating each update, by beginning a large
            float64 run in float32, and by iterating on the most important nonzeros of a large
            sparse tensor. None accelerates unless `init` is factors or a model. False runs plain
            ALS in the dtype of `x`, step for step as pyttb does. It has no effect on a fit with
            `entry_weights` or `unstored_weight`.
        refine: The number of rounds, after the iterations, that try to replace the weakest
            components by better ones. Each takes about as long as the first fit, adds one record to
            the history, and never makes the model worse. It cannot be combined with `fixed_modes`,
            `tied`, `entry_weights` or `unstored_weight`.
        missing: The coordinates of cells whose values are unknown, of shape (order, n). Whatever
            `x` holds there is ignored, NaN included, and the loss leaves those cells out.
        holdout: The share of the stored entries to keep out of the fitting, together with some of
            the zeros. The run returns the model at which their error was least, and ends after at
            most ten iterations without a lower one. The model's `held_out` is that root mean square
            error. 0 keeps nothing out.
        fixed_modes: The modes whose factors are not fitted, and come back as `init` gave them.
            `init` must then be factors or a model. The components keep their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            that iteration's `Record` and a copy of the model. If it returns a true value, the run
            stops. That includes any number other than 0, and may include what a progress bar's
            `update` returns. None, False and 0 let the run go on.
        progress: Whether to show a progress bar. None shows one on a terminal or in a notebook,
            once the run has taken a second.
        restarts: The number of starts, of which the best model is kept. The first follows `init`,
            and the others are random.
        labels: A dict from each mode's name to the labels of its rows, as `from_table` returns it,
            or a list with the labels of each mode. The model keeps them. None takes the dimensions
            and coordinates of an xarray, and otherwise leaves the model without labels.
        checkpoint: A file to which the run saves itself: after the first iteration, at the end, and
            in between as often as a tenth of its time allows. `load` opens the file as the best
            model so far. Unless `resume` is set, a file that is already there is renamed, with a
            warning. None saves nothing.
        resume: Whether to continue from `checkpoint`, to the result that an unbroken run would have
            had. `max_iter` includes the iterations already done, and may be raised. If the file
            does not exist yet, the run starts afresh with a warning.

    Returns:
        The fitted model, which unpacks as `weights, factors`. Its factors have columns of unit
            length, except in fixed modes and under `Simplex`. The heaviest component comes first,
            unless modes are fixed.

    Raises:
        TypeError: `x` is not a tensor of real numbers, or an option has the wrong type.
        ValueError: A known cell of `x` holds NaN or infinity; an option is out of range, does not
            match the shape of `x`, or conflicts with another; or the checkpoint belongs to another
            run.
        IndexError: A coordinate lies outside the shape, or a mode's number is out of range.
        MemoryError: The factors cannot fit in memory.
        OverflowError: The model's weights exceed the range of the dtype.
        OSError: The checkpoint's folder is missing or cannot be written to.
        Interrupted: Ctrl-C was pressed. The exception's `model` is the best model so far.

    Warns:
        DoubtfulModel: Some components cancel each other, repeat each other, or have collapsed to
            zero.

    Example:
        >>> x = torch.outer(torch.tensor([3.0, 4.0]), torch.ones(4)).to_sparse()
        >>> model = genten.cp_als(x, 1, seed=0)
        >>> round(model.fit, 2), round(model.weights.item(), 3)
        (1.0, 10.0)
        >>> model.factors[0].flatten()
        tensor([0.6000, 0.8000])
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
    x: TensorLike,
    rank: int,
    *,
    holdout: float = 0.0,
    duplicates: Duplicates = "error",
    init: CpInit = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-6,
    l2: float | None = None,
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
    tied: Modes | None = None,
    entry_weights: Weights | None = None,
    fixed_modes: Modes = (),
    callback: Callable[[Record, CPModel], object] | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> CPModel:
    """Fits a CP model to the stored entries by least squares. All other cells are unknown.

    Use it for ratings or readings, and predict the unknown cells with the model's `predict`. A
    stored zero is an observation. If a slice has no observation, its row becomes the mean of that
    factor's other rows, with a warning, unless the penalty `Smooth` fills it in. Do not centre the
    data: one component takes their level.

    Wherever a mode is asked for, give its number or its name among the `labels`.

    Args:
        x: The tensor. It may be a torch tensor (dense, COO, CSR, CSC, BSR or BSC), a prepared
            tensor, a tuple `(indices, values, shape)` with indices of shape (order, nnz), or an
            array of NumPy, SciPy, pydata sparse, pyttb or xarray. In a dense tensor, NaN or a mask
            marks an unknown cell. It is never changed, and a sparse one is never made dense. The
            work is done on its device and in its dtype, except that integers and booleans become
            float64, and half precision becomes float32.
        rank: The number of components.
        holdout: The share of the stored entries to keep out of the fitting. The run returns the
            model at which their error was least, and ends after at most ten iterations without a
            lower one. The model's `held_out` is that root mean square error. 0 keeps nothing out.
        duplicates: How entries with the same coordinates are merged: by their `"sum"`, `"mean"` or
            `"max"`. `"error"` refuses them. `load` and `from_table` add up repeats unless told
            otherwise, so give them the rule too.
        init: Where to start. `"auto"` and `"random"` both draw random factors, and `"svd"` takes
            the leading singular vectors of each mode's unfolding. From any of these, the first
            iteration searches: it fits extra components, and prunes them to `rank`. You may also
            give a list with one (length, rank) matrix for each mode, or a CP model: a `CPModel`,
            TensorLy's `CPTensor`, pyttb's `ktensor`, or a pair `(weights, factors)`. A non-negative
            mode starts from the absolute values of its factor.
        seed: The seed for the start and for every other random choice. None draws one from torch's
            generator, or takes the checkpoint's when the run resumes. On a CPU, the same seed and
            number of threads give the same bits. A GPU also needs
            `torch.use_deterministic_algorithms(True)`.
        max_iter: The largest number of iterations for each start. An iteration updates the factors
            of modes 0, 1, … in turn.
        tol: The run stops when an iteration improves the model by less than this relative amount. 0
            runs all `max_iter` iterations.
        l2: None learns from the data how far to shrink each mode's rows towards their mean. The
            history's `loss` is then the variational free energy: lower is better, and it can be
            negative. A number, 0 included, is instead the strength of a ridge penalty, which adds
            `l2 · Σ ‖factors[m]‖²` to the loss, with the weights spread evenly over the factors that
            are not fixed. Give 0 for a handful of entries, which cannot be told from noise.
        nonnegative: True keeps every factor free of negative entries. A list of modes does so for
            those modes alone.
        penalties: A dict from a mode to one of `genten.penalties`, or to a list of them, such as
            `{0: L1(0.1)}`. Each penalty is evaluated on that mode's factor times the weights, and
            is added to the loss.
        tied: Two or more modes that share one factor, such as `(0, 2)` for the two ends of a
            graph's edges. They need the same length and the same labels. If every mode is tied and
            their number is even, a weight may be negative, as an eigenvalue may.
        entry_weights: A finite weight of at least 0 for each stored entry, which multiplies that
            entry's loss. For a sparse `x`, give one number for each entry in the order in which `x`
            holds them, or a sparse tensor with the same coordinates. For a dense `x`, give an array
            of its shape, in which any length may be 1. A weight of 0 makes its cell unknown. None
            gives every entry a weight of 1.
        fixed_modes: The modes whose factors are not fitted, and come back as `init` gave them.
            `init` must then be factors or a model. The components keep their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            that iteration's `Record` and a copy of the model. If it returns a true value, the run
            stops. That includes any number other than 0, and may include what a progress bar's
            `update` returns. None, False and 0 let the run go on.
        progress: Whether to show a progress bar. None shows one on a terminal or in a notebook,
            once the run has taken a second.
        restarts: The number of starts, of which the best model is kept. The first follows `init`,
            and the others are random.
        labels: A dict from each mode's name to the labels of its rows, as `from_table` returns it,
            or a list with the labels of each mode. The model keeps them. None takes the dimensions
            and coordinates of an xarray, and otherwise leaves the model without labels.
        checkpoint: A file to which the run saves itself: after the first iteration, at the end, and
            in between as often as a tenth of its time allows. `load` opens the file as the best
            model so far. Unless `resume` is set, a file that is already there is renamed, with a
            warning. None saves nothing.
        resume: Whether to continue from `checkpoint`, to the result that an unbroken run would have
            had. `max_iter` includes the iterations already done, and may be raised. If the file
            does not exist yet, the run starts afresh with a warning.

    Returns:
        The fitted model, whose `fit` covers the stored entries alone. Its factors have columns of
            unit length, except in fixed modes and under `Simplex`. The heaviest component comes
            first, unless modes are fixed.

    Raises:
        TypeError: `x` is not a tensor of real numbers, or an option has the wrong type.
        ValueError: `x` has no observed entry, an observed value that is not finite, or repeated
            coordinates that `duplicates` refuses; an option is out of range, does not match the
            shape of `x`, or conflicts with another; or the checkpoint belongs to another run.
        IndexError: A coordinate lies outside the shape, or a mode's number is out of range.
        MemoryError: The factors cannot fit in memory.
        OverflowError: The model's weights exceed the range of the dtype.
        OSError: The checkpoint's folder is missing or cannot be written to.
        Interrupted: Ctrl-C was pressed. The exception's `model` is the best model so far.

    Warns:
        DoubtfulModel: Some components cancel each other, repeat each other, or have collapsed to
            zero.

    Example:
        >>> x = torch.tensor([[1.0, 2.0], [3.0, float("nan")]])
        >>> model = genten.cp_complete(x, 1, l2=0, seed=0)
        >>> round(model.predict([[1], [1]]).item(), 1)  # the unknown cell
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
    x: TensorLike,
    rank: int,
    *,
    loss: LossName | LossFunction = "poisson",
    unstored: Literal["zero", "missing"] = "zero",
    nonnegative: bool | Modes = False,
    penalties: PenaltiesByMode | None = None,
    entry_weights: Weights | None = None,
    missing: Coordinates | None = None,
    holdout: float = 0.0,
    duplicates: Duplicates | None = None,
    init: CpInit = "auto",
    seed: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-5,
    l2: float = 0.0,
    fixed_modes: Modes = (),
    callback: Callable[[Record, CPModel], object] | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> CPModel:
    """Fits a generalized CP model, whose loss suits counts, yes/no cells or positive amounts.

    It minimises the sum over the cells of a loss of the datum x and the model's value m. The losses
    are those of Hong, Kolda and Duersch (2020):

    | `loss` | Formula | x must be | m is |
    | --- | --- | --- | --- |
    | `"poisson"` | m − x log m | at least 0 | the expected count |
    | `"bernoulli"` | log(1 + m) − x log m | 0 or 1 | the odds of a 1 |
    | `"bernoulli-logit"` | log(1 + eᵐ) − x m | 0 or 1 | the logarithm of the odds |
    | `"gaussian"` | (x − m)² | finite | the mean |
    | `"gamma"` | x / m + log m | positive, so no unstored zeros | the mean |
    | `"rayleigh"` | 2 log m + π (x / m)² / 4 | positive, so no unstored zeros | the mean |

    A loss that takes log m keeps every factor non-negative, and adds up to 1e-10 to m. Wherever a
    mode is asked for, give its number or its name among the `labels`.

    Args:
        x: The tensor. It may be a torch tensor (dense, COO, CSR, CSC, BSR or BSC), a prepared
            tensor, a tuple `(indices, values, shape)` with indices of shape (order, nnz), or an
            array of NumPy, SciPy, pydata sparse, pyttb or xarray. It is never changed, and a sparse
            one is never made dense. The work is done on its device and in its dtype, except that
            integers and booleans become float64, and half precision becomes float32.
        rank: The number of components.
        loss: A name from the table above, or a function. The function takes two float64 vectors,
            the data and the model's values, and returns each entry's loss in a way that autograd
            can differentiate. `"gaussian"` makes the same run as `cp_als`, or with
            `unstored="missing"` as `cp_complete` at the given `l2`.
        unstored: What the cells that are not stored mean. `"zero"` counts them as zeros.
            `"missing"` leaves them out of the loss, and NaN in a dense tensor then marks an unknown
            cell too. An array with a mask, or with a fill value of NaN, implies `"missing"`.
        nonnegative: True keeps every factor free of negative entries. A list of modes does so for
            those modes alone. A loss that takes log m has this in every mode anyway.
        penalties: A dict from a mode to one of `genten.penalties`, or to a list of them, such as
            `{0: L1(0.1)}`. Each penalty is evaluated on that mode's factor times the weights, and
            is added to the loss. Every loss takes `L1`, `Smooth` and `Simplex`. Only `"gaussian"`
            takes `Unimodal`, or a penalty of your own.
        entry_weights: A finite weight of at least 0 for each stored entry, which multiplies that
            entry's loss. For a sparse `x`, give one number for each entry in the order in which `x`
            holds them, or a sparse tensor with the same coordinates. For a dense `x`, give an array
            of its shape, in which any length may be 1. A weight of 0 makes its cell unknown. None
            gives every entry a weight of 1.
        missing: The coordinates of cells whose values are unknown, of shape (order, n). Whatever
            `x` holds there is ignored, NaN included, and the loss leaves those cells out.
        holdout: The share of the stored entries to keep out of the fitting, together with some
            zeros if the unstored cells are zeros. The run returns the model at which their error
            was least, and ends after at most ten iterations without a lower one. The model's
            `held_out` is their mean loss, or under `"gaussian"` their root mean square error. 0
            keeps nothing out.
        duplicates: How entries with the same coordinates are merged: by their `"sum"`, `"mean"` or
            `"max"`. `"error"` refuses them. None means `"sum"`, or with `unstored="missing"` it
            means `"error"`.
        init: Where to start. `"auto"` searches for a good start under `"poisson"`, `"bernoulli"`
            and `"gaussian"`, and is `"random"` under any other loss. `"random"` draws uniform
            factors, centred on 0 if `x` has a negative value. `"svd"` takes the leading singular
            vectors of each mode's unfolding, with a trace of noise. You may also give a list with
            one (length, rank) matrix for each mode, or a CP model: a `CPModel`, TensorLy's
            `CPTensor`, pyttb's `ktensor`, or a pair `(weights, factors)`. A non-negative mode
            starts from the absolute values of its factor.
        seed: The seed for the start and for every other random choice. None draws one from torch's
            generator, or takes the checkpoint's when the run resumes. On a CPU, the same seed and
            number of threads give the same bits. A GPU also needs
            `torch.use_deterministic_algorithms(True)`.
        max_iter: The largest number of iterations for each start. Under `"poisson"` and
            `"gaussian"`, an iteration updates each mode once. Under any other loss it is 25 steps
            of L-BFGS, or on a large tensor 50 steps of Adam on sampled cells.
        tol: The relative gain in the loss below which the run stops. Under `"gaussian"` the gain is
            that of the fit. A run on sampled cells cuts its step size instead, and stops at the
            seventh cut.
        l2: The strength of a ridge penalty, which adds `l2 · Σ ‖factors[m]‖²` to the loss, with the
            weights spread evenly over the factors that are not fixed.
        fixed_modes: The modes whose factors are not fitted, and come back as `init` gave them.
            `init` must then be factors or a model. The components keep their order.
        callback: A function that is called as `callback(record, model)` after each iteration, with
            that iteration's `Record` and a copy of the model. If it returns a true value, the run
            stops. That includes any number other than 0, and may include what a progress bar's
            `update` returns. None, False and 0 let the run go on.
        progress: Whether to show a progress bar. None shows one on a terminal or in a notebook,
            once the run has taken a second.
        restarts: The number of starts, of which the best model is kept. The first follows `init`,
            and the others are random.
        labels: A dict from each mode's name to the labels of its rows, as `from_table` returns it,
            or a list with the labels of each mode. The model keeps them. None takes the dimensions
            and coordinates of an xarray, and otherwise leaves the model without labels.
        checkpoint: A file to which the run saves itself: after the first iteration, at the end, and
            in between as often as a tenth of its time allows. `load` opens the file as the best
            model so far. Unless `resume` is set, a file that is already there is renamed, with a
            warning. None saves nothing.
        resume: Whether to continue from `checkpoint`, to the result that an unbroken run would have
            had. `max_iter` includes the iterations already done, and may be raised. If the file
            does not exist yet, the run starts afresh with a warning.

    Returns:
        The fitted model. Its `fit` is None unless the loss is `"gaussian"`, so read the loss from
            its `history`. Its factors have columns of unit length, except in fixed modes and under
            `Simplex`. The heaviest component comes first, unless modes are fixed.

    Raises:
        TypeError: `x` is not a tensor of real numbers, or an option has the wrong type.
        ValueError: `x` holds a value that the loss does not admit (an unstored zero counts), or
            repeated coordinates that `duplicates` refuses; the loss is unknown, does not take a
            penalty, or is a function that returns no differentiable value for each entry; another
            option is out of range or does not match `x`; or the checkpoint belongs to another run.
        IndexError: A coordinate lies outside the shape, or a mode's number is out of range.
        MemoryError: The factors cannot fit in memory.
        OverflowError: The model's weights exceed the range of the dtype.
        OSError: The checkpoint's folder is missing or cannot be written to.
        Interrupted: Ctrl-C was pressed. The exception's `model` is the best model so far.

    Warns:
        DoubtfulModel: Some components cancel each other, repeat each other, or have collapsed to
            zero.

    Example:
        >>> counts = torch.tensor([[1, 2], [2, 4]])
        >>> model = genten.gcp(counts, 1, loss="poisson", seed=0)
        >>> round(model.predict([[1], [1]]).item(), 3)  # the expected count in that cell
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
