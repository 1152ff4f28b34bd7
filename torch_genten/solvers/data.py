"""Takes in the tensor to be decomposed: checks its values, and brings them to a safe scale."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.machine import memory_bytes
from ..tensors import PreparedTensor, prepare
from ..tensors.base import SolverTensor
from ..tensors.coo import SparseInput
from ..tensors.dense import DenseTensor

# Values within 2**±16 can be squared and summed in float32 without overflow or underflow.
_SAFE_EXPONENT = 16
_NORM_CHUNK = 1 << 18


class Data(NamedTuple):
    """The user's tensor is `tensor` times 2**`exponent`."""

    tensor: SolverTensor
    exponent: int
    squared_norm: float


def times_power_of_two(values: Tensor, exponent: int) -> Tensor:
    """Exact, and in two steps, since 2**exponent itself may not fit the dtype."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def _check_memory(tensor: SolverTensor, rank: int) -> None:
    """Refuses what is sure not to fit, since the system might kill the process for trying."""
    factors = sum(tensor.shape) * rank * tensor.values.itemsize
    needed = factors + (len(tensor.shape) + 4) * rank * rank * 8
    if tensor.values.is_cpu and needed > memory_bytes():
        raise MemoryError(
            f"rank {rank} on shape {tensor.shape} needs at least {needed / 1e9:,.1f} GB of memory, "
            f"but there are {memory_bytes() / 1e9:,.1f} GB"
        )


def take_data(x: SparseInput | PreparedTensor, rank: int) -> Data:
    tensor: SolverTensor
    if isinstance(x, Tensor) and x.layout == torch.strided and not x.is_nested:
        tensor = DenseTensor.of(x)
    else:
        tensor = (x if isinstance(x, PreparedTensor) else prepare(x, rank=rank))._tensor
    if 0 in tensor.shape:
        raise ValueError(f"x has shape {tensor.shape}, but every mode needs a length of at least 1")
    _check_memory(tensor, rank)
    values = tensor.values
    if len(values) == 0:
        return Data(tensor, 0, 0.0)
    peak = float(torch.stack(values.aminmax()).abs().max())
    if not math.isfinite(peak):
        position = int((~values.isfinite()).nonzero()[0])
        raise ValueError(
            f"x holds {float(values[position])} at coordinate {tensor.coordinate(position)}, "
            "but every value must be finite"
        )
    exponent = math.frexp(peak)[1]
    if abs(exponent) <= _SAFE_EXPONENT:
        exponent = 0
    else:
        tensor = tensor.map_values(lambda stored: times_power_of_two(stored, -exponent))
    chunks = (chunk.double() for chunk in tensor.values.split(_NORM_CHUNK))
    return Data(tensor, exponent, float(sum(chunk.square().sum() for chunk in chunks)))
