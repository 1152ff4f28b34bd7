"""Conjugate gradients on all rows of a factor at once, where each has equations of its own.

Row b is to solve `b @ (H + diag(ridge)) = m + pull`. No H is ever formed: the caller multiplies by
them all in one pass over the nonzeros, and these kernels do the arithmetic in between.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor


class RowDescent(NamedTuple):
    """The state of the method. The matrices are (rows, rank), and all but `ridge` change in place.

    Attributes:
        rows: the factor.
        remainder: the residual, the right-hand side less the left. It begins as `m − b @ H`.
        scaling: the preconditioner. It begins as the diagonal of H.
        direction: the search direction of the next step.
        ridge: what each row adds to the diagonal of its H. All may share one, with a stride of 0.
        shift: (rank,), a damping term that is added to the diagonal only when a step is computed.
            It shortens steps along which the curvature is lost in rounding, and leaves the
            solution unchanged.
        nonnegative: whether the rows must stay non-negative.
    """

    rows: Tensor
    remainder: Tensor
    scaling: Tensor
    direction: Tensor
    ridge: Tensor
    shift: Tensor
    nonnegative: bool

    def bounded(self, step: Tensor) -> Tensor:
        """Shortens the entries of a step that would break the constraint."""
        return torch.maximum(step, -self.rows) if self.nonnegative else step


def _row_products(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


class ConjugateKernels:
    """The kernels that start conjugate gradients on a `RowDescent`, and take one step."""

    def begin_descent(self, descent: RowDescent, pull: Tensor) -> None:
        """Adds the ridge and `pull`, of shape (rank,), and sets the first direction."""
        rows, remainder, scaling, direction, ridge, shift, _ = descent
        torch.reciprocal(as_divisor(scaling.add_(ridge).add_(shift)), out=scaling)
        remainder.add_(pull).addcmul_(ridge, rows, value=-1)
        direction.copy_(descent.bounded(remainder * scaling))

    def advance_descent(
        self, descent: RowDescent, image: Tensor, stretch: float, last: bool
    ) -> None:
        """Takes the best step along the direction, and sets the next one unless this is the last.

        `image` is `direction @ H`, and may be overwritten. The rows move by `stretch` times the
        step, which is over-relaxation, while the residual is updated for the plain step. Any
        stretch below 2 still lowers the loss. Non-negative rows need a stretch of 1.
        """
        rows, remainder, scaling, direction, ridge, shift, nonnegative = descent
        image.addcmul_(ridge, direction).addcmul_(shift, direction)
        slope, curvature = _row_products(direction, remainder), _row_products(direction, image)
        length = torch.where((curvature > 0) & (slope > 0), slope / curvature, 0)
        if nonnegative:
            room = torch.where(direction < 0, -rows / direction, torch.inf)
            length = torch.minimum(length, room.amin(1, keepdim=True))
        rows += descent.bounded(stretch * length * direction)
        if last:
            return
        scaled = remainder.addcmul_(image, length, value=-1) * scaling
        size = _row_products(remainder, descent.bounded(scaled))
        scaled.addcmul_(direction, torch.where(slope > 0, size / slope, 0))
        direction.copy_(descent.bounded(scaled))
