"""How well `cp_complete` predicts entries that it has not seen."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.tensors.coo import Coo

from .cases import Settings
from .report import Table
from .timing import Sample, timed

_TEST_SHARE = 0.1
_SIDES: dict[str, dict[str, Any]] = {
    "default": {},
    "nonnegative": {"nonnegative": True},
    "l2=0": {"l2": 0.0},
}
_PLANTED_SHAPE, _PLANTED_RANK, _ENTRIES_PER_UNKNOWN, _PLANTED_MODELS = (50, 50, 50), 5, 5, 10
# A planted model counts as recovered below this error. Its components' entries have variance 1.
_RECOVERED = 0.01


def _split(x: Coo, test_count: int, seed: int) -> tuple[Coo, Coo]:
    order = torch.randperm(x.nnz, generator=torch.Generator().manual_seed(seed))
    return x.select(order[test_count:]), x.select(order[:test_count])


def _error(predicted: Tensor, test: Coo) -> float:
    return float((predicted - test.values).square().mean().sqrt())


def _run(training: Coo, test: Coo, rank: int, **options: Any) -> tuple[float, float]:
    """Returns the seconds for a whole run, and its error on the test entries."""
    with warnings.catch_warnings(action="ignore"):
        seconds, model = timed(lambda: genten.cp_complete(training, rank, **options))
    return seconds, _error(model.predict(test.indices), test)


def _recovers(baseline: float, seed: int) -> bool:
    generator, rank = torch.Generator().manual_seed(seed), _PLANTED_RANK + bool(baseline)
    factors = [torch.randn(n, _PLANTED_RANK, generator=generator).double() for n in _PLANTED_SHAPE]
    cells = torch.ones(_PLANTED_SHAPE).nonzero().T
    x = Coo(cells, torch.ops.genten.cp_values(cells, factors) + baseline, _PLANTED_SHAPE)
    unseen = math.prod(x.shape) - _ENTRIES_PER_UNKNOWN * rank * sum(x.shape)
    return _run(*_split(x, unseen, seed), rank, seed=seed)[1] < _RECOVERED


def completion(settings: Settings) -> list[Table]:
    """planted models recovered, and the error on a tenth of the entries of any --tensors"""
    planted = Table("Planted models recovered", f"of {_PLANTED_MODELS}", heading="baseline")
    for baseline in (0, 10):
        count = sum(_recovers(baseline, seed) for seed in range(_PLANTED_MODELS))
        planted.rows[str(baseline)] = {"default": Sample([count])}
    if not settings.tensors:
        return [planted]
    errors, times = Table("Error on unseen entries", "RMS"), Table("A whole run", "seconds")
    for case in settings.cases([("", 5)]):
        held = round(_TEST_SHARE * case.coo.nnz)
        splits = [_split(case.coo, held, seed) for seed in range(settings.repeats)]
        runs = {
            side: [_run(*split, case.rank, seed=k, **options) for k, split in enumerate(splits)]
            for side, options in _SIDES.items()
        }
        mean = Sample([_error(training.values.mean(), test) for training, test in splits])
        found = {side: Sample([error for _, error in runs[side]]) for side in runs}
        errors.rows[case.label] = found | {"the mean": mean}
        times.rows[case.label] = {side: Sample([s for s, _ in runs[side]]) for side in runs}
    return [planted, errors, times]
