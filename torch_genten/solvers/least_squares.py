"""The dense half of an ALS step: from an MTTKRP to the new factor and its Gram matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.backend import on_host
from ..ops.extension import capability, native


class Columns(NamedTuple):
    """What ALS keeps of a factor, in float64. Its columns need not have unit length.

    A column of zeros has `norms` 0, and counts as orthogonal to the others.
    """

    norms: Tensor
    cosines: Tensor

    @classmethod
    def of_gram(cls, gram: Tensor) -> "Columns":
        norms = gram.diagonal().sqrt()
        divisors = nonzero(norms)
        return cls(norms, (gram / divisors / divisors[:, None]).fill_diagonal_(1))


def nonzero(divisors: Tensor) -> Tensor:
    return divisors.masked_fill(divisors == 0, 1)


def rescale(factor: Tensor) -> tuple[Columns, Tensor]:
    """Divides each column, in place, by its largest magnitude. Returns those too."""
    peaks = torch.maximum(factor.amax(0), -factor.amin(0))
    wide = factor.div_(nonzero(peaks)).double()
    return Columns.of_gram(wide.T @ wide), peaks.double()


def is_moderate(gram: Tensor, dtype: torch.dtype, order: int) -> bool:
    """Whether a product of `order` columns of these lengths stays well inside the dtype."""
    limit = torch.finfo(dtype).max ** (0.5 / order)
    lowest, highest = gram.diagonal().aminmax()
    return 1 / limit < float(lowest) and float(highest) < limit


def _inverse_root(system: Tensor, eps: float) -> Tensor:
    """R with RᵀR the inverse of `system`, which may be singular, after a shift at rounding level.

    On a GPU both shifts are computed, so as not to wait for the outcome of the first.
    """
    identity = torch.eye(len(system), dtype=system.dtype, device=system.device)
    small = 4 * len(system) ** 0.5 * eps
    lower, failed = torch.linalg.cholesky_ex(system.add(identity, alpha=small))
    if not on_host(system.device) or failed:
        safer = torch.linalg.cholesky_ex(system.add(identity, alpha=small**0.5)).L
        lower = torch.where(failed != 0, safer, lower)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def solve(
    matrix: Tensor, system: Tensor, before: Tensor, after: Tensor, order: int
) -> tuple[Columns, Tensor, Tensor]:
    """Finds U = (matrix * before) @ inverse(system), and overwrites `matrix` with its directions.

    `after` is a guess at the lengths of U's columns. With a good guess, the result needs no pass
    of its own to be scaled. Returns what `matrix` now is, the lengths of U's columns, and the
    inner product of U with `matrix * before`.
    """
    eps = torch.finfo(matrix.dtype).eps
    root = _inverse_root(system, eps)
    left, right = root.T * before[:, None], root / after
    # One product with the inverse loses digits as its condition number; two lose them as the root.
    if on_host(matrix.device) and float(root.abs().max()) < eps**-0.2:
        gram, inner = system.new_empty(system.shape), torch.empty_like(after)
        native.solve_rows.default(matrix, (left @ right).contiguous(), capability(), gram, inner)
        if is_moderate(gram, matrix.dtype, order):
            columns = Columns.of_gram(gram)
            return columns, columns.norms * after, inner @ (before * after)
    else:
        solution = matrix @ left.to(matrix.dtype) @ right.to(matrix.dtype)
        inner = matrix.mul_(solution).sum(0, dtype=torch.float64)
        matrix.copy_(solution)
    columns, peaks = rescale(matrix)
    return columns, columns.norms * peaks * after, inner @ (before * after)
