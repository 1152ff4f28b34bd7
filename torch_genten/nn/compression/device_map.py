"""Layers that accelerate has placed, as transformers' `device_map` has it do.

Its hook replaces a layer's `forward` by one that first moves the input to the layer's device.
"""

import copy
import sys
from typing import Any

from torch import nn


def _hooks() -> Any:
    # No layer has such a hook unless accelerate has been imported.
    return sys.modules.get("accelerate.hooks")


def is_placed(layer: Any) -> bool:
    """Says whether accelerate's hook is the only wrapper around the layer's `forward`."""
    hook = getattr(layer, "_hf_hook", None)
    if hook is None or type(hook) is not getattr(_hooks(), "AlignDevicesHook", None):
        return False
    return getattr(layer._old_forward, "__func__", None) is type(layer).forward


def place_like(plain: Any, new: nn.Module) -> None:
    """Gives a CP layer the hook of the layer that it replaces, if that has one."""
    if is_placed(plain) and not is_placed(new):
        _hooks().add_hook_to_module(new, copy.copy(plain._hf_hook))
