"""Minimises many small quadratics at once, freely or over non-negative vectors."""

import torch
from torch import Tensor

# Exchanging all the infeasible entries at once can cycle. If their number has not fallen for this
# many rounds, a row exchanges one at a time, which always ends.
_TRIES = 3
_ROUNDS_PER_ENTRY = 10


def best_steps(hessians: Tensor, gradients: Tensor, rows: Tensor, nonnegative: bool) -> Tensor:
    """Returns for each row the step s that minimises g·s + s·H·s / 2, if need be with row + s ≥ 0.

    `hessians` is (n, rank, rank) or (1, rank, rank), and positive definite. The others are
    (n, rank). The constrained case is block principal pivoting (Kim and Park, 2011).
    """
    if not nonnegative and len(hessians) == 1:
        return -torch.linalg.solve(hessians[0], gradients.T).T
    if not nonnegative:
        return -torch.linalg.solve(hessians, gradients)
    count, rank = rows.shape
    hessians = hessians.expand(count, -1, -1)
    steps = torch.zeros_like(rows)
    free = (rows > 0) | (gradients < 0)
    pending = torch.arange(count, device=rows.device)
    fewest = torch.full_like(pending, rank + 1)
    tries = torch.full_like(pending, _TRIES)
    numbers = torch.arange(1, rank + 1, device=rows.device)
    for _ in range(_ROUNDS_PER_ENTRY * rank):
        steps[pending], wrong = _try(hessians[pending], gradients[pending], rows[pending], free)
        wrongs = wrong.sum(1)
        tries = torch.where(wrongs < fewest, _TRIES, tries - 1)
        fewest = fewest.minimum(wrongs)
        last_wrong = numbers == (wrong * numbers).amax(1, keepdim=True)
        free ^= torch.where(tries[:, None] < 0, last_wrong, wrong)
        pending, free, tries, fewest = (t[wrongs > 0] for t in (pending, free, tries, fewest))
        if not len(pending):
            break
    return steps.maximum(-rows)


def _try(hessians: Tensor, gradients: Tensor, rows: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Steps to the minimum with all but the `free` entries at 0, and flags the infeasible ones."""
    bound = torch.where(free, 0, -rows)
    system = hessians * (free[:, :, None] & free[:, None, :]) + torch.diag_embed(~free)
    steps = bound - torch.linalg.solve(system, (gradients + times(hessians, bound)) * free)
    slopes = gradients + times(hessians, steps)
    sizes = gradients.abs() + times(hessians.abs(), steps.abs())
    rounding = 8 * torch.finfo(rows.dtype).eps * sizes
    return steps, torch.where(free, rows + steps < 0, slopes < -rounding)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiplies each vector by its symmetric matrix, or all by the one."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return matrices.bmm(vectors[:, :, None])[..., 0]
