"""CP-ALS on dense tensors, against TensorLy and against what the machine allows."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.support.extras import require

from .cases import Settings
from .report import Table
from .timing import Side, interleave, timed

# The last is a convolution's, as compression meets it.
_SHAPES = ((200, 200, 200), (60, 60, 60, 60), (1000, 1000, 20), (5, 201, 61), (256, 256, 9))
_RANKS = (3, 16, 64)
_ITERATIONS = 20
_SQUARE_SIDE = 1024
_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-3}


def _sides(x: Tensor, rank: int) -> dict[str, Side]:
    tensorly = require("tensorly", "this experiment")
    start = [torch.randn(length, rank).to(x) for length in x.shape]

    def theirs() -> tuple[Tensor, list[Tensor]]:
        init = x.new_ones(rank), [factor.clone() for factor in start]
        return tensorly.decomposition.parafac(x, rank, n_iter_max=_ITERATIONS, init=init, tol=0)

    def ours() -> tuple[Tensor, list[Tensor]]:
        return genten.cp_als(x, rank, init=start, max_iter=_ITERATIONS, tol=0, progress=False)

    def side(solve: Callable[[], tuple[Tensor, list[Tensor]]]) -> Side:
        def run() -> tuple[float, list[float]]:
            with tensorly.backend_context("pytorch"):
                seconds, (weights, factors) = timed(solve)
                residual = x - tensorly.cp_to_tensor((weights, factors))
            # A fit of noise is so near 0 that a sum in float32 would round it by over 0.1%.
            fit = 1 - (residual.double().square_().sum() / x.double().square().sum()).sqrt()
            return 1e3 * seconds / _ITERATIONS, [float(fit)]

        return run

    return {"torch-genten": side(ours), "TensorLy": side(theirs)}


def _limit(x: Tensor, rank: int) -> Side:
    """The fewest passes of a sweep, each as fast as reading `x` or as a large matrix product."""
    square = torch.rand(_SQUARE_SIDE, _SQUARE_SIDE).to(x)

    def run() -> tuple[float, list[float]]:
        reading = min(timed(x.sum)[0] for _ in range(3))
        multiply_add = min(timed(lambda: square @ square)[0] for _ in range(3)) / _SQUARE_SIDE**3
        one_pass = max(reading, multiply_add * x.numel() * rank)
        return 1e3 * one_pass * x.dim() / (x.dim() - 1), []

    return run


def dense(settings: Settings) -> list[Table]:
    """an iteration on dense tensors against TensorLy's parafac, to the same fit"""
    ratios = {
        "TensorLy / ours": lambda times: times["TensorLy"] / times["torch-genten"],
        "limit / ours": lambda times: times["limit"] / times["torch-genten"],
    }
    torch.manual_seed(settings.seed)
    tables = []
    for dtype, rtol in _TOLERANCES.items():
        title = f"A run of {_ITERATIONS} iterations in {str(dtype).removeprefix('torch.')}"
        tables.append(Table(title, "ms for each", ratios=ratios, heading="shape, rank"))
        for shape, rank in itertools.product(_SHAPES, settings.ranks or _RANKS):
            x = torch.randn(shape, dtype=dtype, device=settings.device)
            tables[-1].rows[f"{' × '.join(map(str, shape))}, {rank}"] = interleave(
                _sides(x, rank), settings.repeats, rtol
            ) | interleave({"limit": _limit(x, rank)}, settings.repeats, rtol=None)
    return tables
