"""`compress`, which runs the steps that docs/compression.md describes."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.matmul_precision import without_tf32
from ...support import checks
from ...support.progress import Bar
from ..attention import leave_fused_paths
from ..layers import CPLayer
from ..report import Report
from .accounting import Measurements, make_report
from .advice import warn_of_a_poor_result
from .allocation import allocate
from .batches import Calibration, check_module, count_samples
from .candidates import Candidate, costs
from .copying import Opened, copied
from .effects import Gauge, setting_aside
from .obstacles import obstacles, tied_groups
from .outputs import compare, expected_outputs
from .probing import Probe
from .refitting import refit
from .selection import Choice, choose
from .sharing import Trials
from .timing import work_and_time
from .watching import uncompiled


def compress(
    module: nn.Module,
    *,
    ratio: float = 3,
    calibration: Iterable[Any] | None = None,
    layers: Choice = None,
    shared_factors: bool = True,
    progress: bool | None = None,
) -> tuple[nn.Module, Report]:
    """Returns a copy of `module` with CP layers in place of the chosen ones, and a report.

    Args:
        ratio: by how much the chosen layers' parameters shrink, in total.
        calibration: batches of inputs: tensors, tuples of arguments or dicts of them. For a model
            that takes one argument, (input, label) pairs will do. It is read once. The layers are
            fitted to match the original's on it, but for its end, on which the result is judged.
        layers: names or glob patterns, or a function of `(name, layer)`. By default, the
            convolutions with a kernel larger than 1. "*" takes every layer that can be replaced.
        shared_factors: whether linear layers may share factors between heads, projections or
            blocks, where that is more accurate. It costs time, and multiply-adds in the result.
        progress: whether to show progress bars. None shows them on a terminal, for long steps.
    """
    check_module("module", module)
    if checks.check_nonnegative("ratio", ratio) <= 1:
        raise ValueError(f"ratio is {ratio}, but it must be above 1")
    if isinstance(calibration, Tensor | Mapping):
        raise TypeError(
            "calibration must be an iterable of batches; pass [batch], or inputs.split(8)"
        )
    with torch.inference_mode(False), without_tf32, uncompiled():
        opened, bar = Opened(module), Bar(progress)
        chosen = choose(opened.model, layers)
        skipped, groups = obstacles(opened.model, chosen), []
        for group in tied_groups({n: layer for n, layer in chosen.items() if n not in skipped}):
            if costs(group).ladder(1):
                groups.append(group)
            else:
                skipped |= dict.fromkeys(group, "it would not shrink")
        counted = [name for group in groups for name in group]

        probe, gauge, measurements = None, None, None
        if calibration is not None:
            original = copied(opened.model, {}).eval().requires_grad_(False)
            leave_fused_paths(original, counted)
            batches = Calibration(original, calibration)
            aside: list[Any] = []
            probed = bar(setting_aside(original, batches.fitted, aside), "probing")
            probe = Probe(original, counted, probed)
            gauge = Gauge(original, aside or probe.batches)

        candidates = [
            Candidate(group, probe.metric(list(group)) if probe else None)
            for group in bar(groups, "estimating errors")
        ]
        allotments = allocate(candidates, ratio, probe, gauge, bar)
        trials = Trials(opened.model, allotments, probe, gauge)
        if shared_factors:
            trials.run(bar)
        new = dict(trials.layers)
        for candidate, rank, _ in bar(allotments, "decomposing"):
            if rank is not None and candidate.name not in new:
                new |= candidate.decomposed(rank)
        whole = (name for name in counted if name not in new)
        skipped |= dict.fromkeys(whole, "it would not shrink enough to pay for its error")

        smaller = opened.with_layers(new)
        if probe is not None and gauge is not None:
            measurements = _refit_and_judge(original, smaller, new, probe, gauge, batches, bar)
        report = make_report(opened.model, smaller, chosen, counted, new, skipped, measurements)
    report = dataclasses.replace(report, comparisons=tuple(trials.comparisons))
    warn_of_a_poor_result(report, layers)
    return smaller, report


def _refit_and_judge(
    original: nn.Module,
    smaller: nn.Module,
    new: Mapping[str, CPLayer],
    probe: Probe,
    gauge: Gauge,
    batches: Calibration,
    bar: Bar,
) -> Measurements:
    modes = {inner: inner.training for inner in smaller.modules()}
    smaller.eval()
    fitted = bar(itertools.chain(probe.batches, batches.fitted), "refitting")
    layer_errors = refit(smaller, new, fitted, gauge)
    trial = batches.held_out or probe.batches
    outputs = compare(smaller, expected_outputs(original, trial))
    work, seconds = work_and_time(original, smaller, batches.first)
    for inner, training in modes.items():
        inner.training = training
    held_out = count_samples(*batches.held_out)
    return Measurements(layer_errors, probe.positions, work, outputs, held_out, seconds)
