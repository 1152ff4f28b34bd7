"""The other ways to fit a model: non-negative, through TensorLy, and with the Poisson loss."""

import importlib.util
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.support.extras import require
from torch_genten.tensors.coo import as_torch

from .cases import Case, Settings
from .peers.process import run_program
from .report import Table
from .timing import Sample, Side, interleave, iteration_side, now, timed

_FLOOR = 1e-10
_CLOSE = 0.01
# Of 1,000 steps each. Its default is 100, and it ignores a limit in seconds.
_GENTEN_EPOCHS = 10


def variants(settings: Settings) -> list[Table]:
    """an iteration with non-negative factors, and one of TensorLy's parafac, against cp_als"""
    tensorly = require("tensorly", "this experiment")
    ratios = {
        f"{n} / cp_als": (lambda t, n=n: t[n] / t["cp_als"]) for n in ("nonnegative", "parafac")
    }
    table = Table("One iteration", "seconds", ratios=ratios)

    def sides(case: Case) -> dict[str, Side]:
        x, start = genten.prepare(case.coo, rank=case.rank), case.start()

        def nonnegative() -> tuple[float, list[float]]:
            model = genten.cp_als(x, case.rank, init=start, max_iter=2, nonnegative=True)
            return model.history[-1].seconds, []

        def parafac() -> tuple[float, list[float]]:
            ends: list[float] = []
            with tensorly.backend_context("torch_genten"):
                tensorly.decomposition.parafac(
                    as_torch(case.coo), case.rank, n_iter_max=2, init=(None, start),
                    callback=lambda _, error: ends.append(now()),
                )  # fmt: skip
            return ends[-1] - ends[-2], []

        return {"cp_als": iteration_side(x, start), "nonnegative": nonnegative, "parafac": parafac}

    for case in settings.cases([("uniform", 16)]):
        table.rows[case.label] = interleave(sides(case), settings.repeats, rtol=None)
    return [table]


def _log_likelihood(case: Case, weights: Any, factors: list[Any]) -> float:
    """Σ x log m − Σ m, in NumPy, the same for every side."""
    indices, values = case.coo.indices.cpu().numpy(), case.coo.values.cpu().numpy()
    model = (
        np.prod([factor[rows] for factor, rows in zip(factors, indices, strict=True)], axis=0)
        @ weights
    )
    total = np.prod([factor.sum(0) for factor in factors], axis=0) @ weights
    return float(values @ np.log(np.maximum(model, _FLOOR)) - total)


def _ours(case: Case, start: list[Tensor], target: float) -> tuple[Sample, Sample, float]:
    """The time for a run with default options, that to reach `target`, and the run's result."""

    def score(model: genten.CPModel) -> float:
        return _log_likelihood(
            case, model.weights.cpu().numpy(), [f.cpu().numpy() for f in model.factors]
        )

    def close_enough(_: object, model: genten.CPModel) -> bool:
        return score(model) >= target

    first = genten.gcp(case.coo, case.rank, init=start, callback=close_enough)
    seconds = [
        timed(lambda: genten.gcp(case.coo, case.rank, init=start, max_iter=len(first.history)))[0]
        for _ in range(3)
    ]
    whole, model = timed(lambda: genten.gcp(case.coo, case.rank, init=start))
    return Sample([whole]), Sample(seconds, at_least=score(first) < target), score(model)


def _pyttb(case: Case, start: list[Any]) -> tuple[Sample, Sample, float]:
    """The time for 100 outer iterations, that to come close to their result, and that result."""
    pyttb = require("pyttb", "this experiment")
    x = pyttb.sptensor(
        case.coo.indices.T.cpu().numpy(), case.coo.values[:, None].cpu().numpy(), case.coo.shape
    )

    def run(iterations: int) -> tuple[float, float]:
        seconds, (model, *_) = timed(
            lambda: pyttb.cp_apr(
                x,
                case.rank,
                algorithm="mu",
                init=pyttb.ktensor(start),
                maxiters=iterations,
                printitn=0,
                printinneritn=0,
            )
        )
        return seconds, _log_likelihood(case, model.weights, model.factor_matrices)

    whole, final = run(100)
    # It keeps no history, so this searches for the shortest run that comes close.
    short, enough, seconds = 0, 100, whole
    while enough - short > 1:
        iterations = min(2 * short + 4, (short + enough) // 2)
        elapsed, score = run(iterations)
        if score >= final - _CLOSE * abs(final):
            enough, seconds = iterations, elapsed
        else:
            short = iterations
    return Sample([whole]), Sample([seconds]), final


_GENTEN = """
import json, sys, time, numpy as np, pygenten as gt
indices, values, *start = np.load(sys.argv[1]).values()
x = gt.Sptensor(tuple(map(len, start)), np.ascontiguousarray(indices.T), values)
rank, started = start[0].shape[1], time.perf_counter()
init = gt.Ktensor(np.ones(rank), start)
options = {"rank": rank, "loss_function_type": "poisson", "maxiters": int(sys.argv[2])}
model, *_ = gt.gcp_sgd(x, init=init, **options)
seconds = time.perf_counter() - started
np.savez(sys.argv[1], np.array(model.weights), *(np.array(model[m]) for m in range(len(start))))
print("\\n" + json.dumps({"seconds": seconds}))
del x, model, init, _
"""


def _genten(case: Case, start: list[Any], settings: Settings) -> tuple[Sample, float]:
    # The other two sides' first update sets the scale. Gradient steps need it set for them.
    total = np.prod([factor.sum(0) for factor in start], axis=0).sum()
    start = [
        factor * (float(case.coo.values.sum()) / total) ** (1 / len(start)) for factor in start
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.npz")
        np.savez(path, case.coo.indices.cpu().numpy(), case.coo.values.cpu().numpy(), *start)
        command = [sys.executable, "-c", _GENTEN, path, _GENTEN_EPOCHS]
        output = run_program(command, settings.threads)[0]
        with np.load(path) as arrays:
            weights, *factors = arrays.values()
    seconds = json.loads(output.strip().splitlines()[-1])["seconds"]
    return Sample([seconds]), _log_likelihood(case, weights, factors)


def poisson(settings: Settings) -> list[Table]:
    """the Poisson loss against pyttb's cp_apr and GenTen's GCP; give --tensors of counts"""
    if not settings.tensors:
        raise SystemExit("poisson needs --tensors: pyttb would take hours on the workloads")
    ratios = {
        f"{name} / ours": (lambda t, name=name: t[name] / t["ours, to 1%"])
        for name in ("pyttb, to 1%", "pyttb, all")
    }
    times = Table("Time to pyttb's log-likelihood", "seconds", ratios=ratios)
    scores = Table("Negative log-likelihood at the end", "lower is better")
    for case in settings.cases([("", 16)]):
        generator = np.random.default_rng(0)
        start = [generator.random((length, case.rank)) for length in case.coo.shape]
        whole, close, final = _pyttb(case, start)
        our_whole, seconds, score = _ours(
            case, list(map(torch.from_numpy, start)), final - _CLOSE * abs(final)
        )
        cells: dict[str, Sample | str] = {
            "ours, to 1%": seconds,
            "ours, all": our_whole,
            "pyttb, to 1%": close,
            "pyttb, all": whole,
        }
        ends: dict[str, Sample | str] = {
            "torch-genten": Sample([-score]),
            "pyttb": Sample([-final]),
        }
        cells["GenTen, all"] = ends["GenTen"] = "absent"
        if importlib.util.find_spec("pygenten"):
            cells["GenTen, all"], score = _genten(case, start, settings)
            ends["GenTen"] = Sample([-score])
        times.rows[case.label], scores.rows[case.label] = cells, ends
    return [times, scores]
