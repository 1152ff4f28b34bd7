"""The quadratic part of one mode's problem: the loss's Hessian, plus that of `Smooth`."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...kernels.plain.rows import rounding_shift
from ...support.arithmetic import as_divisor
from ...support.conjugate_gradients import LinearMap, conjugate_gradients
from .mode_penalty import ModePenalty

# The tolerance of the iterative solves under `Smooth`. An update need not be exact, since the next
# one goes on from it.
_TOLERANCE = 1e-3
# The system's diagonal is capped at this many times its least entry. A larger entry would make no
# difference to the solution, but would cost the small eigenvalues their digits.
_DIAGONAL_RANGE = 1e8
# In `RowCurvature`, each step of conjugate gradients is a pass over the entries. It takes this many
# steps if solving the equations is the whole update.
_PASSES_ALONE = 6
# It takes this many within each step of ADMM.
_PASSES_IN_ADMM = 2
# In `RowCurvature`, ADMM's parameter `pull` is this share of the diagonal. It affects the speed,
# and not the minimum.
_PULL_SHARE = 0.3


class Curvature(ABC):
    """Half of the Hessian with respect to the rows B, as a linear map H.

    Attributes:
        bound: a number, or one for each entry of B. As a diagonal matrix it is at least H, so it
            gives a safe step length.
        pull: a number, or one for each entry of B, that says how strongly ADMM draws its two copies
            of B together. The literature calls it rho.
        admm_steps: the number of ADMM's steps in one update.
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
        """Solves H step = `remainder` approximately, with `pull` added to H if `with_pull`.

        Returns the step and the residual of those equations, which is None if it is negligible.
        """


class SharedCurvature(Curvature):
    """The curvature when all rows have the same system, as in ALS.

    In the basis of that system's eigenvectors, each column can be solved for separately.
    """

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
    """The curvature when each row has a system of its own, as in completion.

    The systems are never formed. Only their `diagonal` and their products with rows are known.
    """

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
        # Under `Smooth`, a row with few or no entries is moved by its neighbours, so its pull is
        # based on the mean diagonal.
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
