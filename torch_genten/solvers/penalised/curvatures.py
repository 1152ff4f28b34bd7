"""The quadratic part of one mode's problem: the loss's Hessian, plus the roughness."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...kernels.plain.rows import rounding_shift
from ...support.arithmetic import as_divisor
from ...support.conjugate_gradients import LinearMap, conjugate_gradients
from .mode_penalty import ModePenalty

# An update need not be exact, since the next one goes on from it.
_TOLERANCE = 1e-3
# A larger diagonal would make no difference, but would cost the small eigenvalues their digits.
_DIAGONAL_RANGE = 1e8
# Where each product is a pass over the entries, the equations get this many steps if they are the
# whole update, and the second number within each step of ADMM.
_PASSES_ALONE, _PASSES_IN_ADMM = 6, 2
# There, the pull of ADMM is this share of the diagonal. It affects speed, and not the minimum.
_PULL_SHARE = 0.3


class Curvature(ABC):
    """Half of the Hessian in the rows B, as a map H.

    Attributes:
        bound: a number, or one for each entry, that is at least H as a diagonal matrix.
        pull: of the same form, how strongly ADMM draws its two copies of B together.
        admm_steps: the most that an update can afford.
    """

    bound: Tensor | float
    pull: Tensor | float
    admm_steps: int

    def __init__(self, penalty: ModePenalty) -> None:
        self.penalty = penalty

    @abstractmethod
    def of_the_loss(self, rows: Tensor) -> Tensor:
        """Multiplies by the loss's own part of H."""

    def times(self, rows: Tensor) -> Tensor:
        image = self.of_the_loss(rows)
        return image.add_(self.penalty.roughness.times(rows)) if self.penalty.roughness else image

    @abstractmethod
    def solve(self, remainder: Tensor, *, with_pull: bool) -> tuple[Tensor, Tensor | None]:
        """Approaches the step for which H, or H + `pull`, gives `remainder`.

        Returns that step, and the part of `remainder` that it leaves, if that is not negligible.
        """


class SharedCurvature(Curvature):
    """All rows have the same system. In its eigenvectors, the columns are independent."""

    admm_steps = 15

    def __init__(self, penalty: ModePenalty, system: Tensor, like: Tensor) -> None:
        super().__init__(penalty)
        system = system.cpu().double().clone()
        least = float(system.diagonal().min())
        system.diagonal().clamp_(max=_DIAGONAL_RANGE * least)
        values, vectors = torch.linalg.eigh(system)
        values.clamp_(min=rounding_shift(len(system), like.dtype) * least)
        self.bound = float(values[-1]) + penalty.roughness.bound
        self.pull = float(system.diagonal().median())
        self._system, self._values, self._vectors = (
            matrix.to(like.dtype).to(like.device) for matrix in (system, values[None], vectors)
        )
        if penalty.gaps is not None:
            self._values = self._values * ~penalty.gaps[:, None]

    def of_the_loss(self, rows: Tensor) -> Tensor:
        gaps = self.penalty.gaps
        return rows @ self._system if gaps is None else (rows @ self._system).mul_(~gaps[:, None])

    def solve(self, remainder: Tensor, *, with_pull: bool) -> tuple[Tensor, None]:
        diagonal = self._values + self.pull * with_pull
        if not self.penalty.roughness:
            return (remainder @ self._vectors).div_(as_divisor(diagonal)) @ self._vectors.T, None
        turned = self.penalty.roughness.solve(diagonal, remainder @ self._vectors, _TOLERANCE)
        return turned @ self._vectors.T, None


class RowCurvature(Curvature):
    """Each row has a system of its own. Only their `diagonal` is known, and their products."""

    admm_steps = 4

    def __init__(self, penalty: ModePenalty, multiply: LinearMap, diagonal: Tensor) -> None:
        super().__init__(penalty)
        self._multiply = multiply
        self._diagonal = diagonal
        # A semidefinite matrix is at most its size times its diagonal.
        bounds = diagonal * diagonal.shape[1] + penalty.roughness.bound
        if not penalty.acts_on_entries:
            self.bound = float(bounds.max()) or 1.0
            self.pull = _PULL_SHARE * float(diagonal.mean(0).median()) or 1.0
            return
        self.bound = as_divisor(bounds)
        # A row without entries is moved by its neighbours.
        typical = diagonal.maximum(diagonal.mean(0)) if penalty.roughness else diagonal
        self.pull = _PULL_SHARE * as_divisor(typical)

    def of_the_loss(self, rows: Tensor) -> Tensor:
        return self._multiply(rows)

    def solve(self, remainder: Tensor, *, with_pull: bool) -> tuple[Tensor, Tensor]:
        pull = self.pull if with_pull else 0.0
        diagonal = self._diagonal + pull
        roughness = self.penalty.roughness

        def precondition(rows: Tensor) -> Tensor:
            if roughness:
                return roughness.solve(diagonal, rows.clone(), _TOLERANCE**0.5)
            return rows / as_divisor(diagonal)

        return conjugate_gradients(
            lambda rows: self.times(rows).add_(pull * rows),
            precondition,
            remainder,
            _PASSES_IN_ADMM if with_pull else _PASSES_ALONE,
            coupled=(0, 1) if roughness else (1,),
        )
