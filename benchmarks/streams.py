"""A tensor that is fed to `update` in parts, against a refit that sees it all."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator

import torch

import torch_genten as genten
from torch_genten.tensors.coo import Coo

from .cases import Case, Settings
from .report import Table
from .timing import Sample, timed

_PARTS = 20
_SOLVERS: dict[str, Callable[..., genten.CPModel]] = {
    "least squares": genten.cp_als,
    "non-negative": functools.partial(genten.cp_als, nonnegative=True),
    "Poisson": genten.gcp,
}


def _parts(x: Coo, mode: int) -> Iterator[Coo]:
    bounds = [round(part * x.shape[mode] / _PARTS) for part in range(_PARTS + 1)]
    for first, end in itertools.pairwise(dict.fromkeys(bounds)):
        rows = x.indices[mode]
        part = x.select(((rows >= first) & (rows < end)).nonzero().squeeze(1))
        part.indices[mode] -= first
        yield part._replace(shape=(*x.shape[:mode], end - first, *x.shape[mode + 1 :]))


def _fit(x: Coo, model: genten.CPModel) -> float:
    """Measures it on all the entries. For Poisson it is the share of the deviance explained."""
    (weights, factors), values, modelled = model, x.values, model.predict(x.indices)
    if model.fit is not None:
        gram = torch.stack([factor.T @ factor for factor in factors]).prod(0)
        squares = values @ (values - 2 * modelled) + weights @ gram @ weights
        return 1 - float(squares.sqrt() / values.norm())
    total = torch.stack([factor.sum(0) for factor in factors]).prod(0) @ weights
    deviance = values @ (values / (modelled + 1e-10)).log() + total - values.sum()
    return 1 - float(deviance / (values @ (values * math.prod(x.shape) / values.sum()).log()))


def _stream(case: Case, mode: int, solver: Callable[..., genten.CPModel], seed: int) -> list[float]:
    """Returns the fits when streamed, refitted and fitted afresh, and three kinds of seconds."""
    first, *rest = _parts(case.coo, mode)
    model, seconds = solver(first, case.rank, seed=seed), []
    for part in rest:
        elapsed, model = timed(functools.partial(genten.update, model, part, mode))
        seconds.append(elapsed)
    whole, afresh = timed(lambda: solver(case.coo, case.rank, seed=seed))
    fits = [_fit(case.coo, m) for m in (model, solver(case.coo, case.rank, init=model), afresh)]
    return [*fits, Sample(seconds[:5]).median, Sample(seconds[-5:]).median, whole]


def streams(settings: Settings) -> list[Table]:
    """update in 20 parts along the first mode and the last, against a refit and a fresh fit"""
    heading = "tensor, rank, mode, loss"
    ratio = {"streamed / refitted": lambda fits: fits["streamed"] / fits["refitted"]}
    fits = Table("Fit", "higher is better", ratios=ratio, heading=heading)
    times = Table("An update", "seconds", heading=heading)
    for case in map(Case.shuffled, settings.cases([("gcide-3", 16)])):
        for mode, (name, solver) in itertools.product(
            (0, len(case.coo.shape) - 1), _SOLVERS.items()
        ):
            with warnings.catch_warnings(action="ignore"):
                runs = [_stream(case, mode, solver, seed) for seed in range(settings.repeats)]
            samples, label = (
                list(map(Sample, zip(*runs, strict=True))),
                f"{case.label}, {mode}, {name}",
            )
            fits.rows[label] = dict(zip(("streamed", "refitted", "afresh"), samples, strict=False))
            sides = "the first five", "the last five", "a fit of the whole"
            times.rows[label] = dict(zip(sides, samples[3:], strict=True))
    return [fits, times]
