"""Measures the work and the time of the original and of the compressed model."""

import functools
import statistics
import time
from typing import Any

import torch
from torch import nn

from ...ops.torch_private import tensors_in
from ...support.alerts import warn
from ..report import Change, Timing
from .batches import call, count_samples, two_samples
from .inference import rewritten
from .work import Work

_MOST_TURNS = 15


def _seconds(model: nn.Module, batch: Any) -> float:
    started = time.perf_counter()
    for tensor in tensors_in(call(model, batch))[:1]:
        tensor[(slice(1),) * tensor.dim()].cpu()  # this waits for a GPU
    return time.perf_counter() - started


def _timed(original: nn.Module, smaller: nn.Module, batch: Any, seconds: float) -> Timing:
    """Times two models in turn. Both must have run on this batch, so that they are warmed up."""
    before: list[float] = []
    after: list[float] = []
    while len(before) < _MOST_TURNS and sum(before) + sum(after) < seconds:
        before.append(_seconds(original, batch))
        after.append(_seconds(smaller, batch))
    medians = statistics.median(before), statistics.median(after)
    return Timing(*medians, count_samples(batch), len(before))


@torch.no_grad()
def work_and_time(
    original: nn.Module, smaller: nn.Module, batch: Any, allowed: float
) -> tuple[Change | None, Timing | None]:
    """Returns the multiply-adds for one sample, and the time for the batch after `for_inference`.

    Both models must be frozen. They take turns until the `allowed` seconds have passed. If that
    fails, there is a warning and the missing figures are None, so the compressed model is not lost.
    """
    work = seconds = None
    try:
        example = two_samples(original, batch)
        before, after = (rewritten(model, example)[0] for model in (original, smaller))
        counts = [Work(functools.partial(call, m, batch)).multiply_adds for m in (before, after)]
        work = Change(*(round(count / count_samples(batch)) for count in counts))
        seconds = _timed(before, after, batch, allowed)
    except Exception as error:  # of any kind, since this runs the user's code in a new way
        loss = "time is not known" if work else "multiply-adds are those of its known layers alone"
        warn(f"the model is compressed, but its {loss}: measuring raised {error!r}")
    return work, seconds
