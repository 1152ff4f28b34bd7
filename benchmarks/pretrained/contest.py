"""Compresses one model to the same size by `compress` and by the two SVDs."""

from collections.abc import Sequence
from functools import partial

import torch_genten as genten

from ..report import Table
from ..timing import Sample, timed
from .baselines import Batch, Svd, size
from .tasks import Task

_RATIO = 1.5
_COULD_BE_REPLACED = (None, "it would not shrink enough to pay for its error")


def contest(task: Task, layers: str, batches: Sequence[Batch]) -> list[Table]:
    """Returns a table of the judges' verdicts. The SVDs have at least our parameters."""
    seconds, (ours, report) = timed(
        partial(genten.nn.compress, task.model, ratio=_RATIO, layers=layers, calibration=batches)
    )
    print(report, flush=True)
    names = [layer.name for layer in report.layers if layer.skipped in _COULD_BE_REPLACED]
    models = {
        "original": task.model,
        "torch-genten": ours,
        "whitened SVD": Svd(task.model, names, batches).of_size(size(ours)),
        "plain SVD": Svd(task.model, names).of_size(size(ours)),
    }
    tables = []
    for (title, unit), judge in task.judges.items():
        cells = {name: Sample([judge(model)]) for name, model in models.items()}
        tables.append(Table(task.name, unit, {title: cells}, heading="data", logarithmic=False))
    effort = {task.name: {"torch-genten": Sample([seconds])}}
    return [*tables, Table("compress", "seconds", dict(effort), heading="model")]
