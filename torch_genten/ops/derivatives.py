"""Derivatives of the operators, each written with the operators, so that any order works.

Every operator here is linear in its values, in its weights and in each factor.
"""

from collections.abc import Mapping, Sequence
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

    # Put the incoming gradient in the slot that the operator does not read: the result's factor, or
    # the values. Every gradient is then a partial derivative of one sum over nonzeros and columns.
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


def _with_one_replaced(
    tensors: Sequence[Any], at: int, replacement: Tensor, wanted: Sequence[int], compute: Partials
) -> dict[int, Tensor]:
    """Returns the wanted derivatives of the sum in which one operand has been replaced.

    The sum is linear in that operand, so the derivative by it does not depend on it.
    """
    operands = list(tensors)
    operands[at] = replacement
    source, _, weights, values, *factors = operands
    others = [by for by in wanted if FACTORS + by != at]
    found = compute(source, values, weights, factors, others) if others else []
    return dict(zip(others, found, strict=True))


def second_derivatives(
    tensors: Sequence[Any],
    directions: Mapping[int, Tensor | None],
    wanted: Sequence[int],
    compute: Partials,
) -> list[Tensor]:
    """Multiplies the sum's Hessian by directions for some of its operands, given by position.

    The Hessian is symmetric, so this is both the backward and the forward rule for `Partials`.
    """
    terms = [
        _with_one_replaced(tensors, at, direction, wanted, compute)
        for at, direction in directions.items()
        if direction is not None
    ]

    def total(by: int) -> Tensor:
        parts = [term[by] for term in terms if by in term]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(tensors[FACTORS + by])

    return list(map(total, wanted))
