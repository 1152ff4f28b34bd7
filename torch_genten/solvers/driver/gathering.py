"""Brings together what the processes of a run each hold some rows of, and deals it out again."""

import dataclasses
import re
from collections.abc import Callable

from torch import Tensor

from ...results.fitted import Model
from ...tensors.ownership import Ownership
from .checkpoints import Saved

# Matches the names of those tensors in a solver's state that have one row for each row of a mode.
# The group captures the mode.
_BY_ROW = re.compile(r"(?:held\.)?(?:factors|spreads)\.(\d+)")
# A function that moves a factor's rows between processes. It takes the mode and the rows that this
# process holds, and returns the rows that it holds afterwards.
Move = Callable[[int, Tensor], Tensor]


def with_factors_moved(model: Model, move: Move) -> Model:
    return model._with(model[0], *(move(*pair) for pair in enumerate(model.factors)))


def with_rows_moved(saved: Saved, move: Move) -> Saved:
    state = {
        name: move(int(found[1]), tensor) if (found := _BY_ROW.fullmatch(name)) else tensor
        for name, tensor in saved.state.items()
    }
    best = saved.best and with_factors_moved(saved.best, move)
    return dataclasses.replace(saved, state=state, best=best)


def dealt_out(saved: Saved | None, ownership: Ownership) -> Saved | None:
    """Gives every process its own rows of what the leader has read."""
    group, shape = ownership.group, dict(enumerate(ownership.shape))
    fits: list[bool] = []

    def without_rows(mode: int, whole: Tensor) -> Tensor:
        fits.append(whole.dim() == 2 and len(whole) == shape.get(mode))
        return whole[:0].clone() if whole.dim() else whole

    outline = saved and with_rows_moved(saved, without_rows)
    outline, do_all_fit = group.from_leader((outline, all(fits)))
    # What does not fit is refused later, with a message that says why.
    if outline is None or not do_all_fit:
        return outline
    return with_rows_moved(saved or outline, ownership.from_leader)
