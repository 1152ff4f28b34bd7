"""Finds the slices of which nothing is known, and says so unless a penalty will fill them in."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..objective import Objective
from ..objective.penalties import Smooth, smooths
from ..results.labels import Labels, absent_labels, labels_of_table, list_names, mode_names
from ..support.alerts import warn
from ..tensors.base import SolverTensor

# By mode, a flag for each slice that is wholly unknown. A mode that has none is left out.
GapFlags = Mapping[int, Tensor]


def joined(*parts: GapFlags) -> GapFlags:
    gaps: dict[int, Tensor] = {}
    for part in parts:
        gaps |= {mode: flags | gaps.get(mode, False) for mode, flags in part.items() if flags.any()}
    return gaps


def absent_dates(x: Any, labels: Labels | None, device: torch.device) -> GapFlags:
    """Flags the rows that `calendar=True` added, from these labels or else from those of `x`."""
    labels = labels if absent_labels(labels) else labels_of_table(x) or {}
    assert labels is not None
    gaps = {}
    for name, absent in absent_labels(labels).items():
        is_absent = set(absent).__contains__
        gaps[list(labels).index(name)] = torch.tensor(
            list(map(is_absent, labels[name])), device=device
        )
    return gaps


def empty_slices(tensor: SolverTensor, modes: Iterable[int], *, zeros_count: bool) -> GapFlags:
    """Flags the slices in which no process has an entry, or with `zeros_count` not even a zero."""
    filled = {
        m: torch.zeros(tensor.shape[m], dtype=torch.uint8, device=tensor.device) for m in modes
    }
    for indices, values in tensor.batches() if filled else ():
        for mode, flags in filled.items():
            flags[indices[mode] if zeros_count else indices[mode][values != 0]] = 1
    return joined({mode: tensor.group.max(flags) == 0 for mode, flags in filled.items()})


def in_every_tied_mode(gaps: GapFlags, tied: Sequence[int]) -> GapFlags:
    """Flags a row of tied modes as unknown only if its slice is unknown in each of those modes.

    The result has those flags under the first of the tied modes.
    """
    others = {mode: flags for mode, flags in gaps.items() if mode not in tied}
    if not tied or not gaps.keys() >= set(tied):
        return others
    return joined(others, {tied[0]: torch.stack([gaps[mode] for mode in tied]).all(0)})


def covered_slices(cells: Tensor, shape: Sequence[int], modes: Iterable[int]) -> GapFlags:
    """Flags the slices that lie wholly among these (order, n) distinct cells."""
    sizes = {mode: math.prod(shape) // shape[mode] for mode in modes}
    return joined(
        {
            mode: cells[mode].bincount(minlength=shape[mode]) == size
            for mode, size in sizes.items()
            if size <= cells.shape[1]
        }
    )


def outside_the_gaps(cells: Tensor, gaps: GapFlags) -> Tensor:
    """Returns the positions of those of these (order, n) cells that lie in no gap."""
    is_kept = torch.ones_like(cells[0], dtype=torch.bool)
    for mode, flags in gaps.items():
        is_kept &= ~flags[cells[mode]]
    return is_kept.nonzero().squeeze(1)


def warn_of_gaps(gaps: GapFlags, objective: Objective, labels: Labels | None) -> None:
    names = mode_names(labels, len(objective.penalties))
    for mode, flags in gaps.items():
        for smooth in smooths(objective.penalties[mode]):
            _warn_of_an_unknown_place(flags, smooth.period or 1, names[mode])
        if mode in objective.fixed_modes or mode in objective.modes_with(Smooth):
            continue
        first = int(flags.nonzero()[0])
        example = list_names([labels[names[mode]][first]]) if labels else f"slice {first}"
        count = int(flags.sum())
        if count == 1:
            warn(
                f"nothing is known of 1 whole slice of {names[mode]!r}, namely {example}, so its "
                "row says nothing about it. If that mode has an order, as time does, the penalty "
                "Smooth fills it in"
            )
        else:
            warn(
                f"nothing is known of {count:,} whole slices of {names[mode]!r}, such as "
                f"{example}, so their rows say nothing about them. If that mode has an order, as "
                "time does, the penalty Smooth fills them in"
            )


def _warn_of_an_unknown_place(flags: Tensor, period: int, name: str) -> None:
    known_places = set(((~flags).nonzero().squeeze(1) % period).tolist())
    if places := sorted(set(range(period)) - known_places):
        warn(
            f"in {name!r}, row {places[0]} and all that are whole periods from it are unknown, so "
            "Smooth can only guess them from their neighbours"
        )
