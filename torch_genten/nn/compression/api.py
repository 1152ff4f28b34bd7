"""`compress`, which runs the steps that docs/guides/compression.md describes."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from ...kernels.matmul_precision import without_tf32
from ...support import checks
from ...support.progress import Bar
from ..layers import CPLayer
from ..report import Report
from .accounting import make_report
from .advice import warn_of_a_poor_result, warn_of_unseen_tokens
from .allocation import ChooseRanks, allocate
from .batches import check_batches, check_module
from .budget import ranks_for_ratio, ranks_for_time, time_budget
from .calibration import Calibration
from .candidates import Candidate, costs
from .copying import Opened
from .obstacles import obstacles, tied_groups
from .pricing import Prices
from .selection import Choice, choose
from .sharing import Trials
from .watching import uncompiled

_DEFAULT_RATIO = 3
# Speed takes lower ranks than size does. Iterations then gain more, and the timing matters more.
_EFFORT_FOR_SPEED = 3


def compress(
    module: nn.Module,
    *,
    ratio: float | None = None,
    speedup: float | None = None,
    calibration: Iterable[Any] | None = None,
    layers: Choice = None,
    shared_factors: bool = True,
    progress: bool | None = None,
) -> tuple[nn.Module, Report]:
    """Returns a copy of `module` with CP layers in place of the chosen ones, and a report.

    Args:
        module: a trained network. It stays as it was.
        ratio: by how much the chosen layers' parameters shrink, in total. It is 3 by default.
        speedup: in place of `ratio`, how many times faster the whole model should run on batches
            like the calibration's, when both models have been through `for_inference`.
        calibration: batches of inputs: tensors, tuples of arguments or dicts of them. For a model
            that takes one argument, (input, label) pairs will do. It is read once. The layers are
            fitted to match the original's on it, but for its end, on which the result is judged.
        layers: names or glob patterns, or a function of `(name, layer)`. "*" takes every layer
            that can be replaced, and is the default for `speedup`. For `ratio` the default is the
            convolutions with a kernel larger than 1.
        shared_factors: whether, for `ratio`, linear layers may share factors between heads,
            projections or blocks where that is more accurate. It costs time, and multiply-adds in
            the result.
        progress: whether to show progress bars. None shows them on a terminal, for long steps.

    Returns:
        The compressed copy, and a `Report` of what was done and how much the output has changed.

    Example:
        >>> conv = torch.nn.Conv2d(64, 64, 3)
        >>> conv.weight.data = genten.nn.CPConv2d(64, 64, 3, rank=16).weight.detach().clone()
        >>> batches = torch.randn(16, 64, 28, 28).split(8)
        >>> smaller, report = genten.nn.compress(conv, ratio=4, calibration=batches)
        >>> report.parameters.before / report.parameters.after >= 4, report.output_error < 0.05
        (True, True)
    """
    check_module("module", module)
    check_batches("calibration", calibration)
    _check_goal(ratio, speedup, calibration)
    if speedup is not None and layers is None:
        layers = "*"
    effort = 1 if speedup is None else _EFFORT_FOR_SPEED
    bar = Bar(progress)
    with torch.inference_mode(False), without_tf32, uncompiled():
        opened = Opened(module)
        chosen = choose(opened.model, layers)
        skipped = obstacles(opened.model, chosen)
        groups = tied_groups({n: layer for n, layer in chosen.items() if n not in skipped})
        groups = _only(groups, [costs(g).ladder(1) for g in groups], skipped, "it would not shrink")
        calibrated = (
            None if calibration is None else Calibration(opened.model, calibration, _names(groups))
        )

        choose_ranks: ChooseRanks = functools.partial(
            ranks_for_ratio, ratio=ratio or _DEFAULT_RATIO
        )
        if speedup is not None and calibrated is not None:
            groups, choose_ranks = _aim_at_speed(groups, skipped, calibrated, speedup)
        counted = _names(groups)
        probe, gauge = calibrated.probe(counted, bar) if calibrated else (None, None)
        candidates = [
            Candidate(group, probe.metric(list(group)) if probe else None)
            for group in bar(groups, "estimating errors")
        ]
        allotments = allocate(candidates, choose_ranks, probe, gauge)
        trials = Trials(opened.model, allotments, probe, gauge)
        if shared_factors and speedup is None:
            trials.run(bar)
        new: dict[str, CPLayer] = dict(trials.layers)
        for candidate, rank, _ in bar(allotments, "decomposing"):
            if rank is not None and candidate.name not in new:
                new |= candidate.decomposed(rank, effort)
        gain = "shrink" if speedup is None else "speed up"
        whole = (name for name in counted if name not in new)
        skipped |= dict.fromkeys(whole, f"it would not {gain} enough to pay for its error")

        smaller = opened.with_layers(new)
        measurements = None
        if calibrated and probe and gauge:
            measurements = calibrated.refit_and_judge(
                module, smaller, new, probe, gauge, effort, bar
            )
        report = make_report(opened.model, smaller, chosen, counted, new, skipped, measurements)
    report = dataclasses.replace(report, comparisons=tuple(trials.comparisons))
    warn_of_a_poor_result(report, layers, speedup)
    warn_of_unseen_tokens(report, [c.name for c in candidates if c.is_table])
    return smaller, report


def _check_goal(ratio: float | None, speedup: float | None, calibration: Any) -> None:
    if ratio is not None and speedup is not None:
        raise ValueError("give either ratio or speedup, and not both")
    for name, value in (("ratio", ratio), ("speedup", speedup)):
        if value is not None and checks.check_nonnegative(name, value) <= 1:
            raise ValueError(f"{name} is {value}, but it must be above 1")
    if speedup is not None and calibration is None:
        raise ValueError("speedup needs calibration, since a layer's time depends on its input")


# A layer, or a table and the layers that are tied to it.
_Group = dict[str, nn.Module]


def _names(groups: list[_Group]) -> list[str]:
    return [name for group in groups for name in group]


def _only(
    groups: list[_Group], ladders: list[list[int]], skipped: dict[str, str], reason: str
) -> list[_Group]:
    """Returns the groups that have a rank on their ladder, and enters the others in `skipped`."""
    for group, ladder in zip(groups, ladders, strict=True):
        if not ladder:
            skipped.update(dict.fromkeys(group, reason))
    return [group for group, ladder in zip(groups, ladders, strict=True) if ladder]


def _aim_at_speed(
    groups: list[_Group], skipped: dict[str, str], calibrated: Calibration, speedup: float
) -> tuple[list[_Group], ChooseRanks]:
    """Returns the groups that can run faster, and what chooses their ranks."""
    prices = Prices(calibrated.reference.model, _names(groups), calibrated.first)
    ladders = [costs(group).fast_ladder(prices.of(group)) for group in groups]
    groups = _only(groups, ladders, skipped, "it would not run faster")
    times = list(map(prices.of, groups))
    budget = time_budget(list(map(costs, groups)), times, prices.total, speedup)
    return groups, functools.partial(ranks_for_time, times=times, budget=budget)
