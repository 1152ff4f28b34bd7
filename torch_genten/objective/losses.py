"""The losses of generalized CP, after Hong, Kolda and Duersch (2020), and their domains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from ..support.alerts import warn
from ..support.arithmetic import largest_magnitude
from ..tensors.coo import Coo

# This is added to the model's value, so that the logarithm of a value of 0 is finite.
FLOOR = 1e-10
# If every datum is below this, much of the model lies near `FLOOR`, so Poisson fits warn.
_LEAST_PEAK = 1e4 * FLOOR

# A function of the data and of the model's values, which returns each entry's loss.
LossFunction = Callable[[Tensor, Tensor], Tensor]


class Loss(ABC):
    """The loss of one cell, as a function of its datum x and of the model's value m.

    Attributes:
        name: what `loss=` and model files call it.
        domain: the data that it admits, in words for an error message.
        nonnegative: whether it needs a model without negative values.
        best_multiple: the model's value that suits a datum best, as a multiple of that datum. It
            is None if the least loss is 0, or is not known.
    """

    name = "custom"
    domain = "finite"
    nonnegative = False
    best_multiple: float | None = None

    @property
    def is_custom(self) -> bool:
        """Whether it is the user's own code, which no file can hold."""
        return self.name not in LOSSES

    def admits(self, x: Tensor) -> Tensor:
        """Flags the data that lie in the domain."""
        return x.isfinite()

    @abstractmethod
    def value(self, x: Tensor, m: Tensor) -> Tensor:
        """Returns each entry's loss."""

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        """Returns the derivative of each entry's loss by m. By default autograd finds it."""
        return derivatives(self.value, x, m, 1)[0]

    def mean(self, m: Tensor) -> Tensor:
        """Returns the datum that the model expects on average, where its value is m."""
        return m

    def excess(self, x: Tensor, m: Tensor) -> Tensor:
        """Returns each entry's loss above the least that it could have, if that is known.

        For least squares it is the squared difference, and for Poisson half the deviance.
        """
        if self.best_multiple is None:
            return self.value(x, m)
        return self.value(x, m) - self.value(x, self.best_multiple * x)


class _Gaussian(Loss):
    name = "gaussian"

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return (x - m).square()

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        return 2 * (m - x)


class _Poisson(Loss):
    name = "poisson"
    domain = "at least 0"
    nonnegative = True
    best_multiple = 1.0

    def admits(self, x: Tensor) -> Tensor:
        return x >= 0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return m - x * (m + FLOOR).log()

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 - x / (m + FLOOR)


class _BernoulliLogit(Loss):
    name = "bernoulli-logit"
    domain = "0 or 1"

    def admits(self, x: Tensor) -> Tensor:
        return (x == 0) | (x == 1)

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return m.logaddexp(m.new_zeros(())) - x * m

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        return m.sigmoid() - x

    def mean(self, m: Tensor) -> Tensor:
        return m.sigmoid()


class _BernoulliOdds(_BernoulliLogit):
    name = "bernoulli"
    nonnegative = True

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return m.log1p() - x * (m + FLOOR).log()

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 / (1 + m) - x / (m + FLOOR)

    def mean(self, m: Tensor) -> Tensor:
        return m / (1 + m)


class _Gamma(Loss):
    name = "gamma"
    domain = "positive"
    nonnegative = True
    best_multiple = 1.0

    def admits(self, x: Tensor) -> Tensor:
        return x > 0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        m = _floored(x, m)
        return x / m + m.log()

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        m = _floored(x, m)
        return (1 - x / m) / m


class _Rayleigh(_Gamma):
    name = "rayleigh"
    best_multiple = math.pi**0.5 / 2

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        m = _floored(x, m)
        return 2 * m.log() + math.pi / 4 * (x / m).square()

    def slope(self, x: Tensor, m: Tensor) -> Tensor:
        m = _floored(x, m)
        return (2 - math.pi / 2 * (x / m).square()) / m


def _floored(x: Tensor, m: Tensor) -> Tensor:
    return m + FLOOR * x.clamp(max=1)


_BUILT_IN = _Gaussian(), _Poisson(), _BernoulliOdds(), _BernoulliLogit(), _Gamma(), _Rayleigh()
LOSSES = {loss.name: loss for loss in _BUILT_IN}


class FunctionLoss(Loss):
    """A user's function. It is None in a model that comes from a file."""

    def __init__(self, function: Any = None) -> None:
        self._function = function
        self.is_lost = function is None

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        result = self._function(x, m)
        is_tensor = isinstance(result, Tensor)
        if not is_tensor or result.shape != m.shape:
            found = f"shape {tuple(result.shape)}" if is_tensor else type(result).__name__
            raise ValueError(
                f"loss must return one value for each entry, a tensor of shape {tuple(m.shape)}, "
                f"but it returned {found}"
            )
        if m.requires_grad and not result.requires_grad:
            raise ValueError("loss must be differentiable by autograd in its second argument")
        return result


def derivatives(function: LossFunction, x: Tensor, m: Tensor, count: int) -> list[Tensor]:
    """Returns the first `count` derivatives of each entry's loss by the model's value."""
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, since autograd cannot save what was made in inference mode.
        m = m.clone().requires_grad_()
        found = [function(x.clone(), m)]
        for left in reversed(range(count)):
            total = found[-1].sum()
            if total.requires_grad:
                found += torch.autograd.grad(
                    total, m, create_graph=left > 0, materialize_grads=True
                )
            else:
                found.append(torch.zeros_like(m))
    return [derivative.detach() for derivative in found[1:]]


def find_loss(loss: Any) -> Loss:
    """Takes a name, a function, or a `Loss`."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        return FunctionLoss(loss)
    checks.check_choice("loss", loss, LOSSES)
    return LOSSES[loss]


def _first_absent(entries: Coo) -> tuple[int, ...]:
    """Finds the first cell without an entry. The entries must be sorted."""
    numbers = torch.arange(entries.nnz + 1, device=entries.device)
    differs = numbers == entries.nnz
    cells: list[Tensor] = []
    for row, length in zip(entries.indices.unbind()[::-1], entries.shape[::-1], strict=True):
        cells.insert(0, numbers % length)
        differs[:-1] |= cells[0][:-1] != row
        numbers = numbers // length
    first = int(differs.nonzero()[0])
    return tuple(int(cell[first]) for cell in cells)


def check_domain(loss: Loss, entries: Coo, implicit_zeros: bool) -> None:
    """Refuses data that the loss does not admit, and warns of data that it would misjudge."""
    check_admitted(loss, entries)
    if implicit_zeros and not loss.admits(entries.values.new_zeros(())):
        raise ValueError(
            f"x has an implicit zero at coordinate {_first_absent(entries)}, {_need_of(loss)}; "
            "if the entries that are not stored are unknown, set unstored to missing"
        )
    if loss.name == "poisson":
        warn_of_tiny_counts(largest_magnitude(entries.values))


def _need_of(loss: Loss) -> str:
    return f"but the {loss.name} loss needs every entry to be {loss.domain}"


def check_admitted(loss: Loss, entries: Coo) -> None:
    """Names the first of these entries that the loss does not admit."""
    outside = (~loss.admits(entries.values)).nonzero()
    if len(outside):
        position = int(outside[0])
        raise ValueError(
            f"x holds {float(entries.values[position])} at coordinate "
            f"{entries.coordinate(position)}, {_need_of(loss)}"
        )


def warn_of_tiny_counts(peak: float) -> None:
    if 0 < peak < _LEAST_PEAK:
        warn(
            f"the largest value of x is {peak:.3g}, but the Poisson loss takes a model below "
            f"{FLOOR:g} for that much, so the fit cannot be trusted; multiply x by {1 / peak:.0e}"
        )
