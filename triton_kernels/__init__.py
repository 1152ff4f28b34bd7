"""The GPU kernels, installed as `torch_genten.triton_kernels`.

The launchers take the arguments of the methods of `torch_genten.kernels.plain.Kernels`.
"""

from .blocked import blocked
from .cp_values import cp_values
from .launch import INTERPRETED
from .permuted import fused_permuted, permuted

__all__ = ["INTERPRETED", "blocked", "cp_values", "fused_permuted", "permuted"]
