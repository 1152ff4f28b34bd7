"""Times sides against each other, and checks that they computed the same thing."""

import functools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.tensors.base import expand_rows
from torch_genten.tensors.layouts.folded import Folded
from torch_genten.tensors.sparse import SparseTensor

T = TypeVar("T")

# A side runs once, and returns its time and a few numbers that stand for its result.
Side = Callable[[], tuple[float, Sequence[float]]]


class Sample(NamedTuple):
    """Repeated measurements. With `at_least`, they were cut short."""

    values: Sequence[float]
    at_least: bool = False

    @property
    def median(self) -> float:
        return statistics.median(self.values)


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function: Callable[[], T]) -> tuple[float, T]:
    started = now()
    result = function()
    return now() - started, result


def clocked(function: Callable[[], object]) -> Side:
    """Makes a side that only times `function`, and has no result to compare."""
    return lambda: (timed(function)[0], [])


def check_same(name: str, found: Sequence[float], expected: Sequence[float], rtol: float) -> None:
    torch.testing.assert_close(
        list(found), list(expected), rtol=rtol, atol=1e-12, msg=lambda m: f"{name} disagrees: {m}"
    )


def interleave(
    sides: Mapping[str, Side], repeats: int, rtol: float | None = 1e-6
) -> dict[str, Sample]:
    """Runs the sides in turn, so that a noisy moment hits all of them. None compares no results."""
    if torch.cuda.is_initialized():  # the first call compiles and tunes
        for side in sides.values():
            side()
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    expected = None
    for _ in range(repeats):
        for name, side in sides.items():
            elapsed, result = side()
            seconds[name].append(elapsed)
            expected = expected or result
            if rtol is not None:
                check_same(name, result, expected, rtol)
    return {name: Sample(values) for name, values in seconds.items()}


def fingerprint(matrix: Tensor) -> float:
    """A sum that changes if rows or columns are wrong or out of place."""
    rows, columns = (torch.linspace(1, 2, n).to(matrix) for n in matrix.shape)
    return float(rows @ matrix @ columns)


def sweep_side(tensor: SparseTensor, start: Sequence[Tensor]) -> Side:
    """One MTTKRP along every mode, in the state in which ALS meets it."""
    workspace = tensor.workspace(start)

    def run(modes: Sequence[int] = range(len(start))) -> tuple[float, list[float]]:
        total, results = 0.0, []
        for mode in modes:
            seconds, factor = timed(functools.partial(workspace.mttkrp, mode, overwrite=True))
            total, rows = total + seconds, workspace.rows[mode]
            results.append(fingerprint(expand_rows(factor, rows, len(start[mode]))))
            factor.copy_(start[mode] if rows is None else start[mode][rows])
        return total, results

    if isinstance(tensor.layout, Folded):  # it carries a product over from the sweep before
        run([len(start) - 1])
    return run


def iteration_side(
    x: genten.PreparedTensor, start: list[Tensor], threads: int | None = None
) -> Side:
    """The second iteration, since the first also touches memory for the first time."""

    def run() -> tuple[float, list[float]]:
        before = torch.get_num_threads()
        torch.set_num_threads(threads or before)
        rank = start[0].shape[1]
        model = genten.cp_als(x, rank, init=start, max_iter=2, tol=0, progress=False)
        torch.set_num_threads(before)
        return model.history[-1].seconds, [model.fit or 0.0]

    return run
