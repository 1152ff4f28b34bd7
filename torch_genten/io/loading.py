"""`load`: from a file to a tensor."""

import math
import os

import torch
from torch import Tensor

from ..ops.sorting import KEY_LIMIT
from ..tensors import PreparedTensor, prepare
from ..tensors.coo import coalesce
from .tns import read_tns


def load(path: str | os.PathLike[str]) -> Tensor | PreparedTensor:
    """Reads a FROSTT `.tns` file, plain or gzipped, as a coalesced float64 sparse COO tensor.

    Indices start at 1, unless one of them is 0. Each mode is as long as its largest index, and
    repeated coordinates add up. A shape of 2**63 cells or more, which torch cannot hold, gives a
    prepared tensor.
    """
    coo = read_tns(os.fspath(path))
    if math.prod(coo.shape) >= KEY_LIMIT:
        return prepare(coo)
    indices, values, shape = coalesce(coo)
    return torch.sparse_coo_tensor(
        indices, values, shape, is_coalesced=True, check_invariants=False, device=values.device
    )
