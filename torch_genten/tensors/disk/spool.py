"""Arrays that wait for a later pass: in memory while there is room, and then in scratch."""

import functools
from collections.abc import Callable

from torch import Tensor

from ...kernels.allocation import returnable_copy
from .budget import Budget
from .scratch import Scratch, scratch_folder

# Gives back an array that was put in a spool. Its memory goes when this function does.
Kept = Callable[[], Tensor]
# The rest of the budget is for sorting what comes out of the spool.
_SHARE_OF_THE_BUDGET = 0.25


class Spool:
    """Keeps copies of CPU tensors."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._room = _SHARE_OF_THE_BUDGET * budget.size

    @functools.cached_property
    def _scratch(self) -> Scratch:
        return Scratch(scratch_folder())

    def put(self, tensor: Tensor) -> Kept:
        self._room -= tensor.nbytes
        if self._room < 0 and tensor.numel():
            return self._scratch.put(tensor).rows
        copy = returnable_copy(tensor)
        return lambda: copy
