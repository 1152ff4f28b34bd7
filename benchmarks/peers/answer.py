"""The time to the answer: a default `cp_als` against the faster peer's plain ALS.

Plain ALS ends when its fit changes by 1e-5 of itself, or after 100 iterations. How many that takes,
and the fit that it reaches, come from our own plain ALS, from random starts.
The peer runs once, for the most of those counts, and its clock is read at each of them.
"""

import itertools
import json
import math
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

import torch_genten as genten

from ..cases import CORPUS_ROWS, REAL_ROWS, Case, Settings
from ..report import Curve, Table
from ..timing import Sample
from .experiment import OURS, best_option
from .process import run_program
from .sides import Alto, Peer, Run, Splatt

_TRIAL_ITERATIONS = 2
_RANDOM_STARTS = 10
_TO_ITS_FIT = "ours, to the peer's fit"
_HELD_SHARE = 0.1


def _curve(before: float, iterations: Sequence[float], fits: Sequence[float]) -> Curve:
    ends = list(itertools.accumulate(iterations, initial=before))[1:]
    return list(zip(ends, fits, strict=True))


def first_call(path: Path, solver: str, settings: Settings, **options: float) -> dict[str, Any]:
    """Runs a solver in a new process, on the tensor in this file, and returns its report."""
    worker = [sys.executable, "-m", "benchmarks.peers.answer_worker"]
    command = [*worker, path, settings.device, solver, json.dumps(options)]
    return json.loads(run_program(command, settings.threads)[0])


def curve_of(report: dict[str, Any], heights: Sequence[float]) -> Curve:
    """All the time outside the iterations counts as if it came before them."""
    return _curve(report["total"] - sum(report["iterations"]), report["iterations"], heights)


def time_to(height: float, curves: Sequence[Curve]) -> Sample | str:
    """Returns when the runs first reach this height, unless the median run never does."""
    times = [min((t for t, own in curve if own >= height), default=math.inf) for curve in curves]
    median = statistics.median(times)
    return Sample([median]) if math.isfinite(median) else "never"


def _ours(case: Case, folder: Path, seed: int, settings: Settings) -> Curve:
    report = first_call(folder / "x.pt", "cp_als", settings, rank=case.rank, seed=seed)
    return curve_of(report, report["fits"])


def _over(side: str) -> Callable[[dict[str, float]], float | None]:
    return lambda times: times["peer"] / times[side] if {"peer", side} <= times.keys() else None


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


def _fits(x: genten.PreparedTensor, rank: int, seed: int, **options: Any) -> list[float]:
    """Returns the fit after each iteration."""
    with warnings.catch_warnings(action="ignore"):
        model = genten.cp_als(x, rank, seed=seed, progress=False, **options)
    return [record.fit or 0.0 for record in model.history]


def answer(settings: Settings) -> list[Table]:
    """the time and the fit of a default cp_als, against plain ALS and any --alto or --splatt"""
    ratios = {"peer / ours": _over(OURS), "peer / to its fit": _over(_TO_ITS_FIT)}
    times = Table("Time to the answer", "seconds", ratios=ratios)
    sweeps = Table("Iterations", "count")
    fits = Table("The fit", "as a multiple of plain ALS's median")
    for case in map(Case.shuffled, settings.cases(REAL_ROWS)):
        seeds = range(settings.repeats)
        x = genten.prepare(case.coo, rank=case.rank)
        plain = [_fits(x, case.rank, seed, init="random", accelerate=False) for seed in seeds]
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
                cells[_TO_ITS_FIT] = time_to(curves[name][0][-1][1], ours)
        times.rows[case.label] = cells
        times.curves[case.label] = curves
        sweeps.rows[case.label] = {OURS: Sample(list(map(len, ours))), "plain ALS": Sample(counts)}

        plain_fit = statistics.median(run[-1] for run in plain)
        times.levels[case.label] = {"plain ALS": plain_fit}
        fit = statistics.median(curve[-1][1] for curve in ours)
        fits.rows[case.label] = {
            "plain ALS's fit": f"{plain_fit:.5g}",
            OURS: f"{fit / plain_fit:.3f}",
        }
    return [times, fits, sweeps]


def starts(settings: Settings) -> list[Table]:
    """the fit of a default cp_als, against the median and the best of ten random starts"""
    table = Table("The default's fit", "as a multiple of theirs")
    for case in settings.cases(REAL_ROWS):
        x = genten.prepare(case.coo, rank=case.rank)
        fit = statistics.median(_fits(x, case.rank, seed)[-1] for seed in range(settings.repeats))
        drawn = [_fits(x, case.rank, seed, init="random")[-1] for seed in range(_RANDOM_STARTS)]
        rivals = {"random start": statistics.median(drawn), "best of ten": max(drawn)}
        table.rows[case.label] = {name: f"{fit / rival:.3f}" for name, rival in rivals.items()}
    return [table]


def holdout(settings: Settings) -> list[Table]:
    """the time and the memory of a default cp_als with holdout=0.1, against one without"""
    ratios = {"with / without": lambda found: found["with"] / (found["without"] or math.nan)}
    times = Table("A run with holdout, and without", "seconds", ratios=ratios)
    peaks = Table("Its memory", "MB beyond the input", ratios=ratios, logarithmic=False)
    for case in map(Case.shuffled, settings.cases(CORPUS_ROWS)):
        reports: dict[str, list[dict[str, Any]]] = {"with": [], "without": []}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.pt")
            torch.save(tuple(case.coo), path)
            for seed, side in itertools.product(range(settings.repeats), reports):
                share = _HELD_SHARE if side == "with" else 0.0
                options = {"rank": case.rank, "seed": seed, "holdout": share}
                reports[side].append(first_call(path, "cp_als", settings, **options))
        for table, name, unit in ((times, "total", 1), (peaks, "peak_bytes", 1e6)):
            table.rows[case.label] = {
                side: Sample([run[name] / unit for run in runs]) for side, runs in reports.items()
            }
    return [times, peaks]
