"""Continues a model's rows and labels past the end of a mode."""

import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.allocation import check_fits
from ..objective.penalties import Penalty, filled_rows, smooths
from .calendars import following_labels
from .labels import Calendar, Labels, absent_labels, transform_of, with_transform

# Solving for the new rows holds about this many matrices of their size, in float64.
_COPIES = 12


def continued_rows(factor: Tensor, penalties: Sequence[Penalty], steps: int, name: str) -> Tensor:
    if not smooths(penalties):
        raise ValueError(
            f"forecast needs a model that ties the rows of {name!r} together; fit it with "
            f"penalties={{{name!r}: Smooth(period=...)}}"
        )
    if any(smooth.cyclic for smooth in smooths(penalties)):
        raise ValueError(f"{name!r} is cyclic, so it has no end to go on from")
    length = len(factor) + steps
    check_fits(
        f"a forecast of {steps:,} steps", _COPIES * 8 * length * factor.shape[1], factor.device
    )
    is_new = torch.arange(length, device=factor.device) >= len(factor)
    return filled_rows(
        torch.nn.functional.pad(factor.detach(), (0, 0, 0, steps)), is_new, penalties
    )


def continued_labels(labels: Labels, name: str, steps: int) -> Labels:
    """Adds labels for the new rows. Where slices were scaled or centred, those get the average."""
    longer = [*labels[name], *following_labels(labels[name], steps)]
    absent = absent_labels(labels).get(name)
    transform = transform_of(labels)
    for step, numbers in [("scale", "divisors"), ("center", "means")]:
        if transform and transform.get(step) == name:
            old = transform[numbers]
            transform = transform | {numbers: old + [statistics.fmean(old)] * steps}
    return with_transform(
        {**labels, name: Calendar(longer, absent) if absent else longer}, transform
    )
