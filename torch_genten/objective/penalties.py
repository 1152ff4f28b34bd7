"""Penalties and constraints on one factor."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.plain.rows import shrunk
from ..support.checks import check_flag, check_integer, check_nonnegative
from .roughness import Link, Roughness, interpolated


class Penalty:
    """A term of the objective that depends on one factor. A subclass gives `value` and `prox`.

    It sees the factor with the weights in it, `model.factors[mode] * model.weights`. The other
    factors have unit columns or are fixed, so none of them can take over scale to dodge it. It must
    treat all columns alike, since the components are sorted at the end. No file holds a user's
    code, so in a loaded model this base class stands for a subclass.

    Attributes:
        ties_rows: whether a row depends on others, or on its own place. A subclass that treats each
            row alone, and keeps one of zeros at zero, may set it to False. It is then not shown the
            rows of empty slices, which saves time.

    Example:
        >>> class FewRows(genten.penalties.Penalty):  # the group lasso, which zeroes whole rows
        ...     def value(self, factor):
        ...         return float(factor.norm(dim=1).sum())
        ...     def prox(self, factor, step):
        ...         return factor * (1 - step / factor.norm(dim=1, keepdim=True)).clamp(min=0)
        >>> x = torch.tensor([[3.0, 4.0], [0.1, 0.2]])
        >>> genten.cp_als(x, 1, penalties={0: FewRows()}).factors[0][1].abs()
        tensor([0.])
    """

    ties_rows = True

    def value(self, factor: Tensor) -> float:
        """Returns the penalty on a (length, rank) factor. A constraint gives 0 or infinity."""
        raise NotImplementedError

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Returns the matrix A that minimises step · value(A) + ‖A − factor‖² / 2."""
        raise NotImplementedError


@dataclass(frozen=True)
class L1(Penalty):
    """strength · Σ |A|, the lasso, which sets small entries to exactly zero.

    Args:
        strength: in the units of the data. Under least squares, a slice roughly keeps its part in a
            component if the norm of that part is above half of this.

    Example:
        >>> x = torch.tensor([[3.0, 4.0], [0.3, 0.4]])
        >>> model = genten.cp_als(x, 1, penalties={0: genten.penalties.L1(2)})
        >>> (model.factors[0] * model.weights).abs().flatten()
        tensor([4., 0.])
    """

    strength: float
    ties_rows = False

    def __post_init__(self) -> None:
        vars(self)["strength"] = check_nonnegative("strength", self.strength)

    def value(self, factor: Tensor) -> float:
        return self.strength * float(factor.abs().sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return shrunk(factor, step * self.strength, nonnegative=False)


@dataclass(frozen=True)
class Smooth(Penalty):
    """strength · Σ ‖A[t + 1] − A[t]‖², which ties each row to its neighbours.

    It also fills in the rows of unknown slices, and lets the model `forecast`.

    Args:
        strength: under least squares, it is about the square of the number of rows over which the
            data are averaged. None learns it, by leaving whole slices out. With a period it may be
            a pair: one strength for the neighbours, and one for the rows a period apart.
        period: such as 7 for days. It adds strength · Σ ‖A[t + period] − A[t]‖². Neighbours are
            then compared after each row has lost the mean of the rows at its place in the period,
            so that a pattern which repeats exactly costs nothing.
        cyclic: whether the first row follows the last, as with the hours of a day.

    Example:
        >>> x = torch.tensor([[0.0], [3.0]])
        >>> model = genten.cp_als(x, 1, penalties={0: genten.penalties.Smooth(1)})
        >>> model.predict([[0, 1], [0, 0]]).round()
        tensor([1., 2.])
    """

    strength: float | tuple[float, float] | None = None
    period: int | None = None
    cyclic: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"cyclic": check_flag("cyclic", self.cyclic)}
        if self.period is not None:
            checked["period"] = check_integer("period", self.period, 2)
        if self.period and isinstance(self.strength, tuple | list) and len(self.strength) == 2:
            checked["strength"] = tuple(check_nonnegative("strength", s) for s in self.strength)
        elif self.strength is not None:
            checked["strength"] = check_nonnegative("strength", self.strength)
        vars(self).update(checked)

    def _links(self) -> list[Link]:
        if self.strength is None:
            raise ValueError("this Smooth has no strength; model.penalties has the learned one")
        near, far = self.strength if isinstance(self.strength, tuple) else [self.strength] * 2
        links = [Link(near, 1, self.cyclic, self.period)]
        return [*links, Link(far, self.period, self.cyclic)] if self.period else links

    def value(self, factor: Tensor) -> float:
        return float(Roughness(self._links()).by_column(factor).sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        links = (link._replace(strength=2 * step * link.strength) for link in self._links())
        roughness = Roughness(links)
        if not roughness:
            return factor.clone()
        tolerance = torch.finfo(factor.dtype).eps ** 0.75
        return roughness.solve(torch.ones_like(factor[:1]), factor.clone(), tolerance)


@dataclass(frozen=True)
class Simplex(Penalty):
    """Makes each column a distribution: it has no negative entry, and its sum is 1.

    The weights keep the scale, so this factor comes back with such columns, in place of unit ones.

    Example:
        >>> x = torch.tensor([[1.0, 2.0], [3.0, 6.0]])
        >>> genten.cp_als(x, 1, penalties={0: genten.penalties.Simplex()}).factors[0].flatten()
        tensor([0.2500, 0.7500])
    """

    ties_rows = False

    def value(self, factor: Tensor) -> float:
        rounding = torch.finfo(factor.dtype).eps ** 0.5
        holds = factor.min() >= 0 and (factor.sum(0) - 1).abs().max() <= rounding
        return 0.0 if holds else math.inf

    def prox(self, factor: Tensor, step: float) -> Tensor:
        counts = torch.arange(1, len(factor) + 1, device=factor.device)[:, None]
        excesses = factor.sort(0, descending=True).values.cumsum(0) - 1
        return (factor - (excesses / counts).amax(0)).clamp_(min=0)


@dataclass(frozen=True)
class Unimodal(Penalty):
    """Gives each column a single peak: it never falls before that, and never rises after.

    Example:
        >>> x = torch.tensor([[1.0], [4.0], [0.0], [2.0]])
        >>> peak = {0: genten.penalties.Unimodal()}
        >>> model = genten.cp_als(x, 1, nonnegative=True, penalties=peak)
        >>> (model.factors[0] * model.weights).flatten().round()
        tensor([1., 4., 1., 1.])
    """

    def value(self, factor: Tensor) -> float:
        steps = factor.diff(dim=0)
        has_fallen = (steps < 0).cumsum(0) > 0
        return math.inf if (has_fallen & (steps > 0)).any() else 0.0

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return nearest_unimodal(factor, 0.0, nonnegative=False)


def nearest_unimodal(factor: Tensor, threshold: float, *, nonnegative: bool) -> Tensor:
    """Is the joint proximal step of `Unimodal`, `L1` and non-negativity. It runs on the CPU."""
    columns = factor.T.cpu().clone(memory_format=torch.contiguous_format)
    kernels_for(columns.device).fit_unimodal(columns, threshold, nonnegative)
    return columns.T.contiguous().to(factor.device)


@dataclass(frozen=True)
class L2(Penalty):
    """strength · ‖A‖², the ridge penalty of the option `l2`, which is on every mode.

    Unlike the others, it sees the weights spread evenly over the factors that are not fixed.
    """

    strength: float
    ties_rows = False

    def value(self, factor: Tensor) -> float:
        return self.strength * float(factor.square().sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return factor / (1 + 2 * step * self.strength)


@dataclass(frozen=True)
class NonNegative(Penalty):
    """0 if A has no negative entry, and infinite otherwise."""

    ties_rows = False

    def value(self, factor: Tensor) -> float:
        return math.inf if factor.min() < 0 else 0.0

    def prox(self, factor: Tensor, step: float) -> Tensor:
        return factor.clamp(min=0)


# The penalties that files hold, by the names that they have there.
STORED_KINDS: dict[str, type[Penalty]] = {
    "L1": L1,
    "Smooth": Smooth,
    "Simplex": Simplex,
    "Unimodal": Unimodal,
}


def is_custom(penalty: Penalty) -> bool:
    """Says whether it is a user's own code. A subclass of one of ours is."""
    return type(penalty) not in (L2, NonNegative, *STORED_KINDS.values())


def smooths(penalties: Iterable[Penalty]) -> list[Smooth]:
    return [penalty for penalty in penalties if type(penalty) is Smooth]


def roughness_of(penalties: Iterable[Penalty]) -> Roughness:
    """Sums the `Smooth` ones among some penalties."""
    return Roughness(link for smooth in smooths(penalties) for link in smooth._links())


def filled_rows(rows: Tensor, unknown: Tensor, penalties: Sequence[Penalty]) -> Tensor:
    """Replaces the flagged rows as `Smooth` would have them, or else by straight lines."""
    roughness = roughness_of(penalties)
    filled = roughness.filled(rows, unknown) if roughness else interpolated(rows, unknown)
    return filled.clamp_(min=0) if NonNegative() in penalties else filled
