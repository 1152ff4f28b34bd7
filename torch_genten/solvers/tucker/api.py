"""`tucker`, and the checks of its arguments."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from ...kernels.allocation import check_fits
from ...results import TuckerModel
from ...results.labels import GivenLabels, absent_labels, check_labels, labels_of_table
from ...results.matching import check_start_labels
from ...support import checks
from ...support.alerts import warn
from ...tensors.coo import Coo
from ..data import AnyArray, nonzeros_of, take_array
from ..driver.run import Run
from ..options import Callback, CheckpointPath, RunOptions
from .problem import TuckerProblem


def tucker(
    x: AnyArray,
    ranks: int | Sequence[int],
    *,
    init: Any = "svd",
    seed: int | None = 0,
    max_iter: int = 100,
    tol: float = 1e-5,
    callback: Callback | None = None,
    progress: bool | None = None,
    restarts: int = 1,
    labels: GivenLabels | None = None,
    checkpoint: CheckpointPath = None,
    resume: bool = False,
) -> TuckerModel:
    """Fits a small dense core, times an orthonormal factor along each mode, by least squares.

    Cells that are not stored count as zeros, and a sparse tensor is never made dense.

    Args:
        x: any tensor or array that `cp_als` takes, without unknown cells.
        ranks: the core's shape, or one length for all its modes.
        init: `"svd"`, `"random"`, a list of (length, rank) factors, or `(core, factors)`.
        seed: for the generated starts. None draws from torch's generator.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when an iteration changes the fit by less than this times its size. 0 never does.
        callback, progress, restarts, labels, checkpoint, resume: as in `cp_als`.

    Returns:
        The model, which is the pair `(core, factors)`.

    Example:
        >>> core, factors = genten.tucker(torch.rand(6, 5, 4), (3, 2, 2))
        >>> tuple(core.shape), tuple(factors[0].shape)
        ((3, 2, 2), (6, 3))
    """
    options = RunOptions(
        init=init, seed=seed, max_iter=max_iter, tol=tol, callback=callback, progress=progress,
        restarts=restarts, checkpoint=checkpoint, resume=resume,
    )  # fmt: skip
    array = take_array(x)
    if array.has_unknown_cells:
        raise ValueError("x has unknown cells, which tucker cannot leave out; cp_complete can")
    x = array.x if checks.is_dense(array.x) else nonzeros_of(array)
    checks.check_order("x", len(x.shape))
    checked = check_labels(array.labels if labels is None else labels, x.shape)
    check_start_labels(init, checked or labels_of_table(array.x))
    if absent_labels(checked) or absent_labels(labels_of_table(array.x)):
        warn("the dates that the table lacks are unknown, but tucker fits them as slices of zeros")
    run: Run[TuckerModel] = Run(options)
    return run.solve(TuckerProblem(x, _check_ranks(ranks, x), checked))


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
