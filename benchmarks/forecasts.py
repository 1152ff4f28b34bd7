"""Whole missing days and the next week, beside the mean of the same weekday."""

import warnings

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.penalties import Smooth
from torch_genten.tensors.coo import as_torch

from .cases import Settings
from .report import Table
from .timing import Sample

_WEEK, _MISSING_SHARE = 7, 0.1


def _weekday_means(x: Tensor, is_known: Tensor) -> Tensor:
    weekdays = torch.arange(x.shape[1]) % _WEEK
    means = [x[:, is_known & (weekdays == day)].mean(1) for day in range(_WEEK)]
    return torch.stack(means, 1)[:, weekdays]


def _predicted(x: Tensor, is_known: Tensor, rank: int, seed: int) -> Tensor:
    """Fills in the unknown days up to the last known one, and forecasts the rest."""
    end = int(is_known.nonzero().max()) + 1
    is_missing = ~is_known[:end, None].expand(len(x), end, x.shape[2])
    with warnings.catch_warnings(action="ignore"):
        model = genten.cp_als(
            x[:, :end].masked_fill(is_missing, 0), rank, penalties={1: Smooth(period=_WEEK)},
            missing=is_missing.nonzero().T if is_missing.any() else None, seed=seed,
        )  # fmt: skip
    if end < x.shape[1]:
        model = model.forecast(1, x.shape[1] - end)
    return torch.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


def _with_gaps(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Hides a tenth of the days, but never all of a weekday."""
    days, generator = x.shape[1], torch.Generator().manual_seed(seed)
    order = _WEEK + torch.randperm(days - _WEEK, generator=generator)
    hidden = order[: max(round(_MISSING_SHARE * days), 1)]
    return x, torch.ones(days, dtype=torch.bool).index_fill(0, hidden, False)


def _with_a_last_week(x: Tensor, weeks_back: int) -> tuple[Tensor, Tensor]:
    """Ends the table so many weeks early, while three weeks are left, and hides its last."""
    days = x.shape[1] - _WEEK * (weeks_back % max(x.shape[1] // _WEEK - 2, 1))
    return x[:, :days], torch.arange(days) < days - _WEEK


def forecasts(settings: Settings) -> list[Table]:
    """the error on missing days and on the next week, for --tensors of place × day × hour"""
    tasks = {"Missing days": _with_gaps, "The next week": _with_a_last_week}
    tables = [Table(title, "root mean square error") for title in tasks]
    for case in settings.cases([("", 8), ("", 20)]) if settings.tensors else ():
        whole = as_torch(case.coo).to_dense().double()
        for table, hide in zip(tables, tasks.values(), strict=True):
            squares: dict[str, list[Tensor]] = {"Smooth": [], "weekday mean": []}
            for repeat in range(settings.repeats):
                x, is_known = hide(whole, repeat)
                guesses = _predicted(x, is_known, case.rank, repeat), _weekday_means(x, is_known)
                for found, guess in zip(squares.values(), guesses, strict=True):
                    found.append((guess - x)[:, ~is_known].square().mean())
            table.rows[case.label] = {
                side: Sample([float(torch.stack(found).mean().sqrt())])
                for side, found in squares.items()
            }
            table.ratios = {"Smooth / weekday mean": lambda t: t["Smooth"] / t["weekday mean"]}
    return tables
