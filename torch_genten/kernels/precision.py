"""Sums in the widest dtype that a device has. Apple's GPUs and some of Intel's lack float64."""

import functools

import torch
from torch import Tensor

from ..support.checks import working_dtype

# The number of values that a CPU converts to the widest dtype at once. The copy stays in its cache.
_CHUNK = 1 << 18
# The same on a GPU, where a chunk must be large enough to be worth a kernel launch.
_QUEUED_CHUNK = 1 << 24


@functools.cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """Returns float64 if the device can compute in it, and else float32."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.ones(1, dtype=torch.float64, device=device).add_(1)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def float64_device(device: torch.device) -> torch.device:
    """Returns where to run a rare step that needs float64: on `device`, or else on the CPU."""
    return device if widest_dtype(device) == torch.float64 else torch.device("cpu")


def in_widest_dtype(tensor: Tensor) -> Tensor:
    """Casts a tensor to the widest dtype of its device."""
    return tensor.to(widest_dtype(tensor.device))


def in_working_dtype(values: Tensor) -> Tensor:
    """Casts values to the dtype in which they are summed."""
    if not values.is_floating_point():
        return in_widest_dtype(values)
    return values.to(working_dtype(values.dtype))


def under_autocast(device: torch.device) -> bool:
    """Says whether autocast is on for a device."""
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def wide_sum(tensor: Tensor, dim: int | None = None) -> Tensor:
    """Sums in the widest dtype."""
    return tensor.sum(dim, dtype=widest_dtype(tensor.device))


def squared_norm(values: Tensor) -> Tensor:
    """Sums the squares of a vector in the widest dtype."""
    parts = values.split(_CHUNK if values.device.type == "cpu" else _QUEUED_CHUNK)
    sums = values.new_empty(len(parts), dtype=widest_dtype(values.device))
    # One buffer serves every part. If small results were allocated between large temporaries, they
    # would fragment the heap and keep that memory from being reused.
    buffer = torch.empty_like(parts[0], dtype=sums.dtype)
    for part, total in zip(parts, sums, strict=True):
        wide = part if part.dtype == sums.dtype else buffer[: len(part)].copy_(part)
        torch.sum(torch.square(wide, out=buffer[: len(part)]), 0, out=total)
    return sums.sum()
