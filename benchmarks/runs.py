"""Whole runs on real tensors: late iterations, a busy machine and the SVD start."""

import contextlib
import itertools
import statistics
import subprocess
import sys
from collections.abc import Iterator
from typing import Literal

import torch

import torch_genten as genten
from torch_genten.solvers.starts.initial import make_start
from torch_genten.support.extras import require

from .cases import CORPUS_ROWS, Case, Settings
from .report import Table
from .timing import Sample, Side, clocked, interleave, now, timed

_LATE_ITERATIONS = 50


def _late_iteration(case: Case) -> Side:
    x, start = genten.prepare(case.coo, rank=case.rank), case.start()

    def run() -> tuple[float, list[float]]:
        model = genten.cp_als(
            x, case.rank, init=start, max_iter=_LATE_ITERATIONS, tol=0, progress=False
        )
        return statistics.median(record.seconds for record in model.history[-5:]), []

    return run


def late(settings: Settings) -> list[Table]:
    """iteration 50 of plain ALS in float32 against float64, by when rows have sunk to zero"""
    ratios = {"speed-up": lambda times: times["float64"] / times["float32"]}
    table = Table(f"Iteration {_LATE_ITERATIONS}", "seconds", ratios=ratios)
    for case in settings.cases(CORPUS_ROWS):
        sides = {
            "float64": _late_iteration(case),
            "float32": _late_iteration(case.cast(torch.float32)),
        }
        table.rows[case.label] = interleave(sides, settings.repeats, rtol=None)
    return [table]


@contextlib.contextmanager
def _busy_process() -> Iterator[None]:
    code = "print(flush=True)\nwhile True: pass"
    with subprocess.Popen([sys.executable, "-S", "-c", code], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None
            process.stdout.readline()
            yield
        finally:
            process.kill()


def busy(settings: Settings) -> list[Table]:
    """a default cp_als beside one other busy process, against alone"""
    table = Table(
        "A whole run", "seconds", ratios={"ratio": lambda t: t["beside another"] / t["alone"]}
    )

    def sides(case: Case, nonnegative: bool) -> dict[str, Side]:
        alone = clocked(
            lambda: genten.cp_als(
                case.coo, case.rank, seed=0, nonnegative=nonnegative, progress=False
            )
        )
        return {"alone": alone, "beside another": _busy_process()(alone)}

    for case, nonnegative in itertools.product(settings.cases(CORPUS_ROWS[:1]), (False, True)):
        label = case.label + ", non-negative" * nonnegative
        table.rows[label] = interleave(
            sides(case.shuffled(), nonnegative), settings.repeats, rtol=None
        )
    return [table]


def _svd_costs(case: Case) -> tuple[float, float]:
    tensorly, x = require("tensorly", "this experiment"), genten.prepare(case.coo, rank=case.rank)
    start, _ = timed(lambda: make_start(x._tensor, case.rank, "svd", 0))
    history = genten.cp_als(x, case.rank, init=case.start(), max_iter=5, progress=False).history

    ends = [now()]
    with tensorly.backend_context("torch_genten"):
        # The first call of the callback comes before the first iteration.
        tensorly.decomposition.parafac(
            x, case.rank, n_iter_max=5, tol=1e-30, callback=lambda *_: ends.append(now())
        )
    their_start, *iterations = (after - before for before, after in itertools.pairwise(ends))
    return (
        start / statistics.median(record.seconds for record in history),
        their_start / statistics.median(iterations),
    )


def svd(settings: Settings) -> list[Table]:
    """the SVD start, in plain iterations of cp_als and of TensorLy's parafac"""
    table = Table("The SVD start", "iterations")
    for case in settings.cases(CORPUS_ROWS):
        ours, theirs = zip(*(_svd_costs(case) for _ in range(settings.repeats)), strict=True)
        table.rows[case.label] = {"cp_als": Sample(ours), "parafac": Sample(theirs)}
    return [table]


def _search_cost(case: Case, x: genten.PreparedTensor) -> float:
    def first_iteration(init: Literal["auto", "random"]) -> float:
        return timed(lambda: genten.cp_als(x, case.rank, init=init, seed=0, max_iter=1))[0]

    history = genten.cp_als(x, case.rank, init=case.start(), max_iter=5, progress=False).history
    iteration = statistics.median(record.seconds for record in history)
    return (first_iteration("auto") - first_iteration("random")) / iteration


def search(settings: Settings) -> list[Table]:
    """what the searched start costs beyond a random one, in plain iterations of cp_als"""
    table = Table("The searched start", "iterations", logarithmic=False)
    for case in settings.cases(CORPUS_ROWS):
        cells = {}
        for name in ("float64", "float32"):
            cast = case.cast(getattr(torch, name))
            x = genten.prepare(cast.coo, rank=case.rank)
            cells[name] = Sample([_search_cost(cast, x) for _ in range(settings.repeats)])
        table.rows[case.label] = cells
    return [table]
