"""The few facts about devices that code outside the kernels acts on."""

import torch


def named_device(name: str) -> torch.device:
    """Returns the device that the command's `--device` names, if this machine has it."""
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise ValueError(f"--device is {name!r}; use cpu, cuda or cuda:N")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device is {name}, but torch finds {torch.cuda.device_count()} GPUs")
    return torch.device(name if kind == "cuda" and number else kind)


def talks_through_nccl(device: torch.device) -> bool:
    """Says whether processes exchange this device's tensors through NCCL, and not through gloo."""
    return device.type == "cuda"


def convolves_faster_channels_last(device: torch.device) -> bool:
    """Says whether a depthwise convolution gains from a change of layout, as it does on a CPU."""
    return device.type == "cpu"
