"""The time to the answer: a default `cp_als` against the faster peer's plain ALS.

Plain ALS ends when its fit changes by 1e-5 of itself, or after 100 iterations. How many that takes,
and the fit that it reaches, come from our own plain ALS, from the same starts as our default runs.
The peer runs once, for the most of those counts, and its clock is read at each of them.
"""

import itertools
import json
import statistics
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

import torch_genten as genten

from ..cases import REAL_ROWS, Case, Settings
from ..report import Curve, Table
from ..timing import Sample
from .experiment import OURS, best_option
from .process import run_program
from .sides import Alto, Peer, Run, Splatt

_TRIAL_ITERATIONS = 2


def _curve(before: float, iterations: Sequence[float], fits: Sequence[float]) -> Curve:
    ends = list(itertools.accumulate(iterations, initial=before))[1:]
    return list(zip(ends, fits, strict=True))


def _ours(case: Case, folder: Path, seed: int, settings: Settings) -> Curve:
    """All the time outside the iterations counts as if it came before them."""
    worker = [sys.executable, "-m", "benchmarks.peers.answer_worker"]
    output, _ = run_program(
        [*worker, folder / "x.pt", case.rank, seed, settings.device], settings.threads
    )
    report = json.loads(output)
    return _curve(report["total"] - sum(report["iterations"]), report["iterations"], report["fits"])


def _faster_peer(case: Case, folder: Path, settings: Settings, iterations: int) -> tuple[str, Run]:
    peers: dict[str, Peer] = {}
    if settings.alto:
        peers["ALTO"] = Alto(case, folder, settings)
    if settings.splatt:
        peers["SPLATT"] = Splatt(case, folder, settings)
    trials = {
        name: best
        for name, peer in peers.items()
        if (best := best_option(name, peer, _TRIAL_ITERATIONS))
    }

    def forecast(name: str) -> float:
        trial = trials[name][1]
        return trial.preparation + iterations * min(trial.iterations)

    name = min(trials, key=forecast)
    return name, peers[name].run(trials[name][0], iterations)


def answer(settings: Settings) -> list[Table]:
    """a default cp_als from unsorted coordinates, against ALTO or SPLATT to the end of plain ALS"""
    if not (settings.alto or settings.splatt):
        raise SystemExit("answer needs --alto or --splatt")
    times = Table(
        "Time to the answer", "seconds", ratios={"peer / ours": lambda t: t["peer"] / t[OURS]}
    )
    runs = Table("Iterations, and the median fit", "count")
    for case in map(Case.shuffled, settings.cases(REAL_ROWS)):
        seeds, x = range(settings.repeats), genten.prepare(case.coo, rank=case.rank)
        with warnings.catch_warnings(action="ignore"):
            plain = [
                genten.cp_als(x, case.rank, seed=seed, accelerate=False, progress=False).history
                for seed in seeds
            ]
        counts = [len(history) for history in plain]
        with tempfile.TemporaryDirectory() as folder:
            torch.save(tuple(case.coo), Path(folder, "x.pt"))
            ours = [_ours(case, Path(folder), seed, settings) for seed in seeds]
            name, run = _faster_peer(case, Path(folder), settings, max(counts))
        theirs = _curve(run.preparation, run.iterations, run.fits)

        times.rows[case.label] = {
            OURS: Sample([curve[-1][0] for curve in ours]),
            "peer": Sample([theirs[count - 1][0] for count in counts]),
            "which": name,
        }
        times.curves[case.label] = {OURS: ours, name: [theirs[: statistics.median_high(counts)]]}
        fit = statistics.median(curve[-1][1] for curve in ours)
        plain_fit = statistics.median(history[-1].fit or 0.0 for history in plain)
        runs.rows[case.label] = {
            OURS: Sample(list(map(len, ours))),
            "plain ALS": Sample(counts),
            "fit": f"{fit:.5g}",
            "fit of plain ALS": f"{plain_fit:.5g}",
            "difference": f"{fit / plain_fit - 1:+.2%}",
        }
    return [times, runs]
