"""The update of a factor's rows in ALS. Each row b is fitted to `b @ system = m`.

Here m is that row of the MTTKRP, and `system` is (rank, rank), symmetric and positive
semi-definite. The kernels bring the factor's norms and cosines up to date. They return the sum of b
· m over all rows, which is the inner product of the tensor and the new model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.arithmetic import as_divisor
from ..factor import Mttkrp, ScaledFactor
from .revival import Revival

# The passes of HALS (hierarchical ALS) over a row in one update. Several are worthwhile, since a
# pass costs far less than the MTTKRP before it.
HALS_PASSES = 5
# On a CPU, a block of this many entries stays in the cache through all the passes.
_HALS_BLOCK_ENTRIES = 1 << 17


def rounding_shift(rank: int, dtype: torch.dtype) -> float:
    """Returns the diagonal shift that nearly always keeps a system definite despite rounding."""
    return 4 * rank**0.5 * torch.finfo(dtype).eps


class Lasso(NamedTuple):
    """An L1 penalty on the rows.

    Attributes:
        thresholds: (rank,), in the widest dtype. Entry r of a row costs twice thresholds[r] times
            its magnitude.
        nonnegative: whether the rows may have no negative entries.
    """

    thresholds: Tensor
    nonnegative: bool


def shrunk(values: Tensor, threshold: Tensor | float, nonnegative: bool) -> Tensor:
    """Moves each value towards zero by the threshold, but not past it."""
    if nonnegative:
        return (values - threshold).clamp_(min=0)
    return values - values.clamp(-threshold, threshold)  # type: ignore[arg-type]


def _overshot(
    new: Tensor, old: Tensor, overshoot: float, system: Tensor, targets: Tensor, lasso: Lasso | None
) -> Tensor:
    further = new.lerp(old, -overshoot)
    further = further.clamp_(min=0) if lasso is None else further.where(further * new > 0, 0)
    # A quadratic changes by the step times its gradient at the midpoint.
    descent = targets.addmm(further + old, system.to(new.dtype), alpha=-0.5)
    gains = descent.mul_(further - old).sum(1)
    if lasso is not None:
        gains -= (further.abs() - old.abs()) @ lasso.thresholds.to(new.dtype)
    return torch.where(gains[:, None] > 0, further, new)


class RowKernels:
    """The kernels that update a factor.

    These never wait for an asynchronous device. `solve_rows` may overwrite `mttkrp.matrix`, and
    the others may scale its columns.
    """

    asynchronous: bool

    def solve_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float = 0.0
    ) -> Tensor | float:
        """Moves each row to its solution, and on past it by `overshoot` times that step.

        `system` may be singular. Without overshoot, `mttkrp.matrix` may be `factor.matrix`.
        """
        matrix, lengths, dtype = mttkrp.matrix, as_divisor(mttkrp.lengths), factor.matrix.dtype
        # Dividing the solution by the old weights keeps its columns near unit length.
        scale = factor.weights.clamp(min=factor.least_weight)
        lower = self._cholesky(system, rounding_shift(len(system), dtype))
        if len(matrix) <= 2 * len(system):
            lower, solution = lower.to(dtype), (matrix / lengths.to(dtype)).T
            solution = torch.linalg.solve_triangular(lower, solution, upper=False)
            solution = torch.linalg.solve_triangular(lower.T, solution, upper=True)
            solution = solution.T.div_(scale.to(dtype))
        else:
            # Two products with the inverse of the Cholesky factor lose half as many digits as one
            # product with the inverse of the system.
            identity = torch.eye(len(system), dtype=system.dtype, device=system.device)
            root = torch.linalg.solve_triangular(lower, identity, upper=False)
            solution = matrix @ (root / lengths).T.to(dtype) @ (root / scale).to(dtype)
        if overshoot:
            to_same_scale = factor.weights / scale / as_divisor(factor.norms)
            solution.lerp_(factor.matrix.mul_(to_same_scale.to(dtype)), -overshoot)

        products = factor.group.sum(matrix.mul_(solution).sum(0, dtype=system.dtype))
        factor.matrix.copy_(solution)
        factor.weights.copy_(scale * factor.rescale())
        return products @ (scale / lengths)

    def nonnegative_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float = 0.0
    ) -> Tensor | float:
        """Moves each row towards its best non-negative value, one entry after another (HALS).

        A row then goes on by `overshoot` times that step, and is cut off at zero, unless its loss
        would be no lower than before the step.
        """
        return self._hals(system, mttkrp, factor, overshoot, None)

    def lasso_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float, lasso: Lasso
    ) -> Tensor | float:
        """Runs HALS under an L1 penalty. The overshoot flips no sign, and leaves zeros at zero."""
        return self._hals(system, mttkrp, factor, overshoot, lasso)

    def _hals(
        self,
        system: Tensor,
        mttkrp: Mttkrp,
        factor: ScaledFactor,
        overshoot: float,
        lasso: Lasso | None,
    ) -> Tensor:
        dtype = factor.matrix.dtype
        rows = factor.matrix.mul_((factor.weights / as_divisor(factor.norms)).to(dtype))
        targets = mttkrp.matrix.div_(as_divisor(mttkrp.lengths).to(dtype))
        diagonal = system.diagonal()[:, None]
        coupling = (system / diagonal).fill_diagonal_(0).to(dtype)
        size = len(rows) + 1 if self.asynchronous else max(_HALS_BLOCK_ENTRIES // len(system), 1024)
        for part, target in zip(rows.split(size), targets.split(size), strict=True):
            columns = part.T.clone(memory_format=torch.contiguous_format)
            wanted = (target.T / diagonal.to(dtype)).contiguous()
            steps, block = list(zip(columns, wanted, coupling, strict=True)), columns.T
            for _ in range(HALS_PASSES):
                for r, (column, goal, couplings) in enumerate(steps):
                    best = torch.addmv(goal, block, couplings, alpha=-1)
                    if lasso is None:
                        torch.clamp(best, min=0, out=column)
                    else:
                        threshold = (lasso.thresholds[r] / diagonal[r]).to(dtype)
                        column.copy_(shrunk(best, threshold, lasso.nonnegative))
            if overshoot:
                block = _overshot(block, part, overshoot, system, target, lasso)
            part.copy_(block)

        inner = factor.group.sum((targets * rows).sum(dtype=system.dtype))
        factor.weights.copy_(factor.rescale())
        return inner

    def nonnegative_update(
        self,
        system: Tensor,
        mttkrp: Mttkrp,
        factor: ScaledFactor,
        overshoot: float,
        revival: Revival,
    ) -> Tensor | float:
        """Runs `nonnegative_rows`, and gives each column of zeros a new direction."""
        inner = self.nonnegative_rows(system, mttkrp, factor, overshoot)
        if self.asynchronous or not factor.weights.all():
            revival.redirect_dead_columns(mttkrp, factor)
        return inner

    def _cholesky(self, system: Tensor, shift: float) -> Tensor:
        """Returns the lower factor of `system`, shifted so as to be definite."""
        # It is symmetric, and its transpose is in LAPACK's order.
        shifted = system.clone().T
        shifted.diagonal().add_(shift)
        lower, failed = torch.linalg.cholesky_ex(shifted)
        if self.asynchronous or failed:
            shifted.diagonal().add_(shift**0.5)
            lower = torch.where(failed != 0, torch.linalg.cholesky_ex(shifted).L, lower)
        return lower
