"""One step of Adam (Kingma and Ba, 2015) on a factor."""

from typing import NamedTuple

import torch
from torch import Tensor

MEAN_DECAY, SQUARE_DECAY = 0.9, 0.99


class AdamState(NamedTuple):
    """Four (rows, rank) matrices, which a step changes in place.

    Attributes:
        factor: the model's.
        root: what Adam moves. It is either `factor` itself, or a matrix whose square that is.
        mean, square: the running means of the gradient and of its square, in the widest dtype.
    """

    factor: Tensor
    root: Tensor
    mean: Tensor
    square: Tensor

    @property
    def floor(self) -> float:
        """What is added to a divisor, lest it be zero."""
        return max(1e-150, torch.finfo(self.square.dtype).tiny)


class AdamKernels:
    """The kernel that moves an `AdamState` on."""

    def adam_step(
        self, state: AdamState, gradient: Tensor, shared: Tensor, l2: float, rate: float
    ) -> None:
        """Steps against the factor's `gradient`, which may be spoilt.

        To each of its rows are added `shared`, in the widest dtype, and the gradient of a penalty.
        """
        factor, root, mean, square = state
        gradient = gradient.to(mean.dtype).add_(factor, alpha=2 * l2).add_(shared)
        if root is not factor:
            gradient *= root
        mean.lerp_(gradient, 1 - MEAN_DECAY)
        square.lerp_(gradient.square_(), 1 - SQUARE_DECAY)
        root.addcdiv_(mean, square.sqrt().add_(state.floor), value=-rate)
        if root is not factor:
            torch.square(root, out=factor)
