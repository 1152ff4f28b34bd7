"""The quadratic form behind `Smooth`: its value, its gradient, and equations that contain it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.precision import in_widest_dtype
from ..support.arithmetic import as_divisor, row_blocks
from ..support.conjugate_gradients import conjugate_gradients

# Equations with a period or a cycle are solved by at most this many steps of conjugate gradients.
_MOST_STEPS = 500
# This many rounding errors are added to the equations' diagonal, so that a row which nothing
# determines stays where it is.
_ROUNDINGS = 1e3


class Link(NamedTuple):
    """strength · Σ ‖rows[t + lag] − rows[t]‖².

    Attributes:
        cyclic: whether the first rows follow the last.
        period: if given, each row first loses the mean of the rows at its place in the period.
    """

    strength: float
    lag: int
    cyclic: bool
    period: int | None = None

    def pairs(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the later row of each pair, and the earlier one."""
        rows = self._without_the_pattern(rows)
        if self.cyclic:
            return rows.roll(-self.lag, 0), rows
        return rows[self.lag :], rows[: -self.lag]

    def times(self, rows: Tensor) -> Tensor:
        """Returns half of the gradient."""
        steps = torch.sub(*self.pairs(rows)).mul_(self.strength)
        if self.cyclic:
            return self._without_the_pattern(steps.roll(self.lag, 0).sub_(steps))
        pulls = torch.zeros_like(rows)
        pulls[self.lag :] = steps
        pulls[: -self.lag] -= steps
        return self._without_the_pattern(pulls)

    def _without_the_pattern(self, rows: Tensor) -> Tensor:
        if self.period is None:
            return rows
        whole, rest = divmod(len(rows), self.period)
        padded = torch.nn.functional.pad(rows, (0, 0, 0, self.period - rest))
        periods = padded.view(whole + 1, self.period, rows.shape[1])
        means = periods.sum(0)
        means[:rest] /= whole + 1
        means[rest:] /= max(whole, 1)
        return periods.sub_(means).flatten(0, 1)[: len(rows)]


class Roughness:
    """A sum of links. For each column b it is the quadratic form bᵀ Q b, which defines Q.

    Attributes:
        bound: no eigenvalue of Q is above this.
        is_direct: whether `solve` is exact, and needs no iterations.
    """

    def __init__(self, links: Iterable[Link]) -> None:
        self._links = sorted(
            (link for link in links if link.strength), key=lambda link: -link.strength
        )
        self.bound = 4 * sum(link.strength for link in self._links)
        self.is_direct = len(self._links) == 1 and all(
            link.lag == 1 and not link.period for link in self._links
        )

    def __bool__(self) -> bool:
        return bool(self._links)

    def by_column(self, rows: Tensor) -> Tensor:
        """Returns each column's value, in the widest dtype."""
        sums = in_widest_dtype(rows.new_zeros(rows.shape[1]))
        for link in self._links:
            for later, earlier in zip(*map(row_blocks, link.pairs(rows)), strict=True):
                sums.add_((later - earlier).square_().sum(0), alpha=link.strength)
        return sums

    def times(self, rows: Tensor) -> Tensor:
        """Returns Q @ rows."""
        return sum((link.times(rows) for link in self._links), torch.zeros_like(rows))

    def solve(self, diagonal: Tensor, targets: Tensor, tolerance: float) -> Tensor:
        """Returns the z for which diagonal * z + Q @ z is `targets`, and may overwrite `targets`.

        `diagonal` is like `targets`, or a single row. Unless the method is direct, it stops when
        the error has fallen to the share `tolerance`.
        """
        if self.is_direct:
            solution = self._along_the_strongest(diagonal, targets.contiguous())
            return self._closed(diagonal, solution) if self._links[0].cyclic else solution
        diagonal = in_widest_dtype(diagonal)
        diagonal = diagonal + _ROUNDINGS * torch.finfo(diagonal.dtype).eps * self.bound
        lumped = diagonal + 2 * sum(link.strength for link in self._links[1:])
        solution, _ = conjugate_gradients(
            lambda rows: self.times(rows).addcmul_(diagonal, rows),
            lambda rows: self._along_the_strongest(lumped, rows.clone()),
            in_widest_dtype(targets).contiguous(),
            _MOST_STEPS,
            coupled=(0,),
            tolerance=tolerance,
        )
        return solution.to(targets.dtype)

    def _along_the_strongest(self, diagonal: Tensor, targets: Tensor) -> Tensor:
        strength, lag, *_ = self._links[0]
        kernels_for(targets.device).solve_chains(diagonal.contiguous(), strength, lag, targets)
        return targets

    def _closed(self, diagonal: Tensor, solution: Tensor) -> Tensor:
        """Adds the link from the last row to the first, by the Sherman-Morrison formula."""
        strength = self._links[0].strength
        response = torch.zeros_like(solution)
        response[0] += 1
        response[-1] -= 1
        self._along_the_strongest(diagonal, response)
        force = (solution[0] - solution[-1]) / (1 / strength + response[0] - response[-1])
        return solution.addcmul_(response, force, value=-1)

    def filled(self, rows: Tensor, unknown: Tensor) -> Tensor:
        """Replaces the rows that `unknown` flags by those which make the value least."""
        wide = interpolated(in_widest_dtype(rows), unknown)
        precision = torch.finfo(wide.dtype).eps
        # A known row is held in place by a diagonal beside which the links count for nothing.
        diagonal = ~unknown[:, None] * wide.new_full((1, rows.shape[1]), self.bound / precision)
        pulls = self.times(wide).mul_(unknown[:, None])
        wide -= self.solve(diagonal, pulls, math.sqrt(precision))
        return torch.where(unknown[:, None], wide.to(rows.dtype), rows)


def interpolated(rows: Tensor, unknown: Tensor) -> Tensor:
    """Puts the flagged rows on straight lines between the others, and level beyond their ends."""
    known = (~unknown).nonzero().squeeze(1)
    if not len(known):
        return rows.clone()
    places = torch.arange(len(rows), device=rows.device)
    following = torch.searchsorted(known, places)
    after = known[following.clamp(max=len(known) - 1)]
    before = known[(following - 1).clamp(min=0)]
    shares = (places - before).to(rows.dtype) / as_divisor(after - before)
    return torch.where(unknown[:, None], rows[before].lerp_(rows[after], shares[:, None]), rows)
