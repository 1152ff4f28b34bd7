"""A call of any of the operators, with its tensors in one common order.

One set of rules for derivatives and batches then serves them all.
"""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from . import handles, sparse

Kind = Literal["mttkrp", "prepared", "cp_values"]

# The positions of a call's tensors. SOURCE holds the indices or a prepared tensor's handle, and the
# factors start at FACTORS. `partials.py` identifies a tensor by its position minus FACTORS.
SOURCE, PERM, WEIGHTS, VALUES, FACTORS = range(5)

_BODIES: dict[Kind, Any] = {
    "mttkrp": sparse.mttkrp,
    "prepared": handles.prepared_mttkrp,
    "cp_values": sparse.cp_values,
}


class Operation:
    """One of the operators, with its mode if it is an MTTKRP."""

    __slots__ = ("kind", "mode")

    def __init__(self, kind: Kind, mode: int | None = None) -> None:
        self.kind = kind
        self.mode = mode

    def __call__(self, tensors: Sequence[Any]) -> Tensor:
        return self._operator()(*self._arguments(tensors))

    def redispatch(self, keys: torch.DispatchKeySet, tensors: Sequence[Any]) -> Tensor:
        """Runs only those of the dispatcher's layers that `keys` holds."""
        return self._operator().redispatch(keys, *self._arguments(tensors))

    def run_body(self, tensors: Sequence[Any]) -> Tensor:
        """Computes the result directly, as the dispatcher's last layer would."""
        return _BODIES[self.kind](*self._arguments(tensors))

    def check(self, tensors: Sequence[Any]) -> None:
        """Checks the tensors' shapes, dtypes and devices. `PreparedTensor` checks its own."""
        if self.kind == "mttkrp":
            sparse.check_mttkrp(*self._arguments(tensors))
        elif self.kind == "cp_values":
            sparse.check_cp_values(*self._arguments(tensors))

    def ignored(self, tensors: Sequence[Any]) -> int | None:
        """Returns the position of the factor that gives an MTTKRP its shape and nothing else."""
        return None if self.mode is None else FACTORS + self.mode % (len(tensors) - FACTORS)

    def _operator(self) -> Any:
        if self.kind == "mttkrp":
            return torch.ops.genten.mttkrp.coo
        if self.kind == "prepared":
            return torch.ops._genten.prepared_mttkrp.default
        return torch.ops.genten.cp_values.default

    def _arguments(self, tensors: Sequence[Any]) -> tuple[Any, ...]:
        source, perm, weights, values, *factors = tensors
        if self.kind == "mttkrp":
            return source, values, factors, self.mode, weights, perm
        if self.kind == "prepared":
            return source, factors, self.mode, weights
        return source, factors, weights
