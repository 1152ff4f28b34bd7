"""Preconditioned conjugate gradients, on a matrix of unknowns."""

from collections.abc import Callable

import torch
from torch import Tensor

from .arithmetic import as_divisor

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    multiply: LinearMap,
    precondition: LinearMap,
    remainder: Tensor,
    steps: int,
    *,
    coupled: tuple[int, ...],
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Solves `multiply(z) = remainder` approximately, and returns z and its residual.

    Args:
        precondition: an approximate inverse. It need not be quite the same at each call.
        coupled: the dimensions along which the unknowns depend on each other. Along any other,
            each problem has step lengths of its own.
        tolerance: a problem is solved once its residual has fallen to this share of the first.
            With 0, every step is taken, and a GPU is never waited for.
    """

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(coupled, keepdim=True)

    solution = torch.zeros_like(remainder)
    direction = precondition(remainder)
    slope = inner(direction, remainder)
    goal = tolerance**2 * slope
    for left in reversed(range(steps)):
        image = multiply(direction)
        curvature = inner(direction, image)
        length = torch.where((curvature > 0) & (slope > goal), slope / curvature, 0)
        solution.addcmul_(direction, length)
        remainder = remainder.addcmul(image, length, value=-1)
        if not left:
            break
        scaled = precondition(remainder)
        direction = scaled.addcmul_(
            direction, inner(scaled, image) / as_divisor(curvature), value=-1
        )
        slope = inner(direction, remainder)
        if tolerance and (slope <= goal).all():
            break
    return solution, remainder
