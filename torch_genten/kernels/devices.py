"""The few facts about devices that code outside the kernels acts on."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..support.memory import is_out_of_memory


def named_device(name: str) -> torch.device:
    """Returns the device that the command's `--device` names, if this machine has it."""
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise ValueError(f"--device is {name!r}; use cpu, cuda or cuda:N")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device is {name}, but torch finds {torch.cuda.device_count()} GPUs")
    return torch.device(name if kind == "cuda" and number else kind)


def device_of_this_process(named: torch.device) -> torch.device:
    """Gives a bare `cuda` the number that torchrun has given this process on its machine."""
    if named.type != "cuda" or named.index is not None:
        return named
    return named_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")


def is_served(device: torch.device, backends: str) -> bool:
    """Says whether a process group with backends such as "cpu:gloo,cuda:nccl" takes its tensors."""
    return f",{device.type}:" in f",{backends}"


def as_current(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Makes a GPU the current one for the length of a block."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


@contextlib.contextmanager
def repeatable_on(device: torch.device) -> Iterator[None]:
    """Makes a GPU add in a fixed order for the length of a block, as a CPU does anyway."""
    if device.type == "cpu" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def has_streams(device: torch.device) -> bool:
    """Says whether `is_capturing` can be true, and `send_to_host` works."""
    return device.type == "cuda"


def is_capturing(device: torch.device) -> bool:
    """Says whether work for this device is being recorded in a CUDA graph, and not run."""
    if not has_streams(device):
        return False
    with as_current(device):
        return torch.cuda.is_current_stream_capturing()


def send_to_host(tensor: Tensor) -> tuple[Tensor, Any]:
    """Starts a copy without waiting. Returns it, and the event after which it may be read."""
    copy = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True)
    copy.copy_(tensor, non_blocking=True)
    return copy, torch.cuda.current_stream(tensor.device).record_event()


def is_failure_of_the_machine(error: RuntimeError) -> bool:
    """Says whether an error is a lack of memory or a GPU fault, and not a bad argument."""
    return is_out_of_memory(error) or isinstance(error, torch.AcceleratorError)


def convolves_faster_channels_last(device: torch.device) -> bool:
    """Says whether a depthwise convolution gains from a change of layout, as it does on a CPU."""
    return device.type == "cpu"


def is_slow_in_half_precision(device: torch.device) -> bool:
    """Says whether float32 is the faster for products of matrices, as it is on most CPUs."""
    return device.type == "cpu"
