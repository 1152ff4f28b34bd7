"""Loads the C++ extension and chooses its instruction set."""

import importlib
import os

import torch

try:
    importlib.import_module("torch_genten._C")
except ImportError as error:
    raise ImportError(
        f"torch-genten's C++ extension is missing or cannot be loaded ({error}). Rebuild it: in a "
        "checkout, run `make build`, or `pip install --force-reinstall --no-deps .` in the "
        "environment that you use. That needs a C++ compiler with OpenMP."
    ) from error

native = torch.ops._genten_cpu

# In the order of the extension's `Capability`.
CAPABILITIES = ("default", "avx2", "avx512")
_BEST: int = native.best_capability()


def capability() -> int:
    """The best instruction set that both the CPU and GENTEN_CPU_CAPABILITY allow."""
    cap = os.environ.get("GENTEN_CPU_CAPABILITY")
    if not cap:
        return _BEST
    if cap.lower() not in CAPABILITIES:
        raise ValueError(f"GENTEN_CPU_CAPABILITY is {cap!r}; use default, avx2 or avx512")
    return min(_BEST, CAPABILITIES.index(cap.lower()))
