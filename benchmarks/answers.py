"""Whether the analysis tells the truth: planted ranks, planted loadings, and days with faults."""

import math
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.analysis.resampling import matched_to
from torch_genten.tensors.coo import as_torch

from .cases import Settings
from .report import Table
from .timing import Sample

_SHAPE = (40, 24, 30)
_PLANTED_RANKS = (2, 3, 4, 5)
_ALARM = 0.01
_FIRST_DAYS, _DAYS_BETWEEN_FAULTS = 28, 5
Solver = Callable[..., genten.CPModel]


def _with_normal_noise(x: Tensor) -> Tensor:
    return x + torch.randn_like(x)


def _in_bursts(x: Tensor) -> Tensor:
    return torch.poisson(x * torch.distributions.Gamma(5.0, 5.0).sample(x.shape)).to_sparse()


def _mostly_unknown(x: Tensor) -> Tensor:
    return _with_normal_noise(x).masked_fill(torch.rand(x.shape) < 0.7, math.nan)


# Each component has a mean of 1 in a cell.
_NOISES: dict[str, tuple[Solver, Callable[[Tensor], Tensor]]] = {
    "least squares": (genten.cp_als, _with_normal_noise),
    "least squares, on counts": (genten.cp_als, lambda x: torch.poisson(x).to_sparse()),
    "completion": (genten.cp_complete, _mostly_unknown),
    "Poisson": (genten.gcp, lambda x: torch.poisson(x).to_sparse()),
    "Poisson, a tenth of the events": (genten.gcp, lambda x: torch.poisson(x / 10).to_sparse()),
    "Poisson, on overdispersed counts": (genten.gcp, _in_bursts),
}


def _planted(seed: int) -> tuple[Tensor, genten.CPModel]:
    """The loadings are skewed, and the heaviest component is three times the lightest."""
    torch.manual_seed(seed)
    rank = _PLANTED_RANKS[seed % len(_PLANTED_RANKS)]
    factors = [torch.distributions.Gamma(0.7, 1.0).sample((n, rank)).double() for n in _SHAPE]
    sizes = torch.linspace(1.5, 0.5, rank).double()
    x = torch.einsum("r,ir,jr,kr->ijk", sizes, *(factor / factor.mean(0) for factor in factors))
    return x, genten.CPModel(sizes, [factor / factor.norm(dim=0) for factor in factors])


def planted(settings: Settings) -> list[Table]:
    """how often select_rank finds a planted rank, and intervals at 90% hold planted loadings"""
    table = Table("Of the planted models", "percent", heading="data", logarithmic=False)
    for name, (solver, spoil) in _NOISES.items():
        are_found, covered = [], []
        for seed in range(settings.seed, settings.seed + settings.repeats):
            exact, truth = _planted(seed)
            x = spoil(exact)
            rank = len(truth.weights)
            with warnings.catch_warnings(action="ignore"):
                selection = genten.select_rank(x, range(1, 8), solver, seed=seed)
                model = selection.models[rank]
                intervals = genten.bootstrap(model, x, samples=30, level=0.9, seed=seed)
            are_found.append(selection.rank == rank)
            ends = zip(intervals.low, matched_to(model, truth)[0], intervals.high, strict=True)
            covered += [((low <= true) & (true <= high)).flatten() for low, true, high in ends]
        table.rows[name] = {
            "rank found": _percent(torch.tensor(are_found)),
            "loadings covered": _percent(torch.cat(covered)),
        }
    return [table]


def _percent(flags: Tensor) -> Sample:
    return Sample([100 * float(flags.double().mean())])


def _planted_days(events: int) -> Tensor:
    """Returns 30 places × 200 days × 24 hours, with quiet weekends, and so many events a day."""
    hours = (-((torch.arange(24.0)[:, None] - torch.tensor([8, 13, 19])) ** 2) / 8).exp() + 0.02
    week = torch.where(torch.arange(200) % 7 < 5, 1, 0.4)
    days = week[:, None] * (0.08 * torch.randn(200, 3)).exp()
    rates = torch.einsum("ir,jr,kr->ijk", torch.empty(30, 3).exponential_(), days, hours).double()
    return torch.poisson(rates * 200 * events / rates.sum())


def _with_faults(day: Tensor) -> dict[str, Tensor]:
    """The burst is at the place of median volume."""
    burst = day.clone()
    burst[day.sum((1, 2)).median(0).indices] *= 5
    return {
        "one place × 5": burst,
        "clock 2 hours late": day.roll(2, 2),
        "half the rows": torch.binomial(day, torch.full_like(day, 0.5)),
        "empty": 0 * day,
    }


def _streams(settings: Settings) -> Iterator[tuple[str, Tensor, int]]:
    torch.manual_seed(settings.seed)
    for events in (300, 3000):
        yield f"planted, {events:,} events a day", _planted_days(events), 3
    for case in settings.cases([("", 6)]) if settings.tensors else ():
        yield case.label, as_torch(case.coo).to_dense().double(), case.rank


def _is_alarm(model: genten.CPModel) -> bool:
    assert model.new_slices is not None
    return bool(model.new_slices.p_values[0] < _ALARM)


def alarms(settings: Settings) -> list[Table]:
    """alarms on clean days and on days with faults, also for --tensors of place × day × hour"""
    tables = {
        solver: Table(f"Days with p < {_ALARM}: {solver.__name__}", "percent", logarithmic=False)
        for solver in (genten.gcp, genten.cp_als)
    }
    for name, x, rank in _streams(settings):
        for solver, table in tables.items():
            found: dict[str, list[bool]] = {"clean": []}
            with warnings.catch_warnings(action="ignore"):
                model = solver(x[:, :_FIRST_DAYS], rank, seed=settings.seed)
                for number, day in enumerate(x[:, _FIRST_DAYS:].split(1, 1)):
                    spoiled = {} if number % _DAYS_BETWEEN_FAULTS else _with_faults(day)
                    for fault, y in spoiled.items():
                        found.setdefault(fault, []).append(_is_alarm(genten.update(model, y, 1)))
                    model = genten.update(model, day, 1)
                    found["clean"].append(_is_alarm(model))
            table.rows[name] = {side: _percent(torch.tensor(found[side])) for side in found}
    return list(tables.values())
