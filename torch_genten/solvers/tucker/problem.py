"""A Tucker model to be fitted, as the driver sees it: its tensor and its starts."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...kernels.precision import in_widest_dtype
from ...kernels.threads import PersistentRegion
from ...results import TuckerModel
from ...results.labels import Labels
from ...support import checks
from ...tensors.arrays import as_tucker, from_numpy
from ...tensors.coo import Coo
from ...tensors.dense import DenseTensor
from ...tensors.layouts.numbering import drop_empty_slices
from ...tensors.layouts.planning import lay_out
from ...tensors.sparse import SparseTensor
from ..data import check_finite, take_data
from ..driver.fingerprint import hash_cells
from ..driver.restarts import Restart
from ..driver.solver import Problem
from ..starts.eigen import SvdPlan
from ..starts.initial import finite_array
from .hooi import Hooi, Original


class TuckerProblem(Problem[TuckerModel]):
    name = "tucker"

    def __init__(self, x: Coo | Tensor, ranks: list[int], labels: Labels | None = None) -> None:
        """A sparse `x` may have one mode more than there are ranks. That one is left whole."""
        tensor, rows = _laid_out(x, ranks)
        self._ranks = ranks
        self._labels = labels
        self._original = Original(tuple(x.shape), rows, tensor.like)
        self._plan = SvdPlan.of(tensor)
        # The hash of the entries sees neither their own dtype nor the slices that were dropped.
        hashes = [None if kept is None else hash_cells(kept[None]) for kept in rows]
        self.identity = {"ranks": ranks, "shape": x.shape, "dtype": str(tensor.dtype)}
        self.identity["hash of the slices with entries"] = hashes
        if self._plan.exact:  # a small tensor can afford float64, which Lanczos needs
            tensor = tensor.map_values(in_widest_dtype)
        # Most of the work is in torch's own operators, which need all their threads.
        self.data = take_data(tensor, max(ranks))._replace(region=PersistentRegion(), work=0)

    def solver(self, restart: Restart) -> Hooi:
        sizes = list(zip(self._original.shape, self._ranks, strict=False))
        start = _start(restart.init, sizes, restart.seed, self._original.like)
        return Hooi(self.data, self._original, self._plan, self._ranks, start, restart.seed)

    def finish(self, model: TuckerModel) -> TuckerModel:
        model.labels = self._labels
        return model


def _laid_out(
    x: Coo | Tensor, ranks: list[int]
) -> tuple[SparseTensor | DenseTensor, Sequence[Tensor | None]]:
    """Lays `x` out without its empty slices, and returns it with the rows that each mode keeps."""
    if isinstance(x, Tensor):
        return DenseTensor.of(x), [None] * x.dim()
    # Check before rows are dropped, so that an error names the coordinates that the user gave.
    check_finite(SparseTensor.unpacked(x))
    compact, rows = drop_empty_slices(x, range(len(ranks)) if x.nnz else ())
    # A factor needs at least as many rows as columns.
    enough = [mode for mode, rank in enumerate(ranks) if compact.shape[mode] >= rank]
    if len(enough) < len(ranks):
        compact, rows = drop_empty_slices(x, enough)
    return lay_out(compact, "auto", None)[0], rows


def _start(init: Any, sizes: list[tuple[int, int]], seed: int, like: Tensor) -> list[Tensor] | None:
    """Returns the factors that `init` asks for, or None for the SVD start."""
    if isinstance(init, str):
        checks.check_choice("init", init, ("svd", "random"))
        if init == "svd":
            return None
        generator = torch.Generator().manual_seed(seed)
        return [
            torch.randn(size, generator=generator, dtype=torch.float32, device="cpu")
            for size in sizes
        ]
    factors = pair[1] if (pair := as_tucker(init)) else init
    if not isinstance(factors, list | tuple):
        raise TypeError(
            "init must be 'svd', 'random', a list of factors or (core, factors), "
            f"but it is a {type(init).__name__}"
        )
    factors = [from_numpy(factor, "init") for factor in factors]
    found = [tuple(getattr(factor, "shape", ())) for factor in factors]
    if found != sizes:
        raise ValueError(f"init has factors of shapes {found}, but x and ranks need {sizes}")
    return [
        finite_array(f"init factor {mode}", factor, size, like)
        for mode, (factor, size) in enumerate(zip(factors, sizes, strict=True))
    ]
