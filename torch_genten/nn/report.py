"""What `compress` did."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from ..results.labels import printable
from .factorize import grouped_weight
from .layers import CPLayer
from .probing import batch_size, call
from .selection import plain_layers


class Change(NamedTuple):
    before: int
    after: int


@dataclass(frozen=True)
class LayerReport:
    """What happened to one layer.

    Errors are relative. `output_error` is on the calibration batches, and None without them.
    """

    name: str
    rank: int | None
    parameters: Change
    multiply_adds: Change
    weight_error: float
    output_error: float | None
    skipped: str | None


@dataclass(frozen=True)
class Report:
    """Prints as a table.

    Attributes:
        layers: one for each chosen layer, skipped ones too.
        parameters, multiply_adds: of the chosen layers that could be replaced.
        model_parameters: of the whole model.
        model_multiply_adds: of the whole model, as torch's `FlopCounterMode` counts them. Without
            calibration batches, of its convolutions and linear layers.
        per_sample: whether multiply-adds are for one sample. Without calibration batches the
            sizes are not known, and they are for one output position of each layer.
    """

    layers: list[LayerReport]
    parameters: Change
    multiply_adds: Change
    model_parameters: Change
    model_multiply_adds: Change
    per_sample: bool

    def __repr__(self) -> str:
        counts = ("parameters", "after", "ratio", "multiply-adds", "after", "ratio")
        rows = [
            ["layer", "rank", *counts, "weight error", "output error"],
            *map(_row, self.layers),
            ["chosen layers", "", *_cells(self.parameters, self.multiply_adds), "", ""],
            ["whole model", "", *_cells(self.model_parameters, self.model_multiply_adds), "", ""],
        ]
        notes = [f"  skipped: {printable(r.skipped)}" if r.skipped else "" for r in self.layers]
        rows = [row[: None if self.per_sample else -1] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            + note
            for row, note in zip(rows, ["", *notes, "", ""], strict=True)
        ]
        rule = "-" * len(lines[0])
        unit = "one sample" if self.per_sample else "one output position of each layer"
        return "\n".join(
            [lines[0], rule, *lines[1:-2], rule, *lines[-2:], f"Multiply-adds are for {unit}."]
        )


def _cells(*changes: Change) -> list[str]:
    return [
        text
        for before, after in changes
        for text in (f"{before:,}", f"{after:,}", f"{before / after:.2f}x" if after else "")
    ]


def _row(layer: LayerReport) -> list[str]:
    errors = (None, None) if layer.skipped else (layer.weight_error, layer.output_error)
    return [
        printable(layer.name or "(the module)"),
        str(layer.rank or ""),
        *_cells(layer.parameters, layer.multiply_adds),
        *("" if error is None else f"{error:.3f}" for error in errors),
    ]


def _count(module: nn.Module) -> int:
    return sum(p.numel() for p in module.parameters() if not nn.parameter.is_lazy(p))


def _multiply_adds(layer: Any, name: str, positions: Mapping[str, float] | None) -> int:
    if isinstance(layer, CPLayer):
        # The first stage runs before the stride.
        stride = torch.Size(getattr(layer, "stride", ())).numel()
        each = sum(s.weight.numel() * (stride if s is layer.reduce else 1) for s in layer._stages())
    else:
        each = 0 if nn.parameter.is_lazy(layer.weight) else layer.weight.numel()
    return round(each * (1 if positions is None else positions.get(name, 0)))


@torch.no_grad()
def counted_multiply_adds(model: nn.Module, batches: Sequence[Any]) -> int:
    """Runs a model, which must be in eval mode, and returns its work for one sample."""
    from torch.utils.flop_counter import FlopCounterMode  # slow to import

    with FlopCounterMode(display=False) as counter:
        for batch in batches:
            call(model, batch)
    return round(counter.get_total_flops() / 2 / max(sum(map(batch_size, batches)), 1))


@torch.no_grad()
def make_report(
    module: nn.Module,
    smaller: nn.Module,
    chosen: Mapping[str, nn.Module],
    counted: Container[str],
    new: Mapping[str, CPLayer],
    skipped: Mapping[str, str],
    errors: Mapping[str, float],
    positions: Mapping[str, float] | None,
    model_work: Change | None,
) -> Report:
    rows = []
    for name, layer in chosen.items():
        after, error = new.get(name, layer), 0.0
        if name in new:
            weight = grouped_weight(layer)
            error = float((grouped_weight(after) - weight).norm()) / (float(weight.norm()) or 1.0)
        work = Change(*(_multiply_adds(m, name, positions) for m in (layer, after)))
        rank = new[name].rank if name in new else None
        rows.append(
            LayerReport(
                name,
                rank,
                Change(_count(layer), _count(after)),
                work,
                error,
                errors.get(name),
                skipped.get(name),
            )
        )

    def total(field: str) -> Change:
        changes = [getattr(row, field) for row in rows if row.name in counted]
        return Change(
            sum(change.before for change in changes), sum(change.after for change in changes)
        )

    work = total("multiply_adds")
    whole = sum(_multiply_adds(m, name, positions) for name, m in plain_layers(module).items())
    sizes = Change(_count(module), _count(smaller))
    return Report(
        rows,
        total("parameters"),
        work,
        sizes,
        model_work or Change(whole, whole - work.before + work.after),
        positions is not None,
    )
