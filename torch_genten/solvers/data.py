"""Takes in the tensor to be decomposed: checks its values, and brings them to a safe scale."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops import checks
from ..ops.machine import memory_bytes
from ..tensors import PreparedTensor, prepare
from ..tensors.base import SolverTensor
from ..tensors.coo import DUPLICATES, Coo, SparseInput, cells_of, checked_coo, coalesce, is_dense
from ..tensors.dense import DenseTensor
from ..tensors.entries import Entries

Input = SparseInput | PreparedTensor

# Values within 2**±16 can be squared and summed in float32 without overflow or underflow.
_SAFE_EXPONENT = 16
_NORM_CHUNK = 1 << 18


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


def times_power_of_two(values: Any, exponent: int) -> Any:
    """Exact, and in two steps, since 2**exponent itself may not fit the dtype."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def squared_norm(values: Tensor) -> Tensor:
    """Summed in float64."""
    return torch.stack([part.double().square().sum() for part in values.split(_NORM_CHUNK)]).sum()


def model_bytes(shape: Sequence[int], rank: int, itemsize: int) -> int:
    """What a run holds beside the tensor: the start, the working factors, and rank × rank work."""
    return 2 * sum(shape) * rank * itemsize + (len(shape) + 4) * rank * rank * 8


def run_bytes(x: Coo | Tensor, rank: int) -> int:
    """An estimate for `cp_als`, with the input, its prepared copy and the returned model."""
    values = x if isinstance(x, Tensor) else x.values
    size = checks.working_dtype(values.dtype).itemsize
    if isinstance(x, Tensor):
        held = x.numel() * size + 4 * math.isqrt(x.numel()) * rank * size
    else:
        # Narrow indices are made once while laying out, and once to keep.
        held = x.nnz * (16 * len(x.shape) + 2 * size)
    return held + model_bytes(x.shape, rank, size) * 3 // 2


def check_memory(tensor: SolverTensor | Coo, rank: int) -> None:
    """Refuses what is sure not to fit, since the system might kill the process for trying."""
    if 0 in tensor.shape:
        raise ValueError(f"x has shape {tensor.shape}, but every mode needs a length of at least 1")
    needed = model_bytes(tensor.shape, rank, checks.working_dtype(tensor.values.dtype).itemsize)
    if tensor.values.is_cpu and needed > memory_bytes():
        raise MemoryError(
            f"rank {rank} on shape {tensor.shape} needs at least {needed // 10**8 / 10:,.1f} GB of "
            f"memory, but there are {memory_bytes() / 1e9:,.1f} GB"
        )


def check_finite(tensor: SolverTensor) -> float:
    """Returns the largest magnitude."""
    values = tensor.values
    peak = float(torch.stack(values.aminmax()).abs().max()) if len(values) else 0.0
    if not math.isfinite(peak):
        position = int((~values.isfinite()).nonzero()[0])
        raise ValueError(
            f"x holds {float(values[position])} at coordinate {tensor.coordinate(position)}, "
            "but every value must be finite"
        )
    return peak


def solver_tensor(x: Input, rank: int) -> SolverTensor:
    if isinstance(x, Tensor) and is_dense(x):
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


def observed_entries(x: Input, duplicates: str, *, nan_is_missing: bool) -> Entries:
    """The stored entries, zeros among them, in sorted order."""
    checks.check_choice("duplicates", duplicates, DUPLICATES)
    if isinstance(x, Tensor) and is_dense(x):
        dense = DenseTensor.of(x).entries
        return Entries.of(cells_of(dense, ~dense.isnan() if nan_is_missing else None))
    if isinstance(x, PreparedTensor):
        if x._summed_repeats and duplicates != "sum":
            raise ValueError(
                f"x had {x._summed_repeats:,} repeated coordinates, which prepare added up; "
                "pass the tensor itself, or set duplicates to sum"
            )
        coo = x._tensor.coo()
    else:
        coo = checked_coo(x)
    coo = coo._replace(values=coo.values.to(checks.working_dtype(coo.values.dtype)))
    return Entries.of(coalesce(coo, duplicates))
