"""The dense half of an ALS step: from an MTTKRP to the new factor and its Gram matrix."""

import enum
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.choice import on_host
from ...kernels.extension import capability, native
from ...support.arithmetic import as_divisor
from ...support.team import ALONE, Team
from .hals import fresh_directions, improve_columns


class _Outcome(enum.IntEnum):
    """Of the C++ update; see csrc/als_update.h."""

    DECLINED = 0
    NEEDS_RESCALING = 1
    DONE = 2


def _peaks(factor: Tensor) -> Tensor:
    """A process may hold no rows at all."""
    return torch.maximum(factor.amax(0), -factor.amin(0)) if len(factor) else factor.sum(0)


class NormalEquations:
    """What ALS keeps of the factors, in float64 and on their device.

    The model is Σ_r weights[r] times the outer product of the factors' unit columns. The factors
    themselves are not normalised, which would take a pass of its own: a new one is divided by the
    old weights as it is solved for, and that keeps its columns near unit length.

    Attributes:
        norms: (order, rank), the lengths of the columns.
        cosines: (order, rank, rank). A column of zeros counts as orthogonal to the others.
        weights: (rank,).
    """

    def __init__(self, factors: Sequence[Tensor], norm: float, team: Team) -> None:
        """`norm` is the tensor's, and the first guess at each weight. `team` shares the rows."""
        self._team = team
        order, rank, first = len(factors), factors[0].shape[1], factors[0]
        self.norms = first.new_empty(order, rank, dtype=torch.float64)
        self.cosines = self.norms.new_empty(order, rank, rank)
        self.weights = self.norms.new_full((rank,), norm)
        self._least_weight = 1e-9 * norm or 1.0
        # A product of `order` columns within this squared length stays well inside the dtype.
        self._moderate = torch.finfo(first.dtype).max ** (0.5 / order)
        self._on_host = on_host(first.device)

    def admit(self, mode: int, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Measures a start. Returns it at a safe scale, and its columns' lengths as given."""
        self._measure(mode, factor, ALONE)
        squares = self.norms[mode].square()
        if ((squares < self._moderate) & (squares > 1 / self._moderate)).all():
            return factor, self.norms[mode].clone()
        factor = factor.clone()
        return factor, self._rescale(mode, factor, ALONE)

    def update(self, mode: int, matrix: Tensor, ridge: Tensor | None) -> Tensor | float:
        """Overwrites the MTTKRP in `matrix` with the new factor. Returns <X, M>."""
        rows, rank = matrix.shape
        outcome, inner = _Outcome.DECLINED, 0.0
        # With many columns and few rows the inverse dominates, and LAPACK's is faster.
        if self._on_host and self._team.size == 1 and rank <= max(64, min(256, rows // 8)):
            outcome, inner = native.als_update.default(
                matrix, mode, self.cosines, self.norms, self.weights, ridge,
                self._least_weight, self._moderate, capability(),
            )  # fmt: skip
        result = self._solve(mode, matrix, ridge) if outcome == _Outcome.DECLINED else inner
        if outcome != _Outcome.DONE:
            self.weights *= self._rescale(mode, matrix, self._team)
        return result

    def update_overshooting(
        self, mode: int, matrix: Tensor, ridge: Tensor | None, previous: Tensor, overshoot: float
    ) -> Tensor:
        """As `update`, but on past the minimum, by `overshoot` times the step from `previous`.

        Below 1, that still lowers the loss. It is successive over-relaxation.
        """
        start = previous.div_(as_divisor(self.norms[mode]).to(matrix.dtype))
        inner = self._solve(mode, matrix, ridge, (start, overshoot))
        self.weights *= self._rescale(mode, matrix, self._team)
        return inner

    def update_nonnegative(
        self,
        mode: int,
        matrix: Tensor,
        ridge: Tensor | None,
        previous: Tensor,
        rows: Tensor | None,
        iteration: int,
        first_weights: Tensor | None,
    ) -> Tensor:
        """As `update`, from the factor's `previous` entries. `rows` numbers them in the mode."""
        lengths, cosines = as_divisor(self.norms[mode]), self.cosines[mode].clone()
        weights = self.weights if first_weights is None else first_weights
        columns = previous.T.mul_((weights / lengths).to(matrix.dtype)[:, None])
        system, other_lengths = self._system(mode, ridge)
        targets = matrix.div_(other_lengths.to(matrix.dtype)).T
        if first_weights is not None:
            # From a start that is far too large, all but the last component would drop to zero.
            along = self._team.sum((columns * targets).sum(dtype=torch.float64))
            columns *= along.clamp(min=0) / as_divisor(weights @ (system * cosines) @ weights)
        improve_columns(columns, targets, system)
        inner = self._team.sum((columns * targets).sum(dtype=torch.float64))

        # A component at zero keeps a weight of 0 and tries a new direction, until one catches on.
        dead = self._team.max(_peaks(columns.T)) == 0
        if not self._on_host or dead.any():
            rows = torch.arange(len(matrix), device=matrix.device) if rows is None else rows
            fresh = fresh_directions(rows, len(dead), iteration * len(self.norms) + mode)
            columns += fresh * dead[:, None] * (targets != 0).any(0)
        matrix.copy_(columns.T)
        self.weights.copy_(self._rescale(mode, matrix, self._team).masked_fill_(dead, 0))
        return inner

    def model_squared_norm(self) -> Tensor:
        return self.weights @ self.cosines.prod(0) @ self.weights

    def _system(self, mode: int, ridge: Tensor | None) -> tuple[Tensor, Tensor]:
        """The matrix of the equations for unit columns, and the other factors' column lengths."""
        self.cosines[mode].fill_(1)
        self.norms[mode].fill_(1)
        system = self.cosines.prod(0)
        if ridge is not None:
            system.diagonal().add_(ridge)
        return system, as_divisor(self.norms.prod(0))

    def _solve(
        self,
        mode: int,
        matrix: Tensor,
        ridge: Tensor | None,
        beyond: tuple[Tensor, float] | None = None,
    ) -> Tensor:
        """Works on any device and for singular systems, and never waits for a GPU."""
        system, lengths = self._system(mode, ridge)
        self.weights.clamp_(min=self._least_weight)
        lower = self._cholesky(system, torch.finfo(matrix.dtype).eps)
        if len(matrix) <= 2 * len(system):
            lower, solution = lower.to(matrix.dtype), (matrix / lengths.to(matrix.dtype)).T
            torch.linalg.solve_triangular(lower, solution, upper=False, out=solution)
            torch.linalg.solve_triangular(lower.T, solution, upper=True, out=solution)
            solution = solution.T.div_(self.weights.to(matrix.dtype))
        else:
            # Two products with the root lose half as many digits as one with the inverse.
            identity = torch.eye(len(system), dtype=system.dtype, device=system.device)
            root = torch.linalg.solve_triangular(lower, identity, upper=False)
            left, right = (root / lengths).T, root / self.weights
            solution = matrix @ left.to(matrix.dtype) @ right.to(matrix.dtype)
        if beyond is not None:
            solution.lerp_(beyond[0], -beyond[1])
        products = self._team.sum(matrix.mul_(solution).sum(0, dtype=torch.float64))
        matrix.copy_(solution)
        return products @ (self.weights / lengths)

    def _cholesky(self, system: Tensor, eps: float) -> Tensor:
        """The lower factor, after shifting `system` in place at the level of rounding."""
        shift = 4 * len(system) ** 0.5 * eps
        system.diagonal().add_(shift)
        # It is symmetric, and its transpose is in LAPACK's order.
        lower, failed = torch.linalg.cholesky_ex(system.T)
        if not self._on_host or failed:
            system.diagonal().add_(shift**0.5)
            lower = torch.where(failed != 0, torch.linalg.cholesky_ex(system.T).L, lower)
        return lower

    def _rescale(self, mode: int, factor: Tensor, team: Team) -> Tensor:
        """Divides each column by its largest magnitude, and returns the lengths from before."""
        peaks = team.max(_peaks(factor))
        self._measure(mode, factor.div_(as_divisor(peaks)), team)
        return self.norms[mode] * peaks

    def _measure(self, mode: int, factor: Tensor, team: Team) -> None:
        wide = factor.double()
        gram = team.sum(torch.mm(wide.T, wide, out=self.cosines[mode]))
        divisors = as_divisor(torch.sqrt(gram.diagonal(), out=self.norms[mode]))
        gram.div_(divisors).div_(divisors[:, None]).diagonal().fill_(1)
