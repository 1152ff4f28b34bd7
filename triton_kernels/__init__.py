"""The GPU kernels, installed as `torch_genten.triton_kernels`.

`torch_genten.kernels.triton` builds the methods of `Kernels` from these launchers.
"""

from .adam import adam_step
from .blocked import blocked
from .conjugate import advance_descent, begin_descent
from .convolution import filter_and_expand
from .cp_values import cp_values
from .gram import gram_parts, measure
from .launch import INTERPRETED
from .permuted import fused_permuted, in_walking_order, permuted
from .revival import revive
from .updates import hals_rows, solve_rows

__all__ = [
    "INTERPRETED",
    "adam_step",
    "advance_descent",
    "begin_descent",
    "blocked",
    "cp_values",
    "filter_and_expand",
    "fused_permuted",
    "gram_parts",
    "hals_rows",
    "in_walking_order",
    "measure",
    "permuted",
    "revive",
    "solve_rows",
]
