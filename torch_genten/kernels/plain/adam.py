"""One step of Adam (Kingma and Ba, 2015) on a factor."""

from typing import NamedTuple

import torch
from torch import Tensor

# Adam's β₁, the decay of the running mean of the gradient.
MEAN_DECAY = 0.9
# Adam's β₂, the decay of the running mean of its square.
SQUARE_DECAY = 0.99


class AdamState(NamedTuple):
    """Four (rows, rank) matrices, which a step changes in place.

    Attributes:
        factor: the model's factor.
        root: the parameters that Adam updates. It is either `factor` itself, or its entrywise
            square root, which keeps the factor non-negative.
        mean, square: the running means of the gradient and of its square, in the widest dtype.
    """

    factor: Tensor
    root: Tensor
    mean: Tensor
    square: Tensor

    @property
    def floor(self) -> float:
        """Adam's ε, which is added to the step's divisor so that it is never zero."""
        return max(1e-150, torch.finfo(self.square.dtype).tiny)


class AdamKernels:
    """The kernel that takes one step of Adam."""

    def adam_step(
        self, state: AdamState, gradient: Tensor, shared: Tensor, l2: float, rate: float
    ) -> None:
        """Updates `state` by one step. `gradient` is that of the factor, and may be overwritten.

        The vector `shared`, which is in the widest dtype, is first added to each row of the
        gradient, and so is the gradient of the `l2` penalty.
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
