"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle, 2000)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.allocation import copy_of
from ...kernels.precision import float64_device, squared_norm
from ...results import TuckerModel
from ...support.arithmetic import largest_magnitude, times_power_of_two
from ...tensors.base import expand_rows
from ...tensors.dense import DenseTensor
from ...tensors.sparse import SparseTensor
from ..data import Data
from ..driver.checkpoints import stored
from ..driver.solver import Solver, Step
from ..starts.eigen import SvdPlan, improve_vectors, singular_vectors, upright
from .projections import InMemory, Projection, project

# Y is the projected unfolding of `projections.py`. It gets a full SVD up to this many entries.
_SVD_ENTRIES = 1 << 18
# A larger Y goes through its Gram matrix, if its shorter side has at most this length.
_GRAM_SIDE = 512
# A tensor of at most this many cells gets exact singular vectors, whatever the size of its Y.
_SMALL_CELLS = 1 << 24
# The Gram matrix is summed in float64, to which this many entries of Y are cast at a time.
_WIDENED_ENTRIES = 1 << 20
# In all other cases, the old factor gets this many steps of subspace iteration with Y Yᵀ.
_POWER_STEPS = 2
# On a very sparse tensor, the modes' vectors may share no nonzero, and no sweep would find one. A
# start is given up if it explains less than this share of the largest entry's square.
_LEAST_SHARE = 1e-6


class Original(NamedTuple):
    """The user's tensor: its shape, each mode's rows that have entries, and an empty vector."""

    shape: tuple[int, ...]
    rows: Sequence[Tensor | None]
    like: Tensor


class Hooi(Solver[TuckerModel]):
    """Each factor in turn becomes the leading singular vectors of its projection, Y."""

    def __init__(
        self,
        data: Data,
        original: Original,
        plan: SvdPlan,
        ranks: Sequence[int],
        start: Sequence[Tensor] | None,
        seed: int,
    ) -> None:
        """Begins from `start`, or else from the singular vectors of the tensor's unfoldings."""
        assert isinstance(data.tensor, SparseTensor | DenseTensor)
        self._tensor = tensor = data.tensor
        self._data = data
        self._original = original
        self._plan = plan
        self._ranks = ranks
        self._generator = torch.Generator().manual_seed(seed)
        if start is None:
            grams = tensor.unfolding_grams(plan.dtype)
            start = [
                singular_vectors(next(grams), plan, length, rank, self._generator, tensor.device)
                for length, rank in zip(tensor.shape, ranks, strict=False)
            ]
        else:
            pairs = zip(start, original.rows, strict=False)
            start = [f if rows is None else f[rows.to(f.device)] for f, rows in pairs]
        self._factors = {m: f.to(tensor.dtype).to(tensor.device) for m, f in enumerate(start)}
        self._core: Tensor | None = None

    def step(self, iteration: int) -> Step:
        explained = self._sweep()
        if (
            iteration == 1
            and explained < _LEAST_SHARE * largest_magnitude(self._tensor.values) ** 2
        ):
            self._start_at_largest_entry()
            explained = self._sweep()
        return Step.of_squares(explained, self._data.squared_norm, self._data.exponent)

    def _sweep(self) -> float:
        """Updates each factor, and returns ‖X‖² − ‖X − M‖²."""
        for mode in self._factors:
            projection = project(self._tensor, self._factors, mode)
            # A checkpoint holds contiguous factors, and other strides would round differently.
            self._factors[mode] = self._leading_vectors(
                projection, self._factors[mode]
            ).contiguous()
            if mode == len(self._factors) - 1:
                self._core = self._core_from(projection)
            # Free this projection before the next one is allocated.
            del projection
        assert self._core is not None
        # The factors are orthonormal, so the model's norm is the core's.
        return float(squared_norm(self._core.flatten()))

    def _start_at_largest_entry(self) -> None:
        cell = self._tensor.coordinates(self._tensor.values.abs().argmax()[None])
        for mode, old in self._factors.items():
            drawn = torch.rand(old.shape, generator=self._generator, dtype=old.dtype, device="cpu")
            drawn /= len(drawn) ** 0.5
            drawn[int(cell[mode]), 0] = len(drawn)
            self._factors[mode] = torch.linalg.qr(drawn).Q.to(old.device)

    def _leading_vectors(self, projection: Projection, old: Tensor) -> Tensor:
        rank = old.shape[1]
        place = float64_device(old.device)
        small = self._plan.exact and math.prod(self._tensor.shape) <= _SMALL_CELLS

        def gram(vectors: Tensor) -> Tensor:
            return projection.gram(vectors.to(old.dtype).to(old.device)).to(place).to(vectors.dtype)

        if isinstance(projection, InMemory) and (
            small or min(projection.matrix.shape) <= _GRAM_SIDE
        ):
            vectors = _left_singular_vectors(projection.matrix.to(place), rank)
        elif small and old.dtype == torch.float64:
            vectors = singular_vectors(gram, self._plan, len(old), rank, self._generator, place)
        else:
            vectors = improve_vectors(gram, old.to(place), _POWER_STEPS)
        return vectors.to(old.dtype).to(old.device)

    def _core_from(self, projection: Projection) -> Tensor:
        """Computes the core from the Y of the last factor's mode."""
        last = len(self._ranks) - 1
        product = projection.transposed_times(self._factors[last])
        whole = self._tensor.shape[last + 1 :]
        return product.reshape(*self._ranks[:-1], *whole, self._ranks[-1]).movedim(-1, last)

    def snapshot(self) -> TuckerModel:
        shape, rows, like = self._original
        core = self._core
        if core is None:
            core = self._core_from(project(self._tensor, self._factors, len(self._ranks) - 1))
        core = times_power_of_two(core, self._data.exponent).to(like.dtype).contiguous()
        if not core.isfinite().all():
            raise OverflowError(f"the model's core exceeds {core.dtype}; scale x down")
        factors = self._factors.items()
        return TuckerModel(
            core, [expand_rows(copy_of(f, like.dtype), rows[m], shape[m]) for m, f in factors]
        )

    def state(self) -> dict[str, Tensor]:
        factors = {f"factors.{mode}": factor for mode, factor in self._factors.items()}
        return factors | {"generator": self._generator.get_state()}

    def restore(self, state: dict[str, Tensor]) -> None:
        self._generator.set_state(stored(state, "generator", self._generator.get_state().shape))
        for mode, old in self._factors.items():
            self._factors[mode] = stored(state, f"factors.{mode}", old.shape).to(old)


def _left_singular_vectors(matrix: Tensor, count: int) -> Tensor:
    """Returns `count` leading left singular vectors, completed past the matrix's rank."""
    rows, columns = matrix.shape
    if matrix.numel() <= _SVD_ENTRIES:
        vectors = torch.linalg.svd(matrix, full_matrices=False).U[:, :count]
    else:
        tall = matrix if rows > columns else matrix.T
        gram = tall.new_zeros(tall.shape[1], tall.shape[1], dtype=torch.float64)
        for part in tall.split(math.ceil(_WIDENED_ENTRIES / len(gram))):
            wide = part.double()
            gram.addmm_(wide.T, wide)
        vectors = torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :count].to(matrix.dtype)
        vectors = matrix @ vectors if rows > columns else vectors
    padded = torch.nn.functional.pad(vectors, (0, count - vectors.shape[1]))
    return upright(torch.linalg.qr(padded).Q)
