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
    """The base class of penalties and constraints on one factor. Subclass it to write your own.

    A subclass defines `value` and `prox`. Both receive the factor with the weights in it,
    `model.factors[mode] * model.weights`. The other factors have unit columns or are fixed, so the
    model cannot avoid the penalty by moving scale to another mode. A penalty must treat all columns
    alike, since the components are sorted at the end.

    Your own penalty works under least squares, in one process. No file holds your code, so in a
    loaded model an instance of this base class marks its place.

    Attributes:
        ties_rows: Whether the penalty on a row depends on other rows, or on the row's position. Set
            it to False in a subclass that treats each row alone and leaves a row of zeros at zero.
            The solver can then leave out the rows of empty slices, which saves time.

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
        """Evaluates the penalty.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.

        Returns:
            The amount that is added to the loss. A constraint gives 0 where it holds, and infinity
                elsewhere.

        Raises:
            NotImplementedError: The subclass does not define this method.

        Example:
            >>> genten.penalties.L1(2).value(torch.tensor([[1.0], [-3.0]]))
            8.0
        """
        raise NotImplementedError

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Applies the penalty's proximal operator, by which a solver lowers it.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.
            step: The multiple of the penalty, at least 0. A larger step moves the result further.

        Returns:
            The matrix A that minimises `step · value(A) + ‖A − factor‖² / 2`. For a constraint,
                that is the nearest matrix that meets it.

        Raises:
            NotImplementedError: The subclass does not define this method.

        Example:
            >>> genten.penalties.L1(2).prox(torch.tensor([[0.5], [3.0]]), 0.5).flatten()
            tensor([0., 2.])
        """
        raise NotImplementedError


@dataclass(frozen=True)
class L1(Penalty):
    """The lasso, which makes a factor sparse by setting its small entries to exactly zero.

    It adds `strength · Σ |B|` to the loss, where B is the mode's factor times the weights.

    Args:
        strength: How hard the entries are pulled to zero, in the units of the data. Under least
            squares, an entry of B is the norm of one slice's part in one component, and it becomes
            zero if that is below about half of the strength. Try a few times the noise of one cell.

    Attributes:
        strength: The strength, as a float.

    Raises:
        TypeError: `strength` is not a number.
        ValueError: `strength` is negative or not finite.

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
        """Evaluates the penalty.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.

        Returns:
            The strength times the sum of the entries' absolute values.

        Example:
            >>> genten.penalties.L1(2).value(torch.tensor([[1.0], [-3.0]]))
            8.0
        """
        return self.strength * float(factor.abs().sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Moves each entry towards zero by `step · strength`, and stops at zero.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.
            step: The multiple of the penalty, at least 0. A larger step moves the result further.

        Returns:
            A new matrix of the same shape.

        Example:
            >>> genten.penalties.L1(1).prox(torch.tensor([[0.5], [3.0]]), 1.0).flatten()
            tensor([0., 2.])
        """
        return shrunk(factor, step * self.strength, nonnegative=False)


@dataclass(frozen=True)
class Smooth(Penalty):
    """Ties each row of a factor to its neighbours, for a mode in even steps, such as time.

    It adds `strength · Σ ‖B[t + 1] − B[t]‖²` to the loss, where B is the mode's factor times the
    weights. It also fills in the rows of unknown slices, and lets the model `forecast`.

    Args:
        strength: How firmly the rows are tied. It has no unit: under least squares, it is about the
            square of the number of rows over which the data are averaged. None learns the strength
            that best predicts slices which are left out, and `model.penalties` then shows it. With
            a period it may be a pair: one strength for neighbours, and one for rows a period apart.
        period: The number of rows after which the pattern repeats, such as 7 for days. It adds
            `strength · Σ ‖B[t + period] − B[t]‖²`. Before neighbours are compared, each row then
            has the mean of the rows at its place in the period subtracted, so that a pattern which
            repeats exactly costs nothing. It must be at least 2, and less than the mode's length.
            None means no period.
        cyclic: Whether the first row follows the last, as with the hours of a day, or angles.

    Attributes:
        strength: A float, a pair of floats, or None if it is still to be learned.
        period: The period, or None.
        cyclic: Whether the last row is tied to the first.

    Raises:
        TypeError: An argument has the wrong type, or `strength` is a pair without a period.
        ValueError: A strength is negative or not finite, or `period` is below 2.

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
        """Evaluates the penalty.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.

        Returns:
            The sum of the squared differences between tied rows, each times its strength.

        Raises:
            ValueError: The strength is None. The learned one is in `model.penalties`.

        Example:
            >>> genten.penalties.Smooth(2).value(torch.tensor([[0.0], [3.0]]))
            18.0
        """
        return float(Roughness(self._links()).by_column(factor).sum())

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Smooths each column.

        Args:
            factor: A (length, rank) matrix: a mode's factor times the weights.
            step: The multiple of the penalty, at least 0. A larger step moves the result further.

        Returns:
            The matrix A that minimises `step · value(A) + ‖A − factor‖² / 2`.

        Raises:
            ValueError: The strength is None. The learned one is in `model.penalties`.

        Example:
            >>> genten.penalties.Smooth(1).prox(torch.tensor([[0.0], [3.0]]), 0.5).flatten()
            tensor([1., 2.])
        """
        links = (link._replace(strength=2 * step * link.strength) for link in self._links())
        roughness = Roughness(links)
        if not roughness:
            return factor.clone()
        tolerance = torch.finfo(factor.dtype).eps ** 0.75
        return roughness.solve(torch.ones_like(factor[:1]), factor.clone(), tolerance)


@dataclass(frozen=True)
class Simplex(Penalty):
    """Makes each column of a factor a distribution: it has no negative entry, and sums to 1.

    The model's weights keep the scale, so this factor comes back with columns that sum to 1, in
    place of columns of unit length. It adds nothing to the loss.

    Example:
        >>> x = torch.tensor([[1.0, 2.0], [3.0, 6.0]])
        >>> genten.cp_als(x, 1, penalties={0: genten.penalties.Simplex()}).factors[0].flatten()
        tensor([0.2500, 0.7500])
    """

    ties_rows = False

    def value(self, factor: Tensor) -> float:
        """Tests the constraint.

        Args:
            factor: A (length, rank) matrix.

        Returns:
            0 if every column is a distribution, up to rounding, and otherwise infinity.

        Example:
            >>> genten.penalties.Simplex().value(torch.tensor([[0.25], [0.75]]))
            0.0
        """
        rounding = torch.finfo(factor.dtype).eps ** 0.5
        holds = factor.min() >= 0 and (factor.sum(0) - 1).abs().max() <= rounding
        return 0.0 if holds else math.inf

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Replaces each column by the nearest distribution.

        Args:
            factor: A (length, rank) matrix.
            step: Has no effect, since this is a constraint.

        Returns:
            A new matrix of the same shape.

        Example:
            >>> genten.penalties.Simplex().prox(torch.tensor([[0.5], [1.0]]), 1.0).flatten()
            tensor([0.2500, 0.7500])
        """
        counts = torch.arange(1, len(factor) + 1, device=factor.device)[:, None]
        excesses = factor.sort(0, descending=True).values.cumsum(0) - 1
        return (factor - (excesses / counts).amax(0)).clamp_(min=0)


@dataclass(frozen=True)
class Unimodal(Penalty):
    """Gives each column of a factor a single peak: it never falls before it, nor rises after.

    Use it for peaks in chromatography, or bursts in time, and add `nonnegative` to keep the columns
    from going below zero. It adds nothing to the loss. It works under least squares, in one
    process.

    Example:
        >>> x = torch.tensor([[1.0], [4.0], [0.0], [2.0]])
        >>> peak = {0: genten.penalties.Unimodal()}
        >>> model = genten.cp_als(x, 1, nonnegative=True, penalties=peak)
        >>> (model.factors[0] * model.weights).flatten().round()
        tensor([1., 4., 1., 1.])
    """

    def value(self, factor: Tensor) -> float:
        """Tests the constraint.

        Args:
            factor: A (length, rank) matrix.

        Returns:
            0 if every column has a single peak, and otherwise infinity.

        Example:
            >>> genten.penalties.Unimodal().value(torch.tensor([[2.0], [1.0], [2.0]]))
            inf
        """
        steps = factor.diff(dim=0)
        has_fallen = (steps < 0).cumsum(0) > 0
        return math.inf if (has_fallen & (steps > 0)).any() else 0.0

    def prox(self, factor: Tensor, step: float) -> Tensor:
        """Replaces each column by the nearest one that has a single peak.

        Args:
            factor: A (length, rank) matrix.
            step: Has no effect, since this is a constraint.

        Returns:
            A new matrix of the same shape.

        Example:
            >>> column = torch.tensor([[1.0], [4.0], [0.0], [2.0]])
            >>> genten.penalties.Unimodal().prox(column, 1.0).flatten()
            tensor([1., 4., 1., 1.])
        """
        return nearest_unimodal(factor, 0.0, nonnegative=False)


def nearest_unimodal(factor: Tensor, threshold: float, *, nonnegative: bool) -> Tensor:
    """Takes the joint proximal step of `Unimodal`, `L1` and non-negativity, on the CPU."""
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
    """Says whether a penalty is a user's own code, as a subclass of a built-in one is too."""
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
