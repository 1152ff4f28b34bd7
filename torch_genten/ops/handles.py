"""Passes a prepared tensor through an operator, whose arguments can only be tensors and numbers.

The handle is one random number in a tensor, so compiled code depends neither on the layout nor on
the number of nonzeros. Its storage owns the prepared tensor, and a graph that saved the handle for
its backward pass therefore keeps that alive.
"""

import secrets
import sys
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Mttkrp = Callable[[Sequence[Tensor], int, Tensor | None], Tensor]


class _Owner(bytearray):
    mttkrp: Mttkrp


_owners: weakref.WeakValueDictionary[int, _Owner] = weakref.WeakValueDictionary()


def make_handle(mttkrp: Mttkrp) -> Tensor:
    key = secrets.randbits(63)
    _owners[key] = owner = _Owner(key.to_bytes(8, sys.byteorder))
    owner.mttkrp = mttkrp
    # A graph may not save a tensor that was made in inference mode.
    with torch.inference_mode(False):
        return torch.frombuffer(owner, dtype=torch.int64)


def prepared_mttkrp(
    handle: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None
) -> Tensor:
    owner = _owners.get(int(handle))
    if owner is None:
        raise RuntimeError(
            "this program uses a prepared tensor that no longer exists, or that lives in another "
            "process; to export a program and save it, use torch.ops.genten.mttkrp"
        )
    return owner.mttkrp(factors, mode, weights)
