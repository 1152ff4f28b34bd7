"""`compress` and `load_compressed`."""

import collections
import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..kernels.matmul_precision import without_tf32
from ..ops.torch_private import with_tensors_cloned
from ..support import checks
from ..support.alerts import warn
from .budget import Curve, choose_ranks, relative
from .factorize import Metric, current, gains, grouped_weight
from .layers import CPLayer, counterpart
from .obstacles import obstacles
from .probing import Probe, batch_size, without_label
from .refitting import refit
from .report import Change, Report, counted_multiply_adds, make_report
from .selection import Choice, candidates, choose, plain_layers

# The first batches, up to so many samples, are kept to look at before the decomposition.
_PROBE_SAMPLES = 32
# A model that keeps this share of its parameters gets a warning.
_BARELY_SMALLER = 0.95


def _copy(module: nn.Module, replacements: Mapping[nn.Module, nn.Module]) -> nn.Module:
    memo: dict[int, Any] = {id(old): new for old, new in replacements.items()}
    for inner in module.modules():
        # Pruning leaves such tensors, and deepcopy refuses them.
        tensors = (t for t in vars(inner).values() if isinstance(t, Tensor) and not t.is_leaf)
        memo |= {id(tensor): tensor.detach().clone() for tensor in tensors}
    return copy.deepcopy(module, memo)


def _first_batches(batches: Iterator[Any]) -> list[Any]:
    first: list[Any] = []
    for batch in itertools.islice(batches, _PROBE_SAMPLES):
        # A loader may fill the same memory again.
        first.append(with_tensors_cloned(batch))
        if sum(map(batch_size, first)) >= _PROBE_SAMPLES:
            break
    if not first:
        raise ValueError("calibration holds no batches")
    return first


def _curve(layer: nn.Module, metric: Metric | None, importance: float | None) -> Curve:
    weight, bias = grouped_weight(layer, metric), current(layer, "bias")
    found = gains(weight).cpu()
    stride = None if isinstance(layer, nn.Linear) else math.prod(getattr(layer, "stride", ()))
    scaled = relative(found) if importance is None else found * importance
    return Curve(tuple(weight.shape), 0 if bias is None else len(bias), stride, scaled)


def compress(
    module: nn.Module,
    *,
    ratio: float = 3,
    calibration: Iterable[Any] | None = None,
    layers: Choice = None,
    progress: bool | None = None,
) -> tuple[nn.Module, Report]:
    """Returns a copy of `module` with CP layers in place of the chosen ones, and a report.

    Args:
        ratio: by how much the chosen layers' parameters shrink, in total.
        calibration: batches of inputs: tensors, tuples of arguments or dicts of them. For a model
            that takes one argument, (input, label) pairs will do. It is read once, and the layers
            are fitted to match the original's on it.
        layers: names or glob patterns, or a function of `(name, layer)`. By default, the
            convolutions with a kernel larger than 1.
        progress: whether to show progress bars. None shows them on a terminal.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, but it is a {type(module).__name__}")
    if checks.check_nonnegative("ratio", ratio) <= 1:
        raise ValueError(f"ratio is {ratio}, but it must be above 1")
    if isinstance(calibration, Tensor | Mapping):
        raise TypeError(
            "calibration must be an iterable of batches; pass [batch], or inputs.split(8)"
        )
    chosen = choose(module, layers)
    skipped = obstacles(module, chosen)
    names = [name for name in chosen if name not in skipped]

    def bar(items: Iterable[Any], text: str, total: int | None = None) -> Iterable[Any]:
        return tqdm(
            items, text, total, leave=False, disable=None if progress is None else not progress
        )

    with torch.inference_mode(False), without_tf32:
        original, probe = _copy(module, {}).eval().requires_grad_(False), None
        batches: Iterator[Any] = (
            without_label(module, batch) for batch in (() if calibration is None else calibration)
        )
        if calibration is not None:
            first = _first_batches(batches)
            batches = itertools.chain(first, batches)
            probe = Probe(original, plain_layers(original), names, bar(first, "probing"))
        metrics = {name: probe.metric(name) if probe else None for name in names}
        weighed = probe is not None and all(probe.importance(name) > 0 for name in names)
        curves = {
            name: _curve(
                original.get_submodule(name),
                metrics[name],
                probe.importance(name) if probe and weighed else None,
            )
            for name in bar(names, "choosing ranks")
        }
        skipped |= {
            name: "it would not shrink" for name, curve in curves.items() if not curve.ladder(1)
        }
        names = [name for name in names if name not in skipped]
        ranks = dict(zip(names, choose_ranks([curves[name] for name in names], ratio), strict=True))

        new: dict[str, CPLayer] = {}
        for name in bar(names, "decomposing"):
            kind, rank = counterpart(chosen[name]), ranks[name]
            if kind is None or rank is None:
                skipped[name] = "it would not shrink enough to pay for its error"
            else:
                new[name] = kind._from(chosen[name], rank, metrics.pop(name))
        smaller, errors = _copy(module, {chosen[name]: layer for name, layer in new.items()}), {}
        work = None
        if probe is not None:
            modes = {inner: inner.training for inner in smaller.modules()}
            total = len(calibration) if isinstance(calibration, Sized) else None
            smaller.eval()
            errors = refit(original, smaller, new, bar(batches, "refitting", total)) if new else {}
            work = Change(*(counted_multiply_adds(model, first) for model in (original, smaller)))
            for inner, training in modes.items():
                inner.training = training
    positions = None if probe is None else probe.positions
    report = make_report(module, smaller, chosen, names, new, skipped, errors, positions, work)
    _warn_if_barely_smaller(report, layers)
    return smaller, report


def _warn_if_barely_smaller(report: Report, layers: Choice) -> None:
    before, after = report.model_parameters
    if after < _BARELY_SMALLER * before:
        return
    if report.parameters.before > before / 2:
        advice = "Raise ratio."
    elif layers == "*":
        advice = "The rest are in layers that were skipped, or that are of other kinds."
    else:
        advice = "Try layers='*', and see the report for layers that were skipped."
    share = report.parameters.before / max(before, 1)
    warn(
        f"the model has shrunk only from {before:,} to {after:,} parameters. The layers that "
        f"could be replaced hold {share:.1%} of them. {advice}"
    )


def load_compressed(module: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Returns a copy of the uncompressed `module`, with the layers and weights of `state_dict`.

    The ranks are read from the shapes, and nothing is decomposed. Of tied weights, one name is
    enough. A module on the meta device takes the tensors of `state_dict` themselves.
    """
    replacements = {}
    for name, layer in candidates(module).items():
        first, kind = state_dict.get(f"{name}.reduce.weight".lstrip(".")), counterpart(layer)
        if first is not None and kind is not None:
            replacements[layer] = kind._like(layer, len(first) // getattr(layer, "groups", 1))
    smaller = _copy(module, replacements)
    is_skeleton = any(parameter.is_meta for parameter in smaller.parameters())
    smaller.load_state_dict(_with_ties(smaller, state_dict), assign=is_skeleton)
    for name, buffer in smaller.named_buffers():
        if buffer.is_meta:
            raise ValueError(
                f"{name} is on the meta device and in no checkpoint, so it has no values; "
                "build at least that buffer on a real device"
            )
    return smaller


def _with_ties(module: nn.Module, state_dict: Mapping[str, Any]) -> Mapping[str, Any]:
    """Gives all names of a tied parameter one object, so that loading keeps them tied."""
    names = collections.defaultdict(list)
    for name, parameter in module.named_parameters(remove_duplicate=False):
        names[parameter].append(name)
    state = collections.OrderedDict(state_dict)
    # Torch keeps each module's version in an attribute.
    vars(state).update(getattr(state_dict, "__dict__", {}))
    for parameter, tied in names.items():
        stored = [state[name] for name in tied if name in state]
        if len(tied) > 1 and stored:
            state.update(dict.fromkeys(tied, nn.Parameter(stored[-1], parameter.requires_grad)))
    return state
