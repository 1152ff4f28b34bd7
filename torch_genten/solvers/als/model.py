"""The model as ALS holds it, with the scaling that keeps every number within range."""

import copy
import functools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.factor import Mttkrp, ScaledFactor, split_gram
from ...kernels.precision import widest_dtype
from ...kernels.sweep import ModelState, RidgeRule
from ...support.arithmetic import as_divisor
from ...tensors.base import SolverTensor, expand_rows
from ...tensors.incomplete import FillingWorkspace
from ...tensors.masked import MaskedWorkspace
from ...tensors.sharing.tensor import ShardedWorkspace
from ..driver.checkpoints import restore_into, stored

# To stay near unit length, an updated column is stored divided by its component's old weight. That
# divisor is never less than this share of the tensor's norm.
_LEAST_WEIGHT = 1e-9
# A starting factor is rescaled before it is cast to the tensor's dtype, if a column is longer than
# this or shorter than its reciprocal.
_START_LIMIT = 1e6


def _square_limit(tensor: SolverTensor) -> float:
    """Returns the largest squared column length at which products over the modes are safe."""
    return torch.finfo(tensor.dtype).max ** (0.5 / len(tensor.shape))


class ScaledModel:
    """A CP model whose columns are normalised only implicitly.

    The model is the sum over r of weights[r] times the outer product of the factors' r-th columns,
    each divided by its norm.

    Attributes:
        factors: for each mode, its matrix with its columns' norms and cosines.
        rows: for each mode, the rows that its matrix holds, or None if it holds all.
        weights: (rank,). Before the first update they are a guess: each is the tensor's norm.
        native_state: the factors, norms, cosines and weights, as the C++ sweep takes them.
        plans: the cache of `native_sweep.py`, which is valid for the present workspace only.
        unit_costs: for each penalised mode, the cached cost of its columns at unit length. An entry
            is dropped when the mode's factor changes.
        start_lengths: (order, rank), the lengths of the columns as they were given.
    """

    def __init__(self, tensor: SolverTensor, start: Sequence[Tensor], norm: float) -> None:
        order = len(start)
        rank = start[0].shape[1]
        like = tensor.like
        self._group = tensor.group
        self._norms = like.new_empty(order, rank, dtype=widest_dtype(like.device))
        self._cosines = self._norms.new_empty(order, rank, rank)
        self.weights = self._norms.new_full((rank,), norm)
        self._least_weight = _LEAST_WEIGHT * norm or 1.0
        self._square_limit = _square_limit(tensor)
        matrices = list(start)
        gram = kernels_for(like.device).gram
        torch.stack([gram(matrix) for matrix in matrices], out=self._cosines)
        split_gram(self._group.sum(self._cosines), self._norms)
        self.start_lengths = self._norms.clone()
        for mode, norms in enumerate(self._norms.tolist()):
            if not all(1 / _START_LIMIT < norm < _START_LIMIT for norm in norms):
                # Rescale the factor, so that a cast to float32 cannot overflow or underflow.
                factor = self._as_factor(mode, matrices[mode].clone())
                self.start_lengths[mode] = factor.rescale()
                matrices[mode] = factor.matrix
        self._lay_out(tensor, matrices)
        limit = self._square_limit
        for factor, norms in zip(self.factors, self._norms.tolist(), strict=True):
            if all(norms) and not all(1 / limit < norm * norm < limit for norm in norms):
                factor.matrix.div_(factor.norms.to(factor.matrix.dtype))
                factor.norms.fill_(1)

    def _lay_out(self, tensor: SolverTensor, matrices: Sequence[Tensor]) -> None:
        self.tensor = tensor
        self.workspace = tensor.workspace(matrices)
        self.unit_costs: dict[int, Any] = {}
        self.plans: dict[Hashable, Any] = {}
        self.rows = self.workspace.rows
        self.factors = [
            self._as_factor(mode, matrix) for mode, matrix in enumerate(self.workspace.factors)
        ]
        self.native_state = ModelState(
            self.workspace.factors, self._norms, self._cosines, self.weights,
            self._least_weight, self._square_limit,
        )  # fmt: skip

    @property
    def swept_tensor(self) -> SolverTensor:
        """The tensor that sweeps read. A masked one has the model's values in its hidden cells."""
        return self.workspace.filled if isinstance(self.workspace, MaskedWorkspace) else self.tensor

    def recast(self, tensor: SolverTensor) -> Self:
        """Copies the model into the dtype of `tensor`, which has the same entries as its own."""
        twin = self._twin(tensor, self._blank(tensor))
        # Both workspaces hold the same rows, so those are copied straight from one to the other.
        for new, old in zip(twin.factors, self.factors, strict=True):
            new.matrix.copy_(old.matrix)
        return twin

    def on_part(self, part: SolverTensor) -> Self:
        """Copies the model for a working set, whose indices count only the rows held here."""
        return self._twin(part, self.workspace.factors)

    def from_part(self, part: Self) -> Self:
        """Undoes `on_part` after some sweeps. The rows that the working set lacks become zero."""
        twin = part._twin(self.tensor, self._blank(self.tensor))
        for new, old, rows in zip(twin.factors, part.factors, part.rows, strict=True):
            new.matrix[slice(None) if rows is None else rows] = old.matrix
        return twin

    def _blank(self, tensor: SolverTensor) -> list[Tensor]:
        row = tensor.like.new_zeros(len(self.weights))
        return [row.expand(length, -1) for length in tensor.ownership.lengths]

    def _twin(self, tensor: SolverTensor, matrices: Sequence[Tensor]) -> Self:
        """Returns a model of these matrices, with copies of our norms, cosines and weights."""
        twin = copy.copy(self)
        twin._norms, twin._cosines, twin.weights = (t.clone() for t in self._scales().values())
        twin._square_limit = _square_limit(tensor)
        twin._lay_out(tensor, matrices)
        return twin

    def padded(self, weights: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        """Returns the padded matrices, and the multipliers that give the components `weights`.

        The multipliers are the weights divided by the columns' norms, and are padded too.
        """
        return self.workspace.padded(weights / as_divisor(self._norms).prod(0))

    def _as_factor(self, mode: int, matrix: Tensor) -> ScaledFactor:
        limits = self._least_weight, self._square_limit
        return ScaledFactor(
            matrix, self._norms[mode], self._cosines[mode], self.weights, *limits, self._group
        )

    def mttkrp(self, mode: int, *, overwrite: bool) -> Mttkrp:
        """Returns the MTTKRP along `mode`. With `overwrite` it takes the factor's place."""
        return self.as_mttkrp(mode, self.workspace.mttkrp(mode, overwrite=overwrite))

    def as_mttkrp(self, mode: int, matrix: Tensor) -> Mttkrp:
        """Pairs the MTTKRP of the other modes' matrices with the lengths of their columns."""
        norms = (factor.norms for m, factor in enumerate(self.factors) if m != mode)
        return Mttkrp(matrix, functools.reduce(torch.mul, norms))

    def fill_in(self) -> Tensor:
        """Puts the model's values in an incomplete tensor's unknown cells.

        Returns the amount to add to the last ‖X‖² − ‖X − M‖², so that it counts only the known
        cells.
        """
        assert isinstance(self.workspace, FillingWorkspace | ShardedWorkspace)
        return self.workspace.fill_in(self.weights / as_divisor(self._norms).prod(0))

    def fill_in_from(self, weights: Tensor) -> None:
        """Fills the unknown cells from the starting factors with these weights.

        If that model fits the known cells no better than zero does, the cells get their first guess
        back.
        """
        assert isinstance(self.workspace, FillingWorkspace | ShardedWorkspace)
        own = self.weights.clone()
        self.weights.copy_(weights)
        if not self.explained() + self.fill_in() > 0:
            self.workspace.forget_guesses()
        self.weights.copy_(own)

    def explained(self) -> Tensor:
        """Returns ‖X‖² − ‖X − M‖², at the cost of an MTTKRP."""
        overlaps = self.factors[0].overlaps(self.mttkrp(0, overwrite=False))
        return 2 * self.weights @ overlaps - self.squared_norm()

    def release_spare(self) -> None:
        """Frees the memory that only sweeps need. The next one takes it again."""
        self.plans.clear()
        self.workspace.release_spare()

    def system(self, mode: int, ridge: RidgeRule | None) -> Tensor:
        """Returns the (rank, rank) matrix of this mode's normal equations, with the ridge.

        It is the entrywise product of the Gram matrices of the other modes' unit columns. The
        result is a new tensor, which the caller may change.
        """
        first, *rest = (factor.cosines for m, factor in enumerate(self.factors) if m != mode)
        system = functools.reduce(torch.mul, rest, first) if rest else first.clone()
        if ridge is not None:
            ridge.add_to(system)
        return system

    def squared_norm(self) -> Tensor:
        """Returns ‖M‖², from the Gram matrices."""
        return self.along_components().dot(self.weights)

    def along_components(self) -> Tensor:
        """Returns the inner product of the model with each component at unit weight."""
        return self._cosines.prod(0).mv(self.weights)

    def with_all_rows(self, mode: int, matrix: Tensor) -> Tensor:
        """Adds rows of zeros for the empty slices to a matrix that has the mode's held rows."""
        return expand_rows(matrix, self.rows[mode], self.tensor.ownership.lengths[mode])

    def _scales(self) -> dict[str, Tensor]:
        return {"norms": self._norms, "cosines": self._cosines, "weights": self.weights}

    def state(self, modes: Sequence[int]) -> dict[str, Tensor]:
        """Returns what a checkpoint stores, with the factors of these modes."""
        factors = {f"factors.{m}": self.with_all_rows(m, self.factors[m].matrix) for m in modes}
        return factors | self._scales() | self.workspace.state()

    def restore(self, state: dict[str, Tensor], modes: Sequence[int]) -> None:
        """Loads the model from a dictionary that `state` returned."""
        restore_into(self._scales(), state)
        matrices = [
            stored(state, f"factors.{mode}", (length, len(self.weights))).to(self.tensor.like)
            if mode in modes
            else self.with_all_rows(mode, self.factors[mode].matrix)
            for mode, length in enumerate(self.tensor.ownership.lengths)
        ]
        # The old workspace may hold partial products of the start, so a new one takes its place.
        del self.workspace, self.factors, self.native_state, self.plans
        self._lay_out(self.tensor, matrices)
        self.workspace.restore(state)
