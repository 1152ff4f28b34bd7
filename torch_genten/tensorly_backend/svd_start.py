"""The SVDs behind TensorLy's default start, without forming an unfolding."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..solvers.data import Data, take_data
from ..solvers.starts.eigen import SvdPlan, singular_vectors
from ..support.arithmetic import as_divisor, times_power_of_two
from ..tensors.sparse import SparseTensor
from .operand import Operand, Unfolding

Svd = tuple[Tensor, Tensor, Tensor]


class SparseSvd:
    """The function that TensorLy gets as `svd`, for one call of a decomposition.

    Its first call computes the SVDs of all the modes, and the later calls look theirs up.
    """

    def __init__(self) -> None:
        self._modes: list[Svd] = []

    def __call__(self, matrix: Unfolding, n_eigenvecs: int, random_state: Any) -> Svd:
        operand = matrix.operand
        if not self._modes:
            # Draw the seed from a copy of the generator, so that TensorLy's later draws are the
            # same as for a dense tensor.
            seed = int(copy.deepcopy(random_state).randint(2**31))
            generator = torch.Generator().manual_seed(seed)
            data = take_data(operand.tensor, n_eigenvecs)
            self._modes = data.region.run(lambda: list(_svds(data, n_eigenvecs, generator)))
            _revive(operand, [left for left, _, _ in self._modes], generator)
        return self._modes[matrix.mode]


def _svds(data: Data, rank: int, generator: torch.Generator) -> Iterator[Svd]:
    """Yields each mode's SVD, with two numbers in place of each right vector.

    They are the lengths of its positive and its negative part, which is all that TensorLy's
    non-negative start needs of it. The other starts need nothing.
    """
    tensor, like = data.tensor, data.tensor.like
    assert isinstance(tensor, SparseTensor)
    plan = SvdPlan.of(tensor)
    for unfolding, length in zip(tensor.unfoldings(plan.dtype), tensor.shape, strict=True):
        left = singular_vectors(unfolding.gram, plan, length, rank, generator, like.device)
        parts = unfolding.signed_lengths(left).double()
        values = parts.norm(dim=1)
        right = parts / as_divisor(values)[:, None]
        right[:, 0].masked_fill_(values == 0, 1)
        right[:, 1].neg_()
        svd = left, times_power_of_two(values, data.exponent), right
        left, values, right = (part.to(like.dtype).to(like.device) for part in svd)
        yield left, values, right


def _revive(operand: Operand, vectors: list[Tensor], generator: torch.Generator) -> None:
    """Adds the least noise that makes every starting component overlap the tensor's nonzeros.

    The first update would set a component without overlap to zero, and the second would then have a
    singular matrix to solve.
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
