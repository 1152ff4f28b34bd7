"""Counts parameters, work and errors, before and after, for the report."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from ..layers import CPLayer
from ..report import Change, LayerReport, Left, OutputReport, Report, Timing
from ..weights import grouped_weight, is_transposed, plain_class
from .obstacles import attention_obstacle
from .selection import plain_layers


class Measurements(NamedTuple):
    """The errors, work and time that were measured on the calibration batches."""

    layer_errors: Mapping[str, float]
    positions: Mapping[str, float]
    model_work: Change | None
    outputs: tuple[OutputReport, ...]
    held_out: int
    seconds: Timing | None


def _size(parameters: Iterable[nn.Parameter]) -> int:
    return sum(p.numel() for p in set(parameters) if not nn.parameter.is_lazy(p))


def count_parameters(*modules: nn.Module) -> int:
    return _size(parameter for module in modules for parameter in module.parameters())


def _multiply_adds(layer: Any, positions: float) -> int:
    if isinstance(layer, CPLayer):
        return round(layer._multiply_adds() * positions)
    if isinstance(layer, nn.Embedding) or nn.parameter.is_lazy(layer.weight):
        return 0
    stride = math.prod(layer.stride) if is_transposed(layer) else 1
    return round(layer.weight.numel() * positions / stride)


def _recurrent_multiply_adds(model: nn.Module) -> int:
    """Counts the work of all recurrent layers, for one step."""
    layers = (m for m in model.modules() if isinstance(m, nn.RNNBase | nn.RNNCellBase))
    return sum(p.numel() for layer in layers for p in layer.parameters() if p.dim() == 2)


@torch.no_grad()
def weight_error(plain: nn.Module, new: CPLayer) -> float:
    weight = grouped_weight(plain)
    return float((grouped_weight(new) - weight).norm()) / (float(weight.norm()) or 1.0)


def _why_not_chosen(module: nn.Module) -> str:
    if isinstance(module, CPLayer):
        return "it is compressed already"
    if isinstance(module, nn.MultiheadAttention):
        return attention_obstacle(module) or ""
    if plain_class(module):
        return "it was not chosen"
    return f"{type(module).__name__} is not a kind of layer that can be replaced"


def _left(
    model: nn.Module, new: Collection[str], skipped: Mapping[str, str], total: int
) -> Iterator[Left]:
    """Yields each module whose parameters stay as they were. A tied one counts once."""
    counted = {p for name in new for p in model.get_submodule(name).parameters()}
    for name, module in model.named_modules():
        is_one_piece = isinstance(module, CPLayer) or plain_class(module) is not None
        own = set(module.parameters(recurse=is_one_piece)) - counted
        counted |= own
        if size := _size(own):
            yield Left(name, size, size / total, skipped.get(name) or _why_not_chosen(module))


def make_report(
    model: nn.Module,
    smaller: nn.Module,
    chosen: Mapping[str, nn.Module],
    counted: Collection[str],
    new: Mapping[str, CPLayer],
    skipped: Mapping[str, str],
    measured: Measurements | None,
) -> Report:
    """Reports on the `chosen` layers of `model`, of which those in `counted` could be replaced."""

    def work(name: str, layer: nn.Module) -> int:
        return _multiply_adds(layer, measured.positions.get(name, 0) if measured else 1)

    rows, earlier = [], set[nn.Parameter]()
    for name, layer in chosen.items():
        after = new.get(name, layer)
        # A parameter that several layers share is counted for the first of them.
        own = [set(m.parameters()) - earlier for m in (layer, after)]
        earlier.update(*own if name in counted else ())
        rows.append(
            LayerReport(
                name,
                new[name].rank if name in new else None,
                Change(*map(_size, own)),
                Change(work(name, layer), work(name, after)),
                weight_error(layer, new[name]) if name in new else 0.0,
                measured.layer_errors.get(name) if measured else None,
                skipped.get(name),
            )
        )

    def total(field: str) -> Change:
        changes = [getattr(row, field) for row in rows if row.name in counted]
        return Change(sum(c.before for c in changes), sum(c.after for c in changes))

    layer_work = total("multiply_adds")
    whole = sum(work(name, layer) for name, layer in plain_layers(model).items())
    whole += 0 if measured else _recurrent_multiply_adds(model)
    summed_work = Change(whole, whole - layer_work.before + layer_work.after)
    sizes = Change(count_parameters(model), count_parameters(smaller))
    outputs = measured.outputs if measured else ()
    return Report(
        rows,
        total("parameters"),
        layer_work,
        sizes,
        (measured and measured.model_work) or summed_work,
        measured is not None,
        tuple(_left(model, new, skipped, sizes.before)),
        max((output.error for output in outputs), default=None),
        measured.held_out if measured else 0,
        outputs=outputs,
        seconds=measured.seconds if measured else None,
    )
