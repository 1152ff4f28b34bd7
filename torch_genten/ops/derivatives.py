"""Derivatives of the operators, each written with the operators, so that any order works.

Every operator here is linear in its values, in its weights and in each factor. An `Operation`
takes their tensors in one common order, so that one set of rules serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..kernels.plain.products import MODEL_VALUES
from . import sparse

Kind = Literal["mttkrp", "prepared", "cp_values"]

# The common order. The source is the indices, or a prepared tensor's handle.
SOURCE, PERM, VALUES, WEIGHTS, FACTORS = range(5)


@dataclass(frozen=True)
class Operation:
    """One of the operators, with its mode if it is an MTTKRP."""

    kind: Kind
    mode: int | None = None

    def __call__(self, tensors: Sequence[Any]) -> Tensor:
        operator, arguments = self._bind(tensors)
        return operator(*arguments)

    def redispatch(self, keys: torch.DispatchKeySet, tensors: Sequence[Any]) -> Tensor:
        """Runs only those of the dispatcher's layers that `keys` holds."""
        operator, arguments = self._bind(tensors)
        return operator.redispatch(keys, *arguments)

    def _bind(self, tensors: Sequence[Any]) -> tuple[Any, tuple[Any, ...]]:
        source, perm, values, weights, *factors = tensors
        if self.kind == "mttkrp":
            return torch.ops.genten.mttkrp.coo, (source, values, factors, self.mode, weights, perm)
        if self.kind == "prepared":
            return torch.ops._genten.prepared_mttkrp.default, (source, factors, self.mode, weights)
        return torch.ops.genten.cp_values.default, (source, factors, weights)

    def ignored(self, tensors: Sequence[Any]) -> int | None:
        """Returns the position of the factor that gives an MTTKRP its shape and nothing else."""
        return None if self.mode is None else FACTORS + self.mode % (len(tensors) - FACTORS)


def _passes(
    kind: Kind, tensors: Sequence[Any], modes: Sequence[int], skip_dispatcher: bool
) -> list[Tensor]:
    """Returns the unweighted MTTKRP along each mode, or the model's values for that mark."""
    source, _, values, weights, *factors = tensors
    if skip_dispatcher and modes:
        # A write through NumPy leaves no trace, so this checks the indices again, but once.
        outs = sparse.passes(source, values, factors, weights, modes)
        return [sparse.weighted(out, None, factors[0].dtype) for out in outs]
    return [
        Operation("cp_values")([source, None, None, weights, *factors])
        if mode == MODEL_VALUES
        else Operation(kind, mode)([source, None, values, None, *factors])
        for mode in modes
    ]


def gradients(
    operation: Operation,
    tensors: Sequence[Any],
    needed: Sequence[bool],
    incoming: Tensor,
    skip_dispatcher: bool,
) -> list[Tensor | None]:
    source, _, values, weights, *factors = tensors
    results: list[Tensor | None] = [None] * len(tensors)
    ignored = operation.ignored(tensors)
    # With the incoming gradient in its place, the loss is one sum over nonzeros and columns.
    if ignored is None:
        values = incoming
    else:
        if needed[ignored]:
            # Zeros must stay in a graph: `gradgradcheck` miscounts outputs that are not in it.
            like = torch.empty_like if skip_dispatcher else torch.clone
            results[ignored] = like(tensors[ignored]).zero_()
        factors[ignored - FACTORS] = incoming

    kind: Kind = "prepared" if operation.kind == "prepared" else "mttkrp"
    wanted = [at for at in range(FACTORS, len(tensors)) if needed[at] and at != ignored]
    # The weights' gradient follows from the MTTKRP along any mode.
    places = wanted or [ignored or FACTORS] * needed[WEIGHTS]
    modes = [MODEL_VALUES] * needed[VALUES] + [at - FACTORS for at in places]
    products = _passes(kind, [source, None, values, weights, *factors], modes, skip_dispatcher)
    if needed[VALUES]:
        results[VALUES] = products.pop(0)
    for at, product in zip(places, products, strict=True):
        if wanted:
            results[at] = product if weights is None else product * weights
        if needed[WEIGHTS] and results[WEIGHTS] is None:
            results[WEIGHTS] = (product * factors[at - FACTORS]).sum(0)
    return results


def tangent(
    operation: Operation, tensors: Sequence[Any], tangents: Sequence[Tensor | None]
) -> Tensor:
    ignored = operation.ignored(tensors)
    terms = [
        operation([*tensors[:at], direction, *tensors[at + 1 :]])
        for at, direction in enumerate(tangents)
        if direction is not None and at != ignored
    ]
    return sum(terms[1:], terms[0]) if terms else torch.zeros_like(tensors[ignored or FACTORS])


def batched(
    operation: Operation, tensors: Sequence[Any], dims: Sequence[int | None], size: int
) -> tuple[Tensor, int]:
    """Runs a batch for `vmap`, and returns the result and where its batch dimension is."""
    if operation.mode is not None and all(dim is None for dim in dims[:WEIGHTS]):
        # An MTTKRP's columns are independent, so a batch is just more of them.
        stacks = [
            _batch_beside_rank(tensor, dim, size)
            for tensor, dim in zip(tensors[WEIGHTS:], dims[WEIGHTS:], strict=True)
        ]
        wide = [None if stack is None else stack.flatten(-2) for stack in stacks]
        result = operation([*tensors[:WEIGHTS], *wide])
        return result.unflatten(1, stacks[-1].shape[-2:]), 1  # type: ignore[union-attr]
    members = [
        [t if dim is None else t.select(dim, k) for t, dim in zip(tensors, dims, strict=True)]
        for k in range(size)
    ]
    return torch.stack([operation(member) for member in members]), 0


def _batch_beside_rank(tensor: Tensor | None, dim: int | None, size: int) -> Tensor | None:
    if tensor is None:
        return None
    if dim is None:
        return tensor.unsqueeze(-2).expand(*tensor.shape[:-1], size, tensor.shape[-1])
    return tensor.movedim(dim, -2)
