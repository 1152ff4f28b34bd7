"""`tucker`, and the checks of its arguments."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from torch import Tensor

from ...kernels.allocation import check_fits
from ...results import Record, TuckerModel
from ...results.labels import GivenLabels, absent_labels, check_labels, labels_of_table
from ...results.matching import check_start_labels
from ...support import checks
from ...support.alerts import warn
from ...support.interfaces import Array, Path, TensorLike
from ...tensors.coo import Coo
from ..data import nonzeros_of, take_array
from ..driver.run import Run
from ..options import RunOptions
from .problem import TuckerProblem


def tucker(
    x: TensorLike,
    ranks: int | Sequence[int],
    *,
    init: Literal["svd", "random"]
    | Sequence[Array]
    | TuckerModel
    | tuple[Array, Sequence[Array]] = "svd",
    seed: int | None = 0,
    max_iter: int = 100,
    tol: float = 1e-5,
    callback: Callable[[Record, TuckerModel], object] | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> TuckerModel:
    """Fits a Tucker model: a small dense core, times an orthonormal factor along each mode.

    It minimises the squared error by higher-order orthogonal iteration. Cells that are not stored
    count as zeros.

    Args:
        x: The tensor, which must have no unknown cells. It may be a torch tensor (dense, COO, CSR,
            CSC, BSR or BSC), a prepared tensor, a tuple `(indices, values, shape)` with indices of
            shape (order, nnz), or an array of NumPy, SciPy, pydata sparse, pyttb or xarray. It is
            never changed, and a sparse one is never made dense.
        ranks: The shape of the core, or one length for all of its modes. No rank may exceed the
            length of its mode in `x`.
        init: Where to start. `"svd"` takes the leading singular vectors of each mode's unfolding,
            and `"random"` draws normal factors. You may also give a list with one (length, rank)
            matrix for each mode, or a Tucker model: a `TuckerModel`, TensorLy's, pyttb's, or a pair
            `(core, factors)`. Only its factors are used.
        seed: The seed for the `"svd"` and `"random"` starts. None draws one from torch's generator,
            or takes the checkpoint's when the run resumes.
        max_iter: The largest number of iterations for each start. An iteration updates the factors
            of modes 0, 1, … in turn.
        tol: The run stops when an iteration changes the model's `fit` by less than `tol` times the
            fit. 0 runs all `max_iter` iterations.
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
        The fitted model, which unpacks as `core, factors`.

    Raises:
        TypeError: `x` is not a tensor of real numbers, or an option has the wrong type.
        ValueError: `x` has unknown cells or holds NaN or infinity; `ranks`, `init` or `labels` does
            not match the shape of `x`; an option is out of range; or the checkpoint belongs to
            another run.
        IndexError: A coordinate lies outside the shape.
        MemoryError: The core or the factors cannot fit in memory.
        OverflowError: The model's core exceeds the range of the dtype.
        OSError: The checkpoint's folder is missing or cannot be written to.
        Interrupted: Ctrl-C was pressed. The exception's `model` is the best model so far.

    Example:
        >>> x = torch.arange(120.0).reshape(6, 5, 4)
        >>> model = genten.tucker(x, (3, 2, 2))
        >>> tuple(model.core.shape), tuple(model.factors[0].shape), round(model.fit, 2)
        ((3, 2, 2), (6, 3), 1.0)
    """
    options = RunOptions(
        init=init, seed=seed, max_iter=max_iter, tol=tol, callback=callback, progress=progress,
        restarts=restarts, checkpoint=checkpoint, resume=resume,
    )  # fmt: skip
    array = take_array(x)
    if array.has_unknown_cells:
        raise ValueError("x has unknown cells, which tucker cannot leave out; cp_complete can")
    tensor = array.x if checks.is_dense(array.x) else nonzeros_of(array)
    checks.check_order("x", len(tensor.shape))
    checked = check_labels(array.labels if labels is None else labels, tensor.shape)
    check_start_labels(init, checked or labels_of_table(array.x))
    if absent_labels(checked) or absent_labels(labels_of_table(array.x)):
        warn("the dates that the table lacks are unknown, but tucker fits them as slices of zeros")
    run: Run[TuckerModel] = Run(options)
    return run.solve(TuckerProblem(tensor, _check_ranks(ranks, tensor), checked))


def _check_ranks(ranks: Any, x: Coo | Tensor) -> list[int]:
    """Returns a rank for each mode, once the core is known to fit."""
    shape = tuple(x.shape)
    listed = isinstance(ranks, Iterable) and getattr(ranks, "ndim", 1) > 0
    ranks = list(ranks) if listed else [ranks] * len(shape)
    ranks = [checks.check_integer("an entry of ranks" if listed else "ranks", r, 1) for r in ranks]
    if len(ranks) != len(shape):
        raise ValueError(f"ranks has {len(ranks)} entries, but x has {len(shape)} modes")
    if any(rank > length for rank, length in zip(ranks, shape, strict=True)):
        raise ValueError(f"ranks is {tuple(ranks)}, but none may exceed the shape of x, {shape}")
    check_fits(f"a core of shape {tuple(ranks)}", 2 * math.prod(ranks) * x.dtype.itemsize, x.device)
    return ranks
