"""Chooses between the two overloads of `mttkrp` by looking at the second argument.

Torch would try each in turn, and print the arguments into an error message for every miss. That
takes longer than a small batch's MTTKRP, and on a GPU it waits for the device.
"""

from typing import Any

from torch import Tensor
from torch._ops import OpOverloadPacket


class MttkrpPacket(OpOverloadPacket[..., Tensor]):
    def __call__(self, /, *arguments: Any, **options: Any) -> Tensor:
        if len(arguments) > 1 and isinstance(arguments[1], Tensor):
            return self.coo(*arguments, **options)
        return self._op(*arguments, **options)
