"""Derivatives of the operators, each written with the operators, so that any order works.

Every operator here is linear in its values, in its weights and in each factor.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .operation import FACTORS, VALUES, WEIGHTS, Operation
from .partials import Partials


def gradients(
    operation: Operation,
    tensors: Sequence[Any],
    needed: Sequence[bool],
    incoming: Tensor,
    compute: Partials,
) -> list[Tensor | None]:
    results: list[Tensor | None] = [None] * len(tensors)
    ignored = operation.ignored(tensors)
    if ignored is not None and needed[ignored]:
        # Zeros must stay in a graph: `gradgradcheck` miscounts outputs that are not in it.
        like = torch.clone if torch.is_grad_enabled() else torch.empty_like
        results[ignored] = like(tensors[ignored]).zero_()

    # With the incoming gradient in its place, the loss is one sum over nonzeros and columns.
    operands = list(tensors)
    operands[ignored or VALUES] = incoming
    source, _, weights, values, *factors = operands
    wanted = [at - FACTORS for at in range(WEIGHTS, len(tensors)) if needed[at] and at != ignored]
    if wanted:
        found = compute(source, values, weights, factors, wanted)
        for by, partial in zip(wanted, found, strict=True):
            results[FACTORS + by] = partial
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
    if operation.mode is not None and all(dim is None for dim in (*dims[:WEIGHTS], dims[VALUES])):
        # An MTTKRP's columns are independent, so a batch is just more of them.
        stacks = [
            _batch_beside_rank(tensor, dim, size)
            for tensor, dim in zip(tensors[WEIGHTS:], dims[WEIGHTS:], strict=True)
        ]
        wide = [None if stack is None else stack.flatten(-2) for stack in stacks]
        wide[VALUES - WEIGHTS] = tensors[VALUES]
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
