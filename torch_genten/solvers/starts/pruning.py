"""Chooses among components by their Gram matrix: by dropping the worst, or taking the best."""

import numpy as np
import torch
from torch import Tensor

# This is added to the denominator of a candidate's gain, which is the squared length of its part
# orthogonal to the chosen components. Without it, a candidate could be chosen for its small
# difference from another, and the two would get large weights that cancel each other.
_NOVELTY = 0.15
# This ridge keeps the selection's arithmetic finite where a candidate repeats another.
_RIDGE = 1e-4
# The gain of a component that ALS has already fitted is multiplied by this. The other candidates
# have not been fitted yet, and so have more room to improve.
_FITTED_SHARE = 0.85
# The first candidate's gain is raised by this share, and the later ones' by less and less. Ties are
# then broken by the order, and not by rounding.
_FAVOUR = 1e-3


def select(
    gram: Tensor,
    overlaps: Tensor,
    count: int,
    *,
    signed: bool,
    fitted: int,
    keep_fitted: bool = False,
) -> list[int]:
    """Takes `count` components, each time the one that lowers the residual most.

    Args:
        gram: the inner products of the components at unit length, in float64 on the CPU.
        overlaps: their inner products with the data.
        count: how many components to take.
        signed: whether a weight may be negative. If not, a component that would need a negative one
            gains nothing.
        fitted: the number of components, at the front, that were fitted together.
        keep_fitted: whether to take all of those first.

    Returns the numbers of the components in the order in which they were taken.
    """
    # A step is a few operations on short vectors, on which NumPy has less overhead than torch.
    matrix = gram.numpy()
    left = overlaps.numpy().copy()
    squares = matrix.diagonal() + _RIDGE
    favour = np.linspace(1 + _FAVOUR, 1, len(gram))
    favour[:fitted] *= _FITTED_SHARE
    # These are the columns of a pivoted Cholesky factor.
    taken = np.zeros((count, len(gram)))
    chosen: list[int] = []
    for step in range(count):
        gains = favour * np.square(left if signed else left.clip(min=0)) / (squares + _NOVELTY)
        gains[chosen] = -1
        best = step if keep_fitted and step < fitted else int(gains.argmax())
        length = np.sqrt(max(squares[best], _RIDGE))
        taken[step] = (matrix[best] - taken[:step, best] @ taken[:step]) / length
        left -= taken[step] * left[best] / length
        squares -= np.square(taken[step])
        squares[best] = 1
        chosen.append(best)
    return chosen


def prune(
    gram: Tensor, overlaps: Tensor, rank: int, *, signed: bool, ridge: float
) -> tuple[list[int], Tensor]:
    """Drops components one at a time, each time the one whose removal raises the error least.

    That rise is measured with the weights of the other components refitted.

    Args:
        gram: the inner products of the components at unit length, in float64 on the CPU.
        overlaps: their inner products with the data.
        rank: how many to keep.
        signed: whether a weight may be negative. If not, the components whose weights come out
            negative are dropped first.
        ridge: keeps `gram` invertible where a component repeats another.

    Returns the numbers of those that are left, in order, and their weights.
    """
    inverse = regular_inverse(gram, ridge)
    kept = list(range(len(gram)))
    while len(kept) > rank:
        weights = (inverse @ overlaps)[kept]
        losses = weights * (weights if signed else weights.abs()) / inverse.diagonal()[kept]
        dropped = kept.pop(int(losses.argmin()))
        column = inverse[:, dropped].clone()
        inverse -= torch.outer(column, column / column[dropped])
    return kept, (inverse @ overlaps)[kept]


def regular_inverse(gram: Tensor, ridge: float) -> Tensor:
    """Inverts a Gram matrix with `ridge` added to its diagonal."""
    return torch.linalg.inv(gram + ridge * torch.eye(len(gram), dtype=gram.dtype, device="cpu"))
