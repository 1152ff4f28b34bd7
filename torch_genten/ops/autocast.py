"""Under autocast, floating arguments are promoted to the widest among them, as in `index_put`.

Nothing is narrowed: the kernels wait on memory, and a narrower copy would cost a pass to make.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

# The dispatcher's key for autocast, for each type of device.
KEYS = {"cpu": "AutocastCPU", "cuda": "AutocastCUDA", "mps": "AutocastMPS", "xpu": "AutocastXPU"}


def widest(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """Returns the dtype to which the floating ones among these are promoted."""
    result = torch.bool
    for dtype in dtypes:
        if dtype.is_floating_point:
            result = torch.promote_types(result, dtype)
    return result


def promoted(arguments: Sequence[Any]) -> list[Any]:
    """Casts the floating tensors among these, and within lists, to their widest dtype."""
    flat = [item for a in arguments for item in (a if isinstance(a, list) else [a])]
    dtype = widest(item.dtype for item in flat if isinstance(item, Tensor))

    def cast(item: Any) -> Any:
        if isinstance(item, list):
            return list(map(cast, item))
        return item.to(dtype) if isinstance(item, Tensor) and item.is_floating_point() else item

    return list(map(cast, arguments))


def promoting(operator: Callable[..., Tensor], device_type: str) -> Callable[..., Tensor]:
    """Makes an operator's autocast kernel for one type of device."""

    def kernel(*arguments: Any) -> Tensor:
        with torch.autocast(device_type, enabled=False):
            return operator(*promoted(arguments))

    return kernel
