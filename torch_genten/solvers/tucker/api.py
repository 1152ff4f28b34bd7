"""`tucker`: its arguments, and its iterations."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...kernels.allocation import check_fits
from ...kernels.matmul_precision import full_precision
from ...kernels.precision import in_working_dtype
from ...results import Record
from ...results.labels import GivenLabels, check_labels
from ...results.tucker import TuckerModel
from ...support import checks
from ...tensors.arrays import as_tucker, from_numpy
from ...tensors.coo import Coo
from ..data import AnyArray, nonzeros_of, take_array
from ..driver.loop import has_settled
from ..driver.progress_bar import progress_bar
from ..starts.initial import finite_array
from .hooi import Hooi


def tucker(
    x: AnyArray,
    ranks: int | Sequence[int],
    *,
    init: Any = "svd",
    seed: int = 0,
    max_iter: int = 100,
    tol: float = 1e-5,
    progress: bool | None = None,
    labels: GivenLabels | None = None,
) -> TuckerModel:
    """Fits a small dense core, times an orthonormal factor along each mode, by least squares.

    Cells that are not stored count as zeros, and a sparse tensor is never made dense.

    Args:
        x: any tensor or array that `cp_als` takes, without unknown cells.
        ranks: the core's shape, or one length for all its modes.
        init: `"svd"`, `"random"`, a list of (length, rank) factors, or `(core, factors)`.
        seed: for either generated start.
        max_iter: the most iterations to run. Each updates modes 0, 1, … in turn.
        tol: stop when an iteration changes the fit by less than this times its size. 0 never does.
        progress, labels: as in `cp_als`.

    Returns:
        The pair `(core, factors)`, which also has `fit`, `history`, `converged` and `labels`.
    """
    array, labels = take_array(x, labels)
    if array.has_unknown_cells:
        raise ValueError("x has unknown cells, which tucker cannot leave out; cp_complete can")
    max_iter = checks.check_integer("max_iter", max_iter, 1)
    tol, seed = checks.check_nonnegative("tol", tol), checks.check_seed(seed)
    x = array.x if checks.is_dense(array.x) else nonzeros_of(array)
    checks.check_order("x", len(x.shape))
    ranks, labels = _check_ranks(ranks, x), check_labels(labels, x.shape)

    history: list[Record] = []
    like = x if isinstance(x, Tensor) else x.values
    with full_precision(like.device), progress_bar(progress, "tucker", 0, max_iter) as show:
        hooi = Hooi(x, ranks, start_of(init, x.shape, ranks, seed, like), seed)
        while len(history) < max_iter and not has_settled(history, tol):
            started, step = time.perf_counter(), hooi.step()
            history.append(Record(len(history) + 1, *step[:2], time.perf_counter() - started))
            show(history[-1])
        return TuckerModel(*hooi.snapshot(), history, has_settled(history, tol), labels)


def _check_ranks(ranks: Any, x: Coo | Tensor) -> list[int]:
    """Returns a rank for each mode, once the core is known to fit."""
    shape, like = tuple(x.shape), x if isinstance(x, Tensor) else x.values
    listed = isinstance(ranks, Iterable) and getattr(ranks, "ndim", 1) > 0
    ranks = list(ranks) if listed else [ranks] * len(shape)
    ranks = [checks.check_integer("an entry of ranks" if listed else "ranks", r, 1) for r in ranks]
    if len(ranks) != len(shape):
        raise ValueError(f"ranks has {len(ranks)} entries, but x has {len(shape)} modes")
    if any(rank > length for rank, length in zip(ranks, shape, strict=True)):
        raise ValueError(f"ranks is {tuple(ranks)}, but none may exceed the shape of x, {shape}")
    check_fits(f"a core of shape {tuple(ranks)}", 2 * math.prod(ranks) * like.itemsize, like.device)
    return ranks


def start_of(
    init: Any, shape: Sequence[int], ranks: list[int], seed: int, like: Tensor
) -> list[Tensor] | None:
    """Returns the factors that `init` asks for, or None for the SVD start."""
    sizes = list(zip(shape, ranks, strict=True))
    if isinstance(init, str):
        checks.check_choice("init", init, ("svd", "random"))
        if init == "svd":
            return None
        generator = torch.Generator().manual_seed(seed)
        return [
            torch.randn(size, generator=generator, dtype=torch.float32, device="cpu")
            for size in sizes
        ]
    factors = pair[1] if (pair := as_tucker(init)) else init
    if not isinstance(factors, list | tuple):
        raise TypeError(
            "init must be 'svd', 'random', a list of factors or (core, factors), "
            f"but it is a {type(init).__name__}"
        )
    factors = [from_numpy(factor, "init") for factor in factors]
    found = [tuple(getattr(factor, "shape", ())) for factor in factors]
    if found != sizes:
        raise ValueError(f"init has factors of shapes {found}, but x and ranks need {sizes}")
    like = in_working_dtype(like.new_empty(0))
    return [
        finite_array(f"init factor {mode}", factor, size, like)
        for mode, (factor, size) in enumerate(zip(factors, sizes, strict=True))
    ]
