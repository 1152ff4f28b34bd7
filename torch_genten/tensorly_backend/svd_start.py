"""The SVDs behind TensorLy's default start, without forming an unfolding."""

import copy
from typing import Any

import torch
from torch import Tensor

from ..solvers.run.eigen import singular_vectors
from ..support.arithmetic import as_divisor
from ..tensors.unfolding import SparseUnfolding
from .operand import Operand, Unfolding

Svd = tuple[Tensor, Tensor, Tensor]


class SparseSvd:
    """Serves as the `svd` argument of one call."""

    def __init__(self) -> None:
        self._modes: list[Svd] = []

    def __call__(self, matrix: Unfolding, n_eigenvecs: int, random_state: Any) -> Svd:
        operand = matrix.operand
        if not self._modes:
            # From a copy, so that TensorLy goes on to draw what it would for a dense tensor.
            seed = int(copy.deepcopy(random_state).randint(2**31))
            generator = torch.Generator().manual_seed(seed)
            modes = range(len(operand.shape))
            self._modes = [_svd(operand, mode, n_eigenvecs, generator) for mode in modes]
            _revive(operand, [left for left, _, _ in self._modes], generator)
        return self._modes[matrix.mode]


def _svd(operand: Operand, mode: int, rank: int, generator: torch.Generator) -> Svd:
    """Returns an SVD with, for each right vector, the lengths of its positive and negative part.

    They are all that TensorLy's non-negative start needs of it, and the others need nothing.
    """
    unfolding = SparseUnfolding(operand.tensor.coo(), mode)
    left = singular_vectors(unfolding.gram, operand.tensor, mode, rank, generator)
    parts = unfolding.signed_lengths(left)
    values = parts.norm(dim=1)
    right = parts / as_divisor(values)[:, None]
    right[:, 0].masked_fill_(values == 0, 1)
    right[:, 1].neg_()
    left, values, right = (t.to(operand.dtype).to(operand.device) for t in (left, values, right))
    return left, values, right


def _revive(operand: Operand, vectors: list[Tensor], generator: torch.Generator) -> None:
    """Perturbs, as little as will do, the components that meet no nonzero.

    The first update would make those zero, and the second would then meet a singular matrix.
    """
    rank = max(left.shape[1] for left in vectors)
    eps, norm = torch.finfo(operand.dtype).eps, operand.values.detach().norm()
    least = eps**0.5
    for size in (1e-4, 1e-3, 1e-2, 1e-1, 1.0):
        # TensorLy fills the columns past a mode's length with positive numbers.
        factors = [torch.nn.functional.pad(u, (0, rank - u.shape[1]), value=0.5) for u in vectors]
        dead = operand.tensor.mttkrp(factors, 0).norm(dim=0) <= least * norm
        if not dead.any():
            return
        for left in vectors[1:]:
            noise = torch.randn(left.shape, generator=generator, device="cpu").to(left)
            left.add_(noise * dead[: left.shape[1]], alpha=size / len(left) ** 0.5)
            left.div_(left.norm(dim=0))
        least = eps
