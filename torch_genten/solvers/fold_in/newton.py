"""Newton's method on every row at once, each with a step length of its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor
from .quadratics import best_steps, times
from .row_losses import RowLoss

# This share of its diagonal is added to a Hessian, so that a row which the data do not determine
# stays near its start. The damping moves no minimum.
_DAMPING = 1e-10
_LEAST_DIAGONAL = 1e-150
# Where a loss hardly curves, a step is limited to about this many times the row's size.
_REACH = 10.0
# The line search halves a step at most this many times.
_HALVINGS = 40
# The line search accepts a step that gains this share of what the slope promises (Armijo's rule).
_LEAST_GAIN = 1e-4


def minimise(
    loss: RowLoss, start: Tensor, nonnegative: bool, l1: float, max_iter: int, tol: float
) -> tuple[Tensor, int]:
    """Minimises the loss plus l1 · Σ |b|. Returns the rows, and how many have not converged.

    A row has converged once its step is below `tol` times its size. Both are measured by the
    Hessian, which for least squares means by the model's values in the slice.
    """

    def values(rows: Tensor) -> Tensor:
        return loss.values(rows) + l1 * rows.abs().sum(1)

    rows = start.clone()
    moving = torch.arange(len(start), device=start.device)
    stuck = 0
    first_sizes = None
    for _ in range(max_iter):
        gradients, hessians = loss.derivatives(rows)
        gradients = gradients[moving]
        current = rows[moving]
        hessians = hessians if len(hessians) == 1 else hessians[moving]
        damping = _DAMPING * hessians.diagonal(0, 1, 2)
        if not loss.is_quadratic:
            reach = _REACH * current.abs().maximum(start[moving].abs()).amax(1, keepdim=True)
            damping = damping + gradients.abs() / as_divisor(reach)
        hessians = hessians + torch.diag_embed(damping.where(damping > 0, _LEAST_DIAGONAL))
        if l1 and not nonnegative:
            # While no entry changes its sign, the L1 penalty is linear. An entry at zero is given
            # the sign in which the loss falls.
            signs = torch.where(torch.where(current == 0, gradients > 0, current < 0), -1, 1)
            gradients = gradients + l1 * signs.to(gradients)
            flipped = hessians * signs[:, :, None] * signs[:, None, :]
            steps = signs * best_steps(flipped, signs * gradients, signs * current, True)
        else:
            gradients = gradients + l1
            steps = best_steps(hessians, gradients, current, nonnegative)

        sizes, changes = ((times(hessians, v) * v).sum(1) for v in (current, steps))
        first_sizes = sizes if first_sizes is None else first_sizes
        # A row on its way to zero could never meet a tolerance relative to itself alone.
        done = changes <= tol**2 * sizes.maximum(tol**2 * first_sizes[moving])
        lengths = torch.ones_like(sizes)
        if not loss.is_quadratic:
            promised = -(gradients * steps).sum(1)
            lengths = _step_lengths(values, rows, moving, steps, promised, sizes, done)
        rows[moving] = current + lengths[:, None] * steps
        stuck += int(((lengths == 0) & ~done).sum())
        moving = moving[~done & (lengths > 0)]
        if not len(moving):
            break
    return rows, stuck + len(moving)


def _step_lengths(
    values: Callable[[Tensor], Tensor],
    rows: Tensor,
    moving: Tensor,
    steps: Tensor,
    promised: Tensor,
    sizes: Tensor,
    done: Tensor,
) -> Tensor:
    """Finds for each moving row a share of its step that lowers its loss, or else 0."""
    before = values(rows)[moving]
    lengths = torch.ones_like(promised)
    # Near the minimum, rounding hides the gain.
    rounding = 100 * torch.finfo(rows.dtype).eps * (before.abs() + sizes)
    for _ in range(_HALVINGS):
        found = values(rows.index_add(0, moving, lengths[:, None] * steps))[moving]
        good = found <= before - _LEAST_GAIN * lengths * promised + rounding
        if (good | done).all():
            break
        lengths = torch.where(good, lengths, lengths / 2)
    return lengths * good
