"""Takes in the tensor to be decomposed: checks its values, and brings them to a safe scale."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ...kernels.precision import squared_norm
from ...support import checks
from ...support.arithmetic import largest_magnitude, times_power_of_two
from ...tensors import PreparedTensor, prepare
from ...tensors.base import SolverTensor
from ...tensors.coo import DUPLICATES, Coo, SparseInput, cells_of, checked_coo, coalesce
from ...tensors.dense import DenseTensor
from .footprint import check_memory

Input = SparseInput | PreparedTensor

# Values within 2**±16 can be squared and summed in float32 without overflow or underflow.
_SAFE_EXPONENT = 16


class Data(NamedTuple):
    """The user's tensor is `tensor` times 2**`exponent`."""

    tensor: SolverTensor
    exponent: int
    squared_norm: float

    def identity(self) -> dict[str, Any]:
        return {
            "shape": self.tensor.shape,
            "dtype": str(self.tensor.values.dtype),
            "number of entries": sum(self.tensor.team.gather(len(self.tensor.values))),
            "norm": times_power_of_two(math.sqrt(self.squared_norm), self.exponent),
        }


def check_finite(tensor: SolverTensor) -> float:
    """Refuses NaN and infinity, and returns the largest magnitude."""
    values = tensor.values
    peak = largest_magnitude(values)
    if not math.isfinite(peak):
        position = int((~values.isfinite()).nonzero()[0])
        raise ValueError(
            f"x holds {float(values[position])} at coordinate {tensor.coordinate(position)}, "
            "but every value must be finite"
        )
    return peak


def solver_tensor(x: Input | SolverTensor, rank: int) -> SolverTensor:
    """Lays a user's tensor out, unless that has been done."""
    if isinstance(x, SolverTensor):
        return x
    if isinstance(x, Tensor) and checks.is_dense(x):
        return DenseTensor.of(x)
    return (x if isinstance(x, PreparedTensor) else prepare(x, rank=rank))._tensor


def take_data(tensor: SolverTensor, rank: int, *, rescale: bool = True) -> Data:
    team = tensor.team
    with team.together():
        check_memory(tensor, rank)
        peak = check_finite(tensor)
    exponent = math.frexp(max(team.gather(peak)))[1]
    if abs(exponent) <= _SAFE_EXPONENT or not rescale:
        exponent = 0
    else:
        tensor = tensor.map_values(lambda stored: times_power_of_two(stored, -exponent))
    return Data(tensor, exponent, float(team.sum(squared_norm(tensor.values))))


def observed_entries(x: Input, duplicates: str, *, nan_is_missing: bool) -> Coo:
    """Returns the stored entries, zeros among them, in sorted order."""
    checks.check_choice("duplicates", duplicates, DUPLICATES)
    if isinstance(x, Tensor) and checks.is_dense(x):
        dense = DenseTensor.of(x).entries
        return cells_of(dense, ~dense.isnan() if nan_is_missing else None).compact_copy()
    if isinstance(x, PreparedTensor):
        if x._summed_repeats and duplicates != "sum":
            raise ValueError(
                f"x had {x._summed_repeats:,} repeated coordinates, which prepare added up; "
                "pass the tensor itself, or set duplicates to sum"
            )
        coo = x._tensor.coo()
    else:
        coo = checked_coo(x)
    return coalesce(coo.widened(), duplicates).compact_copy()
