"""Centres a sparse tensor by adding a term of rank 1, which is never formed as a dense tensor."""

import math

import torch
from torch import Tensor

from ...support.arithmetic import times_power_of_two
from ...tensors.sparse import SparseTensor
from ...tensors.streamed import StreamedTensor
from ..data import Data


def with_offset(data: Data, offset: list[Tensor]) -> Data:
    """Adds the outer product of these columns, one for each mode, which are in float64."""
    tensor = data.tensor
    assert isinstance(tensor, SparseTensor)
    lengths = [float(column.norm()) for column in offset]
    weight = times_power_of_two(math.prod(lengths), -data.exponent)
    if not weight:
        return data
    columns = [column / length for column, length in zip(offset, lengths, strict=True)]
    overlap = sum(
        float(torch.ops.genten.cp_values(indices.cpu(), columns) @ values.cpu().double())
        for indices, values in tensor.parts()
    )
    factors = [column.to(tensor.dtype).to(tensor.device) for column in columns]
    return data._replace(
        tensor=StreamedTensor(tensor.shape, tensor, tensor.like.new_tensor([weight]), factors),
        squared_norm=max(data.squared_norm + weight * (2 * overlap + weight), 0.0),
    )
