"""Chooses between the two overloads of `mttkrp` by looking at the second argument.

Torch would try each in turn, and print the arguments into an error message for every miss. That
takes longer than a small batch's MTTKRP, and on a GPU it waits for the device.
"""

import contextlib
from typing import Any

from torch import Tensor


def shortcut_coo_overload(packet: Any) -> None:
    """Makes `torch.ops.genten.mttkrp` go straight to `coo` when it is given indices and values."""
    try_each_overload = type(packet).__call__

    def call(self: Any, /, *arguments: Any, **options: Any) -> Tensor:
        if len(arguments) > 1 and isinstance(arguments[1], Tensor):
            return self.coo(*arguments, **options)
        return try_each_overload(self, *arguments, **options)

    # If this version of torch refuses the subclass, calls still work, only more slowly.
    with contextlib.suppress(TypeError):
        packet.__class__ = type("MttkrpPacket", (type(packet),), {"__call__": call})
