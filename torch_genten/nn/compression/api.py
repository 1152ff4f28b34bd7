"""`compress`, which runs the steps that docs/method/compression.md describes."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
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
from .batches import Batch, check_batches, check_module
from .budget import ranks_for_ratio, ranks_for_time, time_budget
from .calibration import Calibration
from .candidates import Candidate, costs
from .copying import Opened
from .obstacles import obstacles, tied_groups
from .pricing import Prices
from .selection import choose
from .sharing import Trials
from .watching import uncompiled

_DEFAULT_RATIO = 3
# With `speedup`, large layers get this many times the ALS iterations, and the timing runs this many
# times as long. Its ranks are lower, so iterations gain more, and the measured time matters more.
_EFFORT_FOR_SPEED = 3


def compress(
    module: nn.Module,
    *,
    ratio: float | None = None,
    speedup: float | None = None,
    calibration: Iterable[Batch] | None = None,
    layers: str | Iterable[str] | Callable[[str, nn.Module], bool] | None = None,
    shared_factors: bool = True,
    progress: bool | None = None,
) -> tuple[nn.Module, Report]:
    """Makes a smaller or faster copy of a trained network, by replacing layers with CP layers.

    Give one goal, `ratio` for size or `speedup` for time, and each layer's rank is chosen so as to
    reach it with the least change in the network's output. A layer may be left whole if the others
    can meet the goal. The copy trains, compiles and exports like any module, also through
    `torch.fx`, TorchScript and ONNX.

    These layers can be replaced:

    | Layer | What takes its place |
    | --- | --- |
    | `nn.Conv1d`, `nn.Conv2d`, `nn.Conv3d` | A `CPConv1d`, `CPConv2d` or `CPConv3d`. |
    | `nn.Linear`, and `Conv1D` of transformers | A `CPLinear`. |
    | `nn.ConvTranspose1d`, `2d` and `3d` | Three convolutions, the middle one transposed. |
    | `nn.Embedding` | A narrower table, `reduce`, and a linear layer, `expand`. |
    | `nn.MultiheadAttention` | The same attention, with a layer for each projection. |

    An output layer that was tied to an embedding table shares the new table. An attention's
    projections are chosen by the names `q_proj`, `k_proj`, `v_proj` and `out_proj`. Torch's
    transformer layers leave their fused path when they are compressed, so they no longer return
    zeros at padded positions.

    A chosen layer is skipped, and does not count towards `ratio`, in these cases. The report gives
    the reason.

    - No rank would make it smaller, or for `speedup` faster.
    - It has hooks, or a `forward` or `__call__` of its own, which would be lost.
    - The code of a parent module reads the values of its `.weight`.
    - Its weight is tied to anything but a chosen embedding table.
    - Its weight is complex, has no values yet, or has been offloaded by `device_map`.
    - It is an embedding with `sparse` or `max_norm`.

    An attention with `add_bias_kv` or `add_zero_attn` is left as it is, too.

    Args:
        module: the trained network, or a single layer. It is not changed.
        ratio: the factor, above 1, by which the chosen layers' parameters shrink in total. The
            whole model shrinks by less. None means 3, unless `speedup` is given.
        speedup: how many times faster the whole model should run, above 1. It takes the place of
            `ratio`, and needs `calibration`. The goal applies to batches like those that hold the
            first eight samples, after both models have been through `for_inference`. A layer is
            replaced only at a rank at which it is smaller, does fewer multiply-adds, and saves a
            tenth of its time. So a table is left alone unless an output layer is tied to it.
        calibration: batches of real inputs, on the model's device. Each is a tensor, a tuple of
            arguments, or a dict of keyword arguments. A `DataLoader` of (input, label) pairs works
            too, unless `forward` could take the label as its second argument. The batches are read
            once, and memory does not grow with their number. The new layers are fitted to give the
            original's outputs on them, except on the last eighth of the samples, 32 at most, which
            is held out to judge the result. With None the layers are fitted to the weights alone,
            and the error of the output is not known.
        layers: which layers to replace. Give one or more names or glob patterns, each of which also
            takes the layers inside the modules that it matches. Or give a function of
            `(name, layer)` that returns whether to take a layer. `"*"` takes every layer that can
            be replaced. None means `"*"` for `speedup`, and for `ratio` the convolutions with a
            kernel larger than 1 that are not transposed.
        shared_factors: whether linear layers may share factors between attention heads, projections
            or neighbouring blocks, where that is more accurate. It applies only to `ratio`. With
            False, compression takes less time, and the result does fewer multiply-adds.
        progress: whether to show progress bars. None shows them for long steps, on a terminal or in
            a notebook.

    Returns:
        A pair: the compressed copy, and a `Report` of what was done and how much the output has
        changed. The copy keeps the original's dtypes and devices.

    Raises:
        TypeError: if `module` is not a module, the goal is not a number, `layers` holds anything
            but strings, or `calibration` is a tensor or a dict in place of an iterable of batches.
        ValueError: if both goals are given, the goal is not above 1, or even the lowest ranks
            cannot reach it; if `speedup` has no `calibration`, or that is empty; if a pattern
            matches nothing, or no layer is chosen; or if a weight or a batch gives NaN or infinity.

    Warns:
        UserWarning: if the result is poor, with advice on what to try. That is when the output's
            relative error is above 0.3, under half of the top classes stay the same, a layer does
            more multiply-adds than before, `ratio` shrinks the whole model by less than 5%, or the
            measured speed-up is under 0.8 of `speedup`. With calibration it also warns if a table's
            relative error is above 0.1, and without it if any weight's is above 0.2.

    Example:
        >>> conv = torch.nn.Conv2d(64, 64, 3)  # given a weight of rank 16, as if it were trained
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
    bar = Bar.from_option(progress)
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
    """Returns the groups with a nonempty ladder of ranks, and adds the others to `skipped`."""
    for group, ladder in zip(groups, ladders, strict=True):
        if not ladder:
            skipped.update(dict.fromkeys(group, reason))
    return [group for group, ladder in zip(groups, ladders, strict=True) if ladder]


def _aim_at_speed(
    groups: list[_Group], skipped: dict[str, str], calibrated: Calibration, speedup: float
) -> tuple[list[_Group], ChooseRanks]:
    """Returns the groups that can run faster, and the function that chooses their ranks."""
    prices = Prices(calibrated.reference.model, _names(groups), calibrated.first)
    ladders = [costs(group).fast_ladder(prices.of(group)) for group in groups]
    groups = _only(groups, ladders, skipped, "it would not run faster")
    times = list(map(prices.of, groups))
    budget = time_budget(list(map(costs, groups)), times, prices.total, speedup)
    return groups, functools.partial(ranks_for_time, times=times, budget=budget)
