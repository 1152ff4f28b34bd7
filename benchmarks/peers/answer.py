"""The time to the answer: a default `cp_als` against the faster peer's plain ALS.

Plain ALS ends when its fit changes by 1e-5 of itself, or after 100 iterations. How many that takes,
and the fit that it reaches, come from our own plain ALS, from random starts.
The peer runs once, for the most of those counts, and its clock is read at each of them.

The default's fit also stands beside the median and the best of ten accelerated random starts.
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
from ..report import Curve, Table, lead
from ..timing import Sample
from .experiment import OURS, best_option
from .process import run_program
from .sides import Alto, Peer, Run, Splatt

_TRIAL_ITERATIONS = 2
_RANDOM_STARTS = 10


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


def _from_random(x: genten.PreparedTensor, rank: int, seed: int, accelerate: bool) -> list[float]:
    """Returns the fit after each iteration."""
    with warnings.catch_warnings(action="ignore"):
        model = genten.cp_als(
            x, rank, init="random", seed=seed, accelerate=accelerate, progress=False
        )
    return [record.fit or 0.0 for record in model.history]


def answer(settings: Settings) -> list[Table]:
    """the time and the fit of a default cp_als, against plain ALS and any --alto or --splatt"""
    times = Table("Time to the answer", "seconds", ratios={"peer / ours": lead})
    sweeps = Table("Iterations", "count")
    fits = Table("The fit", "as a multiple of plain ALS's median")
    for case in map(Case.shuffled, settings.cases(REAL_ROWS)):
        seeds = range(settings.repeats)
        x = genten.prepare(case.coo, rank=case.rank)
        plain = [_from_random(x, case.rank, seed, accelerate=False) for seed in seeds]
        drawn = [_from_random(x, case.rank, s, accelerate=True)[-1] for s in range(_RANDOM_STARTS)]
        counts = list(map(len, plain))
        with tempfile.TemporaryDirectory() as folder:
            torch.save(tuple(case.coo), Path(folder, "x.pt"))
            ours = [_ours(case, Path(folder), seed, settings) for seed in seeds]
            cells: dict[str, Sample | str] = {OURS: Sample([curve[-1][0] for curve in ours])}
            curves = {OURS: ours}
            if settings.alto or settings.splatt:
                name, run = _faster_peer(case, Path(folder), settings, max(counts))
                theirs = _curve(run.preparation, run.iterations, run.fits)
                cells |= {"peer": Sample([theirs[count - 1][0] for count in counts]), "which": name}
                curves[name] = [theirs[: statistics.median_high(counts)]]
        times.rows[case.label] = cells
        times.curves[case.label] = curves
        sweeps.rows[case.label] = {OURS: Sample(list(map(len, ours))), "plain ALS": Sample(counts)}

        plain_fit = statistics.median(run[-1] for run in plain)
        times.levels[case.label] = {"plain ALS": plain_fit, "best of ten random starts": max(drawn)}
        fit = statistics.median(curve[-1][1] for curve in ours)
        multiples = {OURS: fit, "random start": statistics.median(drawn), "best of ten": max(drawn)}
        fits.rows[case.label] = {"plain ALS's fit": f"{plain_fit:.5g}"} | {
            side: f"{value / plain_fit:.3f}" for side, value in multiples.items()
        }
    return [times, fits, sweeps]
