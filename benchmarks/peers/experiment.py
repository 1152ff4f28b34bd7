"""torch-genten against ALTO, SPLATT, GenTen, pyttb and plain torch."""

import importlib.util
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch_genten as genten

from ..cases import CORPUS_ROWS, EIGHT_ROWS, Case, Settings
from ..report import Table, lead
from ..timing import Sample, check_same
from .process import ProgramFailed
from .sides import Alto, Peer, PythonSide, Run, Splatt

OURS = "torch-genten"
_ITERATIONS = 10
# A slow peer stops early, once it has had this long and has clearly passed our whole run.
_PATIENCE_SECONDS = 8.0
# pyttb and plain torch need a (nnz, rank) array or more.
_SMALL_WORK = 10_000_000
# The programs print few digits, and ALS amplifies rounding as it leaves its first plateau.
_FIT_TOLERANCE = 1e-3


def _sides(case: Case, folder: Path, settings: Settings) -> dict[str, Peer | str]:
    def python(name: str, module: str, *options: str, small_only: bool = False) -> Peer | str:
        if importlib.util.find_spec(module) is None:
            return "absent"
        if small_only and case.coo.nnz * case.rank > _SMALL_WORK:
            return "not run"
        return PythonSide(name, options or ["-"], case, folder, settings)

    return {
        OURS: python("torch_genten", "torch_genten", str(settings.device)),
        "ALTO": Alto(case, folder, settings) if settings.alto else "absent",
        "SPLATT": Splatt(case, folder, settings) if settings.splatt else "absent",
        "GenTen": python("pygenten", "pygenten", "MttkrpPerm", "MttkrpDuplicated"),
        "pyttb": python("pyttb", "pyttb", small_only=True),
        "plain torch": python("plain_torch", "torch", small_only=True),
    }


def best_option(name: str, peer: Peer, iterations: int = 1) -> tuple[str, Run] | None:
    """Tries each of its settings. ALTO's 64-bit build, for one, refuses large shapes."""
    trials = {}
    for option in peer.options:
        try:
            trials[option] = peer.run(option, iterations)
        except ProgramFailed as error:
            print(f"  {name} failed with {option}: {error}", file=sys.stderr)
    return min(trials.items(), key=lambda trial: min(trial[1].iterations), default=None)


def _measure(case: Case, folder: Path, settings: Settings) -> dict[str, list[Run] | str]:
    sides = _sides(case, folder, settings)
    results: dict[str, list[Run] | str] = {}
    plans: dict[str, tuple[Peer, str, int]] = {}
    for name, peer in sides.items():
        best = None if isinstance(peer, str) else best_option(name, peer)
        if isinstance(peer, str) or best is None:
            if name == OURS:
                raise SystemExit(f"{OURS} did not run on {case.label}")
            results[name] = peer if isinstance(peer, str) else "failed"
            continue
        option, (seconds,) = best[0], best[1].iterations
        if name == OURS:
            patience = max(_PATIENCE_SECONDS, 1.5 * (best[1].total + _ITERATIONS * seconds))
        plans[name] = peer, option, max(1, min(_ITERATIONS, int(patience / max(seconds, 1e-3))))
        results[name] = []
        print(f"  {name}: {option}, {plans[name][2]} iterations", file=sys.stderr, flush=True)

    runs: dict[str, list[Run]] = {name: [] for name in plans}
    for _ in range(settings.repeats):
        for name, (peer, option, iterations) in plans.items():
            runs[name].append(peer.run(option, iterations))

    for name, done in runs.items():
        seconds = statistics.median(statistics.median(run.iterations) for run in done)
        print(f"  {name}: {seconds:.3g} s an iteration", file=sys.stderr, flush=True)

    # ALTO and SPLATT draw their own starts, so each side is checked from the start that it took.
    x = genten.prepare(case.coo, rank=case.rank)
    for name, (peer, *_) in plans.items():
        last = runs[name][-1]
        model = genten.cp_als(
            x, case.rank, init=peer.start(), max_iter=len(last.iterations), tol=0, progress=False
        )
        check_same(f"{name} on {case.label}", [last.fit], [model.fit or 0.0], _FIT_TOLERANCE)
    return results | runs


def peers(settings: Settings) -> list[Table]:
    """iteration, MTTKRP and preparation from shuffled entries, against the other libraries"""
    ratios = {"fastest peer / ours": lead}
    whole = Table(f"From COO to the end of iteration {_ITERATIONS}", "seconds", ratios=ratios)
    measures: list[tuple[Table, Callable[[Run], float]]] = [
        (
            Table("One iteration", "seconds", ratios=ratios),
            lambda r: statistics.median(r.iterations),
        ),
        (Table("MTTKRP along every mode", "seconds", ratios=ratios), lambda run: run.sweep),
        (Table("Preparation", "seconds"), lambda run: run.preparation),
        (whole, lambda run: run.total),
    ]
    for case in map(Case.shuffled, settings.cases([*CORPUS_ROWS, *EIGHT_ROWS])):
        with tempfile.TemporaryDirectory() as folder:
            results = _measure(case, Path(folder), settings)
        for table, measure in measures:
            table.rows[case.label] = {
                name: runs
                if isinstance(runs, str)
                else Sample(
                    [measure(run) for run in runs],
                    at_least=table is whole and len(runs[0].iterations) < _ITERATIONS,
                )
                for name, runs in results.items()
            }
    return [table for table, _ in measures]
