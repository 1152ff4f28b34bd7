"""Chooses the kernels for a device, and warns when it has to settle for the plain ones."""

import functools
import os

import torch

from ..support.alerts import warn
from . import extension, triton
from .cpp import CppKernels
from .plain import Kernels
from .triton import TritonKernels

_CPP, _TRITON = CppKernels(asynchronous=False), TritonKernels(asynchronous=True)
_PLAIN_ON_CPU, _PLAIN_ELSEWHERE = Kernels(asynchronous=False), Kernels(asynchronous=True)


def kernels_for(device: torch.device) -> Kernels:
    """Returns the kernels that GENTEN_KERNELS names, or else the fastest that serve `device`."""
    kernels, lack = _choose(device)
    if lack:
        _warn_once(lack)
    return kernels


def _choose(device: torch.device) -> tuple[Kernels, str | None]:
    """Returns the kernels and, if it had to fall back on the plain ones, the reason."""
    device_type = device.type
    asked = os.environ.get("GENTEN_KERNELS", "")
    if asked not in ("", "torch", "triton"):
        raise ValueError(f"GENTEN_KERNELS is {asked!r}; set it to torch or triton, or unset it")
    if device_type == "meta":
        raise ValueError("there are no kernels for device meta, whose tensors hold no values")
    plain = _PLAIN_ON_CPU if device_type == "cpu" else _PLAIN_ELSEWHERE
    if asked == "torch":
        return plain, None
    if device_type not in ("cpu", "cuda"):
        return plain, (
            f"there are no tuned kernels for {device_type} devices. The CPU has them, and may be "
            "faster: move the tensor there."
        )
    if asked == "triton":
        return _TRITON, None
    tuned, lack = (_CPP, extension.LACK) if device_type == "cpu" else (_TRITON, triton.lack(device))
    return (plain if lack else tuned), lack


@functools.cache
def _warn_once(lack: str) -> None:
    warn(
        f"torch-genten is using its plain torch kernels, which are slower, because {lack} "
        "To keep them without this warning, set GENTEN_KERNELS=torch."
    )


def describe_kernels() -> str:
    """Names the kernels for the CPU and for the accelerator, with what is missing for either."""

    def describe(device_type: str) -> str:
        kernels, lack = _choose(torch.device(device_type))
        return kernels.describe(device_type) + (f" ({lack})" if lack else "")

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    other = f"{accelerator.type}: {describe(accelerator.type)}" if accelerator else "no GPU"
    return f"{describe('cpu')}, {torch.get_num_threads()} threads; {other}"
