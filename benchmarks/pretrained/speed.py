"""`compress` by `speedup`, with `distill` and int8. Models are timed after `for_inference`."""

import statistics
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_genten as genten

from ..cases import Settings
from ..report import Table
from ..timing import Sample, now, timed
from . import tasks
from .baselines import Batch, Svd
from .onnx_runtime import sessions
from .tasks import Task

_TIMED_SECONDS, _LEAST_TURNS = 5.0, 5
# The rival's ranks fill whole vectors, as ours do.
_RANK_STEP = 16


@torch.no_grad()
def _seconds(models: Mapping[str, Callable[..., Any]], batch: Batch) -> dict[str, list[float]]:
    """Runs the models in turn, so that a noisy moment hits all. The first turn is not counted."""
    turns: list[list[float]] = []
    end = now() + _TIMED_SECONDS
    while len(turns) <= _LEAST_TURNS or now() < end:
        turns.append([timed(partial(model, **batch))[0] for model in models.values()])
    return dict(zip(models, map(list, zip(*turns[1:], strict=True)), strict=True))


def _fast(task: Task, model: nn.Module) -> nn.Module:
    return genten.nn.for_inference(model, task.batches(1, 1)[0])


def _speedups(task: Task, models: Mapping[str, nn.Module], size: int) -> dict[str, float]:
    fast = {name: _fast(task, model) for name, model in {"": task.model, **models}.items()}
    seconds = _seconds(fast, task.batches(size, size)[0])
    before = seconds.pop("")
    return {
        name: statistics.median(old / new for old, new in zip(before, after, strict=True))
        for name, after in seconds.items()
    }


def _compress(task: Task, speedup: float, size: int) -> tuple[float, nn.Module]:
    batches = task.batches(size, 64 if "pixel_values" in task.seen else None)
    seconds, (smaller, report) = timed(
        partial(genten.nn.compress, task.model, speedup=speedup, calibration=batches)
    )
    print(report, flush=True)
    return seconds, smaller


def _classifier(task: Task, speedup: float, steps: int) -> list[Table]:
    (((title, _), judge),) = task.judges.items()
    seconds, smaller = _compress(task, speedup, 8)
    found = {
        "seconds to compress": seconds,
        "agreement before distill": judge(_fast(task, smaller)),
    }
    distill = partial(genten.nn.distill, smaller, task.model, task.batches(4), steps=steps)
    found["seconds to distill"] = timed(distill)[0]
    found["agreement"] = judge(_fast(task, smaller))
    # Where the original is unsure, even a harmless change flips its answer.
    found["the original's agreement, mirrored"] = judge(lambda batch: task.model(batch.flip(3)))
    for size in (1, 16):
        found[f"speed-up at batch {size}"] = _speedups(task, {"ours": smaller}, size)["ours"]
    table = Table(f"{task.name}, speedup={speedup:g}", f"on {title}", heading="measure")
    table.rows = {measure: {"torch-genten": Sample([value])} for measure, value in found.items()}
    return [table]


def fast18(settings: Settings) -> list[Table]:
    """ResNet-18 at twice its speed, before and after distillation"""
    return _classifier(tasks.resnet18(settings), 2, steps=1000)


def fast50(settings: Settings) -> list[Table]:
    """ResNet-50 at 1.6 times its speed, before and after distillation"""
    return _classifier(tasks.resnet50(settings), 1.6, steps=600)


def _svd_as_fast(task: Task, svd: Svd, speedup: float, size: int) -> nn.Module:
    """Returns the SVD with this speed-up. Its time is nearly linear in its share of parameters."""
    shares = {"low": 0.3, "high": 0.7}
    found = _speedups(task, {n: svd.of_share(s, _RANK_STEP) for n, s in shares.items()}, size)
    line = statistics.linear_regression([1 / s for s in found.values()], list(shares.values()))
    return svd.of_share(line.intercept + line.slope / speedup, _RANK_STEP)


def fast_text(settings: Settings) -> list[Table]:
    """distilgpt2 and all-MiniLM-L6-v2 against a whitened SVD of the same speed"""
    tables = []
    for make_task, size in ((tasks.distilgpt2, 4), (tasks.minilm, 16)):
        task = make_task()
        kinds = ("Linear", "Conv1D")
        names = [name for name, m in task.model.named_modules() if type(m).__name__ in kinds]
        svd = Svd(task.model, names, task.batches(size))
        table = Table(task.name, "each as its column says", heading="speedup, method")
        for speedup in (1.25, 1.5):
            ours = _compress(task, speedup, size)[1]
            reached = _speedups(task, {"ours": ours}, size)["ours"]
            models = {"torch-genten": ours, "whitened SVD": _svd_as_fast(task, svd, reached, size)}
            speeds = {f"speed-up at batch {n}": _speedups(task, models, n) for n in (1, 16)}
            for name, model in models.items():
                cells = {column: Sample([found[name]]) for column, found in speeds.items()}
                cells |= {
                    ", ".join(key): Sample([judge(model)]) for key, judge in task.judges.items()
                }
                table.rows[f"{speedup:g}, {name}"] = cells
        tables.append(table)
    return tables


def frontier(settings: Settings) -> list[Table]:
    """ResNet-18's agreement against its time: CP, int8, both, and a whitened SVD"""
    task = tasks.resnet18(settings)
    (((title, unit), judge),) = task.judges.items()
    batches = task.batches(8, 64)
    # Each key is a line in the picture, and a setting on it.
    models: dict[tuple[str, str], Any] = {("original", ""): _fast(task, task.model)}
    with tempfile.TemporaryDirectory() as folder:
        wide, narrow = sessions(task.model, batches, Path(folder))
        models |= {("original in ONNX Runtime", ""): wide, ("int8 in ONNX Runtime", ""): narrow}
        for speedup in (1.5, 2, 3):
            smaller = _compress(task, speedup, 8)[1]
            genten.nn.distill(smaller, task.model, task.batches(4), steps=150)
            setting = f"speedup={speedup:g}"
            models["CP", setting] = _fast(task, smaller)
            models["CP and int8 in ONNX Runtime", setting] = sessions(
                smaller, batches, Path(folder)
            )[1]
    names = [n for n, m in task.model.named_modules() if getattr(m, "kernel_size", 0) == (3, 3)]
    svd = Svd(task.model, names, batches)
    for share in (0.7, 0.5, 0.3):
        models["whitened SVD", f"{share:.0%} kept"] = _fast(task, svd.of_share(share, _RANK_STEP))

    labels = {key: ", ".join(filter(None, key)) for key in models}
    seconds = _seconds({labels[key]: m for key, m in models.items()}, task.batches(1, 1)[0])
    table = Table(f"ResNet-18 on {title}", "each as its column says", heading="method")
    table.axes = "milliseconds for one picture", unit
    for key, model in models.items():
        point = 1000 * statistics.median(seconds[labels[key]]), judge(model)
        table.trade_offs.setdefault(key[0], []).append(point)
        size = getattr(model, "megabytes", None) or sum(p.nbytes for p in model.parameters()) / 1e6
        values = zip(("ms", unit, "MB"), (*point, size), strict=True)
        table.rows[labels[key]] = {column: Sample([value]) for column, value in values}
    return [table]
