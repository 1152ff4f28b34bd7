"""Makes a GPU the current one, as Triton's launches and NCCL's exchanges of objects need."""

import contextlib

import torch


def as_current(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Makes `device` the current GPU for the length of a block. A CPU needs nothing."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
