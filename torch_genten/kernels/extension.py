"""Loads the C++ extension, if there is one, and chooses its instruction set."""

import importlib
import os
from typing import Any

import torch


def _load() -> tuple[Any, str | None]:
    try:
        return importlib.import_module("torch_genten._C"), None
    except ImportError as error:
        return None, (
            f"the C++ extension is missing or cannot be loaded ({error}). To build it, which "
            "needs GCC or clang, run `make build` in a checkout, or "
            "`pip install -v --force-reinstall --no-deps .` in the environment that you use."
        )


# LACK says why there is no extension, and is None if there is one.
module, LACK = _load()

# Without OpenMP, the kernels run on torch's pool of threads.
HAS_OPENMP: bool = not LACK and module.has_openmp()

native = torch.ops._genten_cpu

# These are in the order of the extension's `Capability`.
CAPABILITIES = ("default", "avx2", "avx512")
BEST_CAPABILITY: int = 0 if LACK else native.best_capability()


def capability() -> int:
    """Returns the best instruction set that both the CPU and GENTEN_CPU_CAPABILITY allow."""
    cap = os.environ.get("GENTEN_CPU_CAPABILITY")
    if not cap:
        return BEST_CAPABILITY
    if cap.lower() not in CAPABILITIES:
        raise ValueError(f"GENTEN_CPU_CAPABILITY is {cap!r}; use default, avx2 or avx512")
    return min(BEST_CAPABILITY, CAPABILITIES.index(cap.lower()))
