"""The time to a log-likelihood: a default Poisson `gcp` against ALTO's CP-APR.

ALTO reports only its last log-likelihood, so it runs once for each number of outer iterations.
"""

import statistics
import tempfile
from pathlib import Path

import torch

from ..cases import Case, Settings
from ..report import Table
from ..timing import Sample
from .answer import curve_of, first_call, time_to
from .experiment import OURS, best_option
from .sides import Alto

# The first is ALTO's default, at which it is far from converged.
_OUTER_ITERATIONS = (10, 100)


def likelihood(settings: Settings) -> list[Table]:
    """the time in which a default Poisson gcp reaches the log-likelihood of --alto's CP-APR"""
    if not settings.alto:
        raise SystemExit("likelihood needs --alto")
    heading = "tensor, rank, ALTO's iterations"
    ratios = {"ALTO / ours": lambda times: times["ALTO"] / times[OURS] if OURS in times else None}
    times = Table("Time to ALTO's log-likelihood", "seconds", ratios=ratios, heading=heading)
    scores = Table("Negative log-likelihood at the end", "lower is better", heading=heading)
    for case in map(Case.shuffled, settings.cases([("gcide-3", 16)])):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.pt")
            torch.save(tuple(case.coo), path)
            reports = [
                first_call(path, "gcp", settings, rank=case.rank, seed=seed)
                for seed in range(settings.repeats)
            ]
            alto = Alto(case, Path(folder), settings)
            best = best_option("ALTO", alto)
            if best is None:
                raise SystemExit(f"ALTO did not run on {case.label}")
            theirs = {count: alto.run_poisson(best[0], count) for count in _OUTER_ITERATIONS}
        curves = [curve_of(report, [-loss for loss in report["losses"]]) for report in reports]
        last = statistics.median(report["losses"][-1] for report in reports)
        for count, (seconds, score) in theirs.items():
            label = f"{case.label}, {count}"
            times.rows[label] = {OURS: time_to(score, curves), "ALTO": Sample([seconds])}
            scores.rows[label] = {OURS: Sample([last]), "ALTO": Sample([-score])}
    return [times, scores]
