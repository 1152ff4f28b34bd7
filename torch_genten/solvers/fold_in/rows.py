"""Fits the new rows: each alone, or all together if a penalty ties them to each other."""

import functools
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from ..penalised.admm import improved_rows
from ..penalised.curvatures import Curvature, RowCurvature, SharedCurvature
from ..penalised.mode_penalty import ModePenalty
from .newton import minimise
from .quadratics import times
from .row_losses import RowLoss

# New Hessians cost several passes over the entries, so each set serves this many updates.
_UPDATES = 10
# A step that raises the objective is halved at most this many times.
_HALVINGS = 30


def fitted_rows(
    batches: Iterable[tuple[RowLoss, int]],
    start: Callable[[int], Tensor],
    penalty: ModePenalty,
    max_iter: int,
    tol: float,
) -> tuple[Tensor, int]:
    """Returns the rows, and how many have not converged. A batch is a loss and a count of rows."""
    are_tied = 0 in penalty.coupled
    losses, parts = [], []
    unconverged = 0
    for loss, count in batches:
        first = start(count).abs() if penalty.nonnegative else start(count)
        part, left = minimise(
            loss, first, penalty.nonnegative, 2 * penalty.threshold, max_iter, tol
        )
        parts.append(part)
        unconverged += left
        if are_tied:
            losses.append((loss, count))
    rows = torch.cat(parts)
    return _together(losses, rows, penalty, max_iter, tol) if are_tied else (rows, unconverged)


def _together(
    batches: Sequence[tuple[RowLoss, int]],
    rows: Tensor,
    penalty: ModePenalty,
    max_iter: int,
    tol: float,
) -> tuple[Tensor, int]:
    """Refits all rows jointly by the proximal Newton method, as a penalty ties them together."""
    losses, counts = zip(*batches, strict=True)

    def objective(trial: Tensor) -> Tensor:
        pairs = zip(losses, trial.split(counts), strict=True)
        total = torch.cat([loss.values(part) for loss, part in pairs]).sum()
        return total + penalty.roughness.by_column(trial).sum() + penalty.prox_value(trial).sum()

    for _ in range(max_iter):
        pairs = zip(losses, rows.split(counts), strict=True)
        gradients, hessians = zip(*(loss.derivatives(part) for loss, part in pairs), strict=True)
        curvature = _curvature(penalty, hessians, counts, rows)
        downhill = torch.cat(gradients) / -2
        new = rows
        for _ in range(_UPDATES):
            new = improved_rows(new, downhill - curvature.of_the_loss(new - rows), curvature)
        if not losses[0].is_quadratic:
            before = objective(rows)
            for _ in range(_HALVINGS):
                if objective(new) <= before:
                    break
                new = rows.lerp(new, 0.5)
        change = (new - rows).norm()
        rows = new
        if change <= tol * rows.norm():
            return rows, 0
    return rows, len(rows)


def _curvature(
    penalty: ModePenalty, hessians: Sequence[Tensor], counts: Sequence[int], like: Tensor
) -> Curvature:
    if (
        all(len(part) == 1 and part.equal(hessians[0]) for part in hessians)
        and hessians[0].diagonal(0, 1, 2).all()
    ):
        return SharedCurvature(penalty, hessians[0][0] / 2, like)
    halves = torch.cat([h.expand(n, -1, -1) for h, n in zip(hessians, counts, strict=True)]) / 2
    return RowCurvature(
        penalty, functools.partial(times, halves), halves.diagonal(0, 1, 2).contiguous()
    )
