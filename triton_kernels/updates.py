"""The updates of ALS, each in one pass over a factor. kernels/plain/rows.py defines them.

The arithmetic is in the factor's dtype, since most GPUs are slow in float64. A new column is stored
divided by its old weight, which keeps it near unit length; `measure` then finds the new weights.
Each launcher returns numbers that add up to the inner product of the tensor and the new model.
"""

from typing import TYPE_CHECKING, Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .row_tiles import (
    divided,
    launch_on_rows,
    load_row,
    load_tile,
    new_sums,
    own_tile,
    row_sums,
    store_tile,
    strided,
)

if TYPE_CHECKING:
    from torch_genten.kernels.factor import Mttkrp, ScaledFactor


@triton.jit
def _targets(mttkrp: tl.tuple, lengths: tl.tensor, tile: tl.tuple, RANK: tl.constexpr) -> tl.tensor:
    found = load_tile(mttkrp, tile)
    own = load_row(lengths, tile[1], RANK).to(found.dtype)
    return found * divided(tl.full(own.shape, 1, own.dtype), own)


@triton.jit
def _old_rows(
    factor: tl.tuple, norms: tl.tensor, weights: tl.tensor, tile: tl.tuple, RANK: tl.constexpr
) -> tl.tensor:
    stored = load_tile(factor, tile)
    own = load_row(weights, tile[1], RANK).to(stored.dtype)
    return stored * divided(own, load_row(norms, tile[1], RANK).to(stored.dtype))


@triton.jit
def _finish(
    new: tl.tensor,
    targets: tl.tensor,
    factor: tl.tuple,
    weights: tl.tensor,
    least_weight: tl.tensor,
    inners: tl.tensor,
    tile: tl.tuple,
    RANK: tl.constexpr,
) -> tl.tensor:
    """Stores the rows and their inner product with the targets. Returns them as stored."""
    least = tl.full(tile[1].shape, least_weight, new.dtype)
    scales = tl.maximum(load_row(weights, tile[1], RANK).to(new.dtype), least)
    stored = new * divided(tl.full(scales.shape, 1, new.dtype), scales)
    store_tile(factor, tile, stored)
    tl.store(inners + tl.program_id(0), tl.sum(tl.sum(new * targets, axis=0)))
    return stored


@triton.jit(do_not_specialize=("count",))
def solve_kernel(
    mttkrp: tl.tuple,
    lengths: tl.tensor,
    factor: tl.tuple,
    norms: tl.tensor,
    weights: tl.tensor,
    least_weight: tl.float64,
    overshoot: tl.float64,
    inners: tl.tensor,
    roots: tl.tensor,
    failures: tl.tensor,
    count: tl.tensor,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tile = own_tile(count, RANK, ROWS, COLUMNS)
    targets = _targets(mttkrp, lengths, tile, RANK)
    root = roots + tl.where(tl.load(failures) == 0, 0, RANK * RANK)
    new = tl.zeros_like(targets)
    for r in range(RANK):
        direction = load_row(root + r * RANK, tile[1], RANK)
        new += row_sums(targets * direction) * direction
    if overshoot != 0:
        old = _old_rows(factor, norms, weights, tile, RANK)
        new += (new - old) * tl.full((1, 1), overshoot, new.dtype)
    _finish(new, targets, factor, weights, least_weight, inners, tile, RANK)


@triton.jit
def _best_entry(
    rows: tl.tensor,
    wanted: tl.tensor,
    couplings: tl.tensor,
    r: tl.tensor,
    columns: tl.tensor,
    RANK: tl.constexpr,
) -> tl.tensor:
    """Returns each row's best entry r, of either sign, if the others stay as they are."""
    coupling = load_row(couplings + r * RANK, columns, RANK)
    return row_sums(tl.where(columns == r, wanted, -rows * coupling))


@triton.jit(do_not_specialize=("count",))
def hals_kernel(
    mttkrp: tl.tuple,
    lengths: tl.tensor,
    factor: tl.tuple,
    norms: tl.tensor,
    weights: tl.tensor,
    least_weight: tl.float64,
    overshoot: tl.float64,
    inners: tl.tensor,
    system: tl.tensor,
    couplings: tl.tensor,
    alive: tl.tensor,
    thresholds: tl.tensor,
    count: tl.tensor,
    SIGNED: tl.constexpr,
    PASSES: tl.constexpr,
    RANK: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    tile = own_tile(count, RANK, ROWS, COLUMNS)
    columns, targets = tile[1], _targets(mttkrp, lengths, tile, RANK)
    diagonal = tl.load(system + columns * (RANK + 1), columns < RANK, 0).to(targets.dtype)
    inverse = divided(tl.full(diagonal.shape, 1, diagonal.dtype), diagonal)
    wanted = targets * inverse
    if thresholds is not None:
        strengths = tl.load(thresholds + columns, columns < RANK, 0).to(targets.dtype)
        limits = strengths * inverse
    old = _old_rows(factor, norms, weights, tile, RANK)
    new = old
    for step in range(PASSES * RANK):
        best = _best_entry(new, wanted, couplings, step % RANK, columns, RANK)
        if thresholds is None:
            allowed = tl.maximum(best, 0)
        else:
            allowed = tl.maximum(best - limits, 0)
            if SIGNED:
                allowed += tl.minimum(best + limits, 0)
        new = tl.where(columns == step % RANK, allowed, new)
    if overshoot != 0:
        further = new + (new - old) * tl.full((1, 1), overshoot, new.dtype)
        if thresholds is None:
            further = tl.maximum(further, 0)
        else:
            further = tl.where(further * new > 0, further, 0)
        # A quadratic changes by the step times its gradient at the midpoint.
        midway, downhill = (further + old) * 0.5, tl.zeros_like(new)
        for r in range(RANK):
            best = _best_entry(midway, wanted, couplings, r, columns, RANK)
            downhill = tl.where(columns == r, best - midway, downhill)
        gains = downhill * diagonal * (further - old)
        if thresholds is not None:
            gains -= strengths * (tl.abs(further) - tl.abs(old))
        new = tl.where(row_sums(gains) > 0, further, new)
    stored = _finish(new, targets, factor, weights, least_weight, inners, tile, RANK)
    if alive is not None:
        # Many programs store here, but all the same number.
        is_alive = tl.max(stored, axis=0, keep_dims=True) > 0
        tl.store(alive + columns, 1, is_alive & (columns < RANK))


def _update(
    kernel: Any, mttkrp: "Mttkrp", factor: "ScaledFactor", overshoot: float, **arguments: Any
) -> Tensor:
    inners = new_sums(factor.matrix)
    launch_on_rows(
        kernel,
        factor.matrix,
        mttkrp=strided(mttkrp.matrix),
        lengths=mttkrp.lengths,
        factor=strided(factor.matrix),
        norms=factor.norms,
        weights=factor.weights,
        least_weight=factor.least_weight,
        overshoot=overshoot,
        inners=inners,
        **arguments,
    )
    return inners


def solve_rows(
    roots: Tensor, failures: Tensor, mttkrp: "Mttkrp", factor: "ScaledFactor", overshoot: float
) -> Tensor:
    """Solves for a factor's rows, given two contiguous matrices Q with QᵀQ near the inverse.

    They invert the system with a small and a larger shift on its diagonal. The first is used if its
    Cholesky factorisation succeeded, that is if `failures[0]` is 0.
    """
    return _update(solve_kernel, mttkrp, factor, overshoot, roots=roots, failures=failures)


def hals_rows(
    system: Tensor,
    mttkrp: "Mttkrp",
    factor: "ScaledFactor",
    overshoot: float,
    passes: int,
    alive: Tensor | None,
    thresholds: Tensor | None = None,
    nonnegative: bool = True,
) -> Tensor:
    """Updates a factor's rows by HALS.

    `alive` begins as zeros, and gets a 1 for each column that has a positive entry. `thresholds`
    and `nonnegative` are the fields of a `Lasso`.
    """
    couplings = factor.matrix.new_empty(system.shape)
    torch.div(system, system.diagonal()[:, None], out=couplings)
    arguments = {"system": system, "couplings": couplings, "alive": alive, "PASSES": passes}
    arguments |= {"thresholds": thresholds, "SIGNED": not nonnegative}
    return _update(hals_kernel, mttkrp, factor, overshoot, **arguments)
