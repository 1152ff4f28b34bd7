"""The Poisson loss, beside pyttb and GenTen."""

import importlib.util
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import torch_genten as genten
from torch_genten.support.extras import require

from .cases import Case, Settings
from .peers.process import run_program
from .report import Table, lead
from .timing import Sample, timed

_FLOOR = 1e-10
# Of 1,000 steps each. Its default is 100, and it ignores a limit in seconds.
_GENTEN_EPOCHS = 10
# Beyond this, even those take it over ten minutes.
_GENTEN_MOST_NONZEROS = 100_000


def _log_likelihood(case: Case, weights: Any, factors: list[Any]) -> float:
    """Σ x log m − Σ m, in NumPy, the same for every side."""
    indices, values = case.coo.indices.cpu().numpy(), case.coo.values.cpu().numpy()
    model = (
        np.prod([factor[rows] for factor, rows in zip(factors, indices, strict=True)], axis=0)
        @ weights
    )
    total = np.prod([factor.sum(0) for factor in factors], axis=0) @ weights
    return float(values @ np.log(np.maximum(model, _FLOOR)) - total)


def _ours(case: Case, seed: int) -> tuple[float, float]:
    """Returns the time for a run with default options, and its result."""
    seconds, model = timed(lambda: genten.gcp(case.coo, case.rank, seed=seed))
    return seconds, _log_likelihood(case, *model.numpy())


def _pyttb(case: Case, start: list[Any]) -> tuple[float, float]:
    """Returns the time for 100 outer iterations, and their result."""
    pyttb = require("pyttb", "this experiment")
    indices, values = case.coo.indices.T.cpu().numpy(), case.coo.values[:, None].cpu().numpy()
    x = pyttb.sptensor(indices, values, case.coo.shape)
    options = {"algorithm": "mu", "maxiters": 100, "printitn": 0, "printinneritn": 0}
    seconds, (model, *_) = timed(
        lambda: pyttb.cp_apr(x, case.rank, init=pyttb.ktensor(start), **options)
    )
    return seconds, _log_likelihood(case, model.weights, model.factor_matrices)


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


def _genten(case: Case, start: list[Any], settings: Settings) -> tuple[float, float]:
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
    return seconds, _log_likelihood(case, weights, factors)


def poisson(settings: Settings) -> list[Table]:
    """the Poisson loss against pyttb's cp_apr and GenTen's GCP; give --tensors of counts"""
    if not settings.tensors:
        raise SystemExit("poisson needs --tensors: pyttb would take hours on the workloads")
    times = Table("A whole run", "seconds", ratios={"best peer / ours": lead})
    scores = Table("Negative log-likelihood at the end", "the worst of our seeds; lower is better")
    for case in settings.cases([("", 16)]):
        generator = np.random.default_rng(0)
        start = [generator.random((length, case.rank)) for length in case.coo.shape]
        runs = {
            "torch-genten": [_ours(case, seed) for seed in range(settings.repeats)],
            "pyttb": [_pyttb(case, start)],
        }
        if importlib.util.find_spec("pygenten") and case.coo.nnz <= _GENTEN_MOST_NONZEROS:
            runs["GenTen"] = [_genten(case, start, settings)]
        times.rows[case.label] = {side: Sample([s for s, _ in runs[side]]) for side in runs}
        scores.rows[case.label] = {side: Sample([max(-s for _, s in runs[side])]) for side in runs}
    return [times, scores]
