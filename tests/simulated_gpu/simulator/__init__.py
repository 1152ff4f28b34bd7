"""A GPU made of a CPU.

Its tensors are CPU tensors whose storage bears a mark (`places`). `patches` makes torch's Python
functions believe in those marks, `rules` holds every operator to CUDA's rules, and `stream` counts
launches and waits. `driver` runs the PTX that Triton generates, on the interpreter in `machine/`.

The patches are global, so all this needs a process of its own.
"""

import torch

from . import driver, patches, rules

GPU = torch.device("cuda", 1)


def install():
    """Gives this process two GPUs, of which cuda:0 is the current one."""
    patches.install()
    driver.install()
    rules.CudaRules().__enter__()
