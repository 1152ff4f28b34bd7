"""The dense half of an ALS step: from an MTTKRP to the new factor and its Gram matrix."""

import enum
from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops.backend import on_host
from ..ops.extension import capability, native


class _Outcome(enum.IntEnum):
    """Of the C++ update; see csrc/als_update.h."""

    DECLINED = 0
    NEEDS_RESCALING = 1
    DONE = 2


def nonzero(divisors: Tensor) -> Tensor:
    return divisors.masked_fill(divisors == 0, 1)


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

    def __init__(self, factors: Sequence[Tensor], norm: float) -> None:
        """`norm` is the tensor's, and the first guess at each weight."""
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
        self._measure(mode, factor)
        squares = self.norms[mode].square()
        if ((squares < self._moderate) & (squares > 1 / self._moderate)).all():
            return factor, self.norms[mode].clone()
        factor = factor.clone()
        return factor, self._rescale(mode, factor)

    def update(self, mode: int, matrix: Tensor, ridge: Tensor | None) -> Tensor | float:
        """Overwrites the MTTKRP in `matrix` with the new factor. Returns <X, M>."""
        rows, rank = matrix.shape
        outcome, inner = _Outcome.DECLINED, 0.0
        # With many columns and few rows the inverse dominates, and LAPACK's is faster.
        if self._on_host and (rank <= 64 or rank <= min(256, rows // 8)):
            outcome, inner = native.als_update.default(
                matrix, mode, self.cosines, self.norms, self.weights, ridge,
                self._least_weight, self._moderate, capability(),
            )  # fmt: skip
        result = self._solve(mode, matrix, ridge) if outcome == _Outcome.DECLINED else inner
        if outcome != _Outcome.DONE:
            self.weights *= self._rescale(mode, matrix)
        return result

    def model_squared_norm(self) -> Tensor:
        return self.weights @ self.cosines.prod(0) @ self.weights

    def _solve(self, mode: int, matrix: Tensor, ridge: Tensor | None) -> Tensor:
        """Works on any device and for singular systems, and never waits for a GPU."""
        self.cosines[mode].fill_(1)
        self.norms[mode].fill_(1)
        system, lengths = self.cosines.prod(0), nonzero(self.norms.prod(0))
        if ridge is not None:
            system.diagonal().add_(ridge)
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
        products = matrix.mul_(solution).sum(0, dtype=torch.float64)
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

    def _rescale(self, mode: int, factor: Tensor) -> Tensor:
        """Divides each column by its largest magnitude, and returns the lengths from before."""
        peaks = torch.maximum(factor.amax(0), -factor.amin(0))
        self._measure(mode, factor.div_(nonzero(peaks)))
        return self.norms[mode] * peaks

    def _measure(self, mode: int, factor: Tensor) -> None:
        wide = factor.double()
        gram = torch.mm(wide.T, wide, out=self.cosines[mode])
        divisors = nonzero(torch.sqrt(gram.diagonal(), out=self.norms[mode]))
        gram.div_(divisors).div_(divisors[:, None]).diagonal().fill_(1)
