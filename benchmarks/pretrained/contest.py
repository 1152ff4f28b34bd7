"""Compresses one model to several sizes, by `compress` and by the two SVDs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
from torch import nn

import torch_genten as genten

from ..report import Table
from ..timing import Sample, timed
from .baselines import Batch, Svd, size

_TIMINGS = 3
_OURS = "torch-genten"


@torch.no_grad()
def _time_ratio(smaller: nn.Module, model: nn.Module, batch: Batch) -> Sample:
    def seconds(module: nn.Module) -> float:
        return timed(partial(module, **batch))[0]

    return Sample([seconds(smaller) / seconds(model) for _ in range(_TIMINGS)])


def _contenders(
    model: nn.Module, layers: str, ratios: Sequence[float], batches: Sequence[Batch]
) -> Iterator[tuple[float, dict[str, nn.Module]]]:
    """Yields our seconds and the models, at each ratio. The SVDs have at least our parameters."""
    baselines: dict[str, Svd] = {}
    for ratio in ratios:
        seconds, (ours, report) = timed(
            partial(genten.nn.compress, model, ratio=ratio, layers=layers, calibration=batches)
        )
        print(report, flush=True)
        if not baselines:
            could_pay = (None, "it would not shrink enough to pay for its error")
            names = [layer.name for layer in report.layers if layer.skipped in could_pay]
            baselines = {"whitened SVD": Svd(model, names, batches), "plain SVD": Svd(model, names)}
        others = {name: svd.of_size(size(ours)) for name, svd in baselines.items()}
        yield seconds, {_OURS: ours} | others


def contest(
    name: str,
    model: nn.Module,
    layers: str,
    ratios: Sequence[float],
    batches: Sequence[Batch],
    judges: Mapping[tuple[str, str], Callable[[nn.Module], float]],
) -> list[Table]:
    """Returns a table for each of `judges`, whose keys are a title and a unit, and two of times."""

    def table(title: str, unit: str) -> Table:
        heading = "whole model, % of its parameters"
        return Table(f"{name}: {title}", unit, heading=heading, lines=True, logarithmic=False)

    scores = {key: table(*key) for key in judges}
    speed, effort = table("time for a batch", "of the original's"), table("compress", "seconds")
    for seconds, models in _contenders(model, layers, ratios, batches):
        row = f"{100 * size(models[_OURS]) / size(model):.0f}"
        effort.rows[row] = {_OURS: Sample([seconds])}
        speed.rows[row] = {n: _time_ratio(m, model, batches[0]) for n, m in models.items()}
        with torch.no_grad():
            for key, judge in judges.items():
                scores[key].rows[row] = {n: Sample([judge(m)]) for n, m in models.items()}
    # It comes last, so that the others have the same colours in every plot.
    with torch.no_grad():
        for key, judge in judges.items():
            scores[key].rows["100"] = {"original": Sample([judge(model)])}
    return [*scores.values(), speed, effort]
