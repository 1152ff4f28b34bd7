"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle, 2000)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.precision import float64_device, in_widest_dtype, squared_norm
from ...support.arithmetic import largest_magnitude, times_power_of_two
from ...tensors.base import expand_rows
from ...tensors.coo import Coo
from ...tensors.dense import DenseTensor
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.layouts.planning import lay_out
from ...tensors.sparse import SparseTensor
from ..data import check_finite, take_data
from ..driver.loop import Step
from ..starts.eigen import SvdPlan, improve_vectors, singular_vectors, upright
from .projections import Held, Projection, project

# Up to so many entries, Y gets an SVD. Up to so many rows or columns, their Gram matrix serves.
_SVD_ENTRIES, _GRAM_SIDE = 1 << 18, 512
# A tensor of up to so many cells gets exact vectors, whatever its Y.
_SMALL_CELLS = 1 << 24
# A Gram matrix is summed in float64, so many entries of Y at a time.
_WIDENED_ENTRIES = 1 << 20
# A larger Y turns the old factor towards its own vectors in so many products with Y Yᵀ.
_POWER_STEPS = 2
# On a very sparse tensor, the modes' vectors may share no nonzero, and no sweep would find one. A
# start is given up if it explains less than this share of the largest entry's square.
_LEAST_SHARE = 1e-6


class Hooi:
    """The state of a run. Each factor in turn becomes the leading singular vectors of its Y."""

    def __init__(
        self,
        x: Coo | Tensor,
        ranks: Sequence[int],
        start: Sequence[Tensor] | None,
        seed: int,
    ) -> None:
        """Begins from `start`, or else from the singular vectors of the unfoldings of `x`.

        A sparse `x` may have one mode more than there are ranks. That one is left whole.
        """
        self._ranks, self._shape = list(ranks), tuple(x.shape)
        tensor, self._rows = _laid_out(x, self._ranks)
        self._plan, self._dtype = SvdPlan.of(tensor), tensor.dtype
        if self._plan.exact:  # a small tensor can afford float64, which Lanczos needs
            tensor = tensor.map_values(in_widest_dtype)
        self._data = take_data(tensor, max(ranks))
        assert isinstance(self._data.tensor, SparseTensor | DenseTensor)
        self._tensor, like = self._data.tensor, self._data.tensor.like
        self._generator = torch.Generator().manual_seed(seed)
        if start is None:
            grams = self._tensor.unfolding_grams(self._plan.dtype)
            start = [
                singular_vectors(next(grams), self._plan, n, rank, self._generator, like.device)
                for n, rank in zip(tensor.shape, ranks, strict=False)
            ]
        else:
            pairs = zip(start, self._rows, strict=False)
            start = [f if rows is None else f[rows.to(f.device)] for f, rows in pairs]
        self._factors = {m: f.to(like.dtype).to(like.device) for m, f in enumerate(start)}
        self._core: Tensor | None = None

    def step(self) -> Step:
        """Updates every factor, and returns the squared error and the fit."""
        is_first, explained = self._core is None, self._sweep()
        if is_first and explained < _LEAST_SHARE * largest_magnitude(self._tensor.values) ** 2:
            self._start_at_largest_entry()
            explained = self._sweep()
        return Step.of_squares(explained, self._data.squared_norm, self._data.exponent)

    def _sweep(self) -> float:
        """Returns ‖X‖² − ‖X − M‖²."""
        for mode in self._factors:
            projection = project(self._tensor, self._factors, mode)
            self._factors[mode] = self._leading_vectors(projection, self._factors[mode])
            if mode == len(self._factors) - 1:
                self._core = self._core_from(projection)
            del projection  # its memory must go before the next one's comes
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
        rank, place = old.shape[1], float64_device(old.device)
        small = self._plan.exact and math.prod(self._tensor.shape) <= _SMALL_CELLS

        def gram(vectors: Tensor) -> Tensor:
            return projection.gram(vectors.to(old.dtype).to(old.device)).to(place).to(vectors.dtype)

        if isinstance(projection, Held) and (small or min(projection.matrix.shape) <= _GRAM_SIDE):
            vectors = _left_singular_vectors(projection.matrix.to(place), rank)
        elif small and old.dtype == torch.float64:
            vectors = singular_vectors(gram, self._plan, len(old), rank, self._generator, place)
        else:
            vectors = improve_vectors(gram, old.to(place), _POWER_STEPS)
        return vectors.to(old.dtype).to(old.device)

    def _core_from(self, projection: Projection) -> Tensor:
        """Takes the Y of the last factor's mode."""
        last = len(self._ranks) - 1
        product = projection.transposed_times(self._factors[last])
        whole = self._tensor.shape[last + 1 :]
        return product.reshape(*self._ranks[:-1], *whole, self._ranks[-1]).movedim(-1, last)

    def snapshot(self) -> tuple[Tensor, list[Tensor]]:
        """Returns the core and the factors, at the scale and with all the rows of `x`."""
        core = self._core
        if core is None:
            core = self._core_from(project(self._tensor, self._factors, len(self._ranks) - 1))
        core = times_power_of_two(core, self._data.exponent).to(self._dtype).contiguous()
        if not core.isfinite().all():
            raise OverflowError(f"the model's core exceeds {core.dtype}; scale x down")
        return core, [
            expand_rows(factor.to(self._dtype).contiguous(), self._rows[mode], self._shape[mode])
            for mode, factor in self._factors.items()
        ]


def _laid_out(
    x: Coo | Tensor, ranks: list[int]
) -> tuple[SparseTensor | DenseTensor, Sequence[Tensor | None]]:
    """Also returns the rows that it keeps. An empty slice's row of the factor is zero."""
    if isinstance(x, Tensor):
        return DenseTensor.of(x), [None] * x.dim()
    check_finite(SparseTensor.unpacked(x))  # while the coordinates are still the user's
    compact, rows = drop_empty_slices(x, range(len(ranks)) if x.nnz else ())
    # A factor needs at least as many rows as columns.
    enough = [mode for mode, rank in enumerate(ranks) if compact.shape[mode] >= rank]
    if len(enough) < len(ranks):
        compact, rows = drop_empty_slices(x, enough)
    return lay_out(compact, "auto", None)[0], rows


def _left_singular_vectors(matrix: Tensor, count: int) -> Tensor:
    """Returns the leading ones. Past the matrix's rank, any orthonormal vectors follow."""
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
