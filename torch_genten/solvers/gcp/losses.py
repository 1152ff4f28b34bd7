"""The losses of generalized CP, after Hong, Kolda and Duersch (2020), and their domains."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...support import checks
from ...tensors.coo import Coo

# Keeps the logarithm of a model value of 0 finite.
FLOOR = 1e-10

# From the data and the model's values, each entry's loss.
LossFunction = Callable[[Tensor, Tensor], Tensor]


class Domain(NamedTuple):
    text: str
    holds: Callable[[Tensor], Tensor]


_ANY = Domain("finite", torch.isfinite)
_COUNT = Domain("at least 0", lambda x: x >= 0)
_BINARY = Domain("0 or 1", lambda x: (x == 0) | (x == 1))
_POSITIVE = Domain("positive", lambda x: x > 0)


class Loss(NamedTuple):
    """A loss, and the data that it takes.

    Attributes:
        slope: the derivative of `function` by the model's value.
        nonnegative: whether the model's values must be.
    """

    name: str
    function: LossFunction
    slope: LossFunction
    domain: Domain
    nonnegative: bool


def _floored(x: Tensor, m: Tensor) -> Tensor:
    return m + FLOOR * x.clamp(max=1)


def _gamma(x: Tensor, m: Tensor) -> Tensor:
    m = _floored(x, m)
    return x / m + m.log()


def _gamma_slope(x: Tensor, m: Tensor) -> Tensor:
    m = _floored(x, m)
    return (1 - x / m) / m


def _rayleigh(x: Tensor, m: Tensor) -> Tensor:
    m = _floored(x, m)
    return 2 * m.log() + math.pi / 4 * (x / m).square()


def _rayleigh_slope(x: Tensor, m: Tensor) -> Tensor:
    m = _floored(x, m)
    return (2 - math.pi / 2 * (x / m).square()) / m


_NAMED = (
    Loss("gaussian", lambda x, m: (x - m).square(), lambda x, m: 2 * (m - x), _ANY, False),
    Loss(
        "poisson",
        lambda x, m: m - x * (m + FLOOR).log(),
        lambda x, m: 1 - x / (m + FLOOR),
        _COUNT,
        True,
    ),
    Loss(
        "bernoulli",
        lambda x, m: m.log1p() - x * (m + FLOOR).log(),
        lambda x, m: 1 / (1 + m) - x / (m + FLOOR),
        _BINARY,
        True,
    ),
    Loss(
        "bernoulli-logit",
        lambda x, m: m.logaddexp(m.new_zeros(())) - x * m,
        lambda x, m: m.sigmoid() - x,
        _BINARY,
        False,
    ),
    Loss("gamma", _gamma, _gamma_slope, _POSITIVE, True),
    Loss("rayleigh", _rayleigh, _rayleigh_slope, _POSITIVE, True),
)
LOSSES = {loss.name: loss for loss in _NAMED}


def derivatives(function: LossFunction, x: Tensor, m: Tensor, count: int) -> list[Tensor]:
    """Returns the first `count` derivatives of each entry's loss by the model's value."""
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, since autograd cannot save what was made in inference mode.
        m = m.clone().requires_grad_()
        found = [function(x.clone(), m)]
        for left in reversed(range(count)):
            found += (
                torch.autograd.grad(
                    found[-1].sum(), m, create_graph=left > 0, materialize_grads=True
                )
                if found[-1].requires_grad
                else [torch.zeros_like(m)]
            )
    return [derivative.detach() for derivative in found[1:]]


def find_loss(loss: Any) -> Loss:
    if not callable(loss):
        checks.check_choice("loss", loss, LOSSES)
        return LOSSES[loss]

    def checked(x: Tensor, m: Tensor) -> Tensor:
        result = loss(x, m)
        if not isinstance(result, Tensor) or result.shape != m.shape:
            found = (
                f"shape {tuple(result.shape)}"
                if isinstance(result, Tensor)
                else type(result).__name__
            )
            raise ValueError(
                f"loss must return one value for each entry, a tensor of shape {tuple(m.shape)}, "
                f"but it returned {found}"
            )
        if m.requires_grad and not result.requires_grad:
            raise ValueError("loss must be differentiable by autograd in its second argument")
        return result

    return Loss("custom", checked, lambda x, m: derivatives(checked, x, m, 1)[0], _ANY, False)


def _first_absent(entries: Coo) -> tuple[int, ...]:
    """Finds the first cell with no entry, which is the first that its sorted entry is not in."""
    numbers = torch.arange(entries.nnz + 1, device=entries.device)
    differs = numbers == entries.nnz
    cells: list[Tensor] = []
    for row, length in zip(
        reversed(entries.indices.unbind()), reversed(entries.shape), strict=True
    ):
        cells.insert(0, numbers % length)
        differs[:-1] |= cells[0][:-1] != row
        numbers = numbers // length
    first = int(differs.nonzero()[0])
    return tuple(int(cell[first]) for cell in cells)


def check_domain(loss: Loss, entries: Coo, implicit_zeros: bool) -> None:
    outside = (~loss.domain.holds(entries.values)).nonzero()
    need = f"but the {loss.name} loss needs every entry to be {loss.domain.text}"
    if len(outside):
        position = int(outside[0])
        raise ValueError(
            f"x holds {float(entries.values[position])} at coordinate "
            f"{entries.coordinate(position)}, {need}"
        )
    if implicit_zeros and not loss.domain.holds(entries.values.new_zeros(())):
        raise ValueError(
            f"x has an implicit zero at coordinate {_first_absent(entries)}, {need}; "
            "if the entries that are not stored are unknown, set unstored to missing"
        )
