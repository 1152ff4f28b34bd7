"""Checks the option `penalties`, and refuses what a solver cannot do."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...objective import Objective
from ...objective.penalties import L1, Penalty, Simplex, Smooth, is_custom, smooths
from ...results.calendars import schedule_of
from ...results.labels import Labels, mode_names
from ...support.alerts import warn

_OnOneMode = Penalty | Sequence[Penalty]
# The option `penalties`, which names each mode by its number or its name. A mapping's key type is
# invariant, so each kind of key is listed.
PenaltiesByMode = (
    Mapping[int | str, _OnOneMode] | Mapping[int, _OnOneMode] | Mapping[str, _OnOneMode]
)


def listed_penalties(name: str, penalties: Any) -> dict[Any, list[Penalty]]:
    """Checks the option's form. Penalties with a strength of 0 are left out."""
    if not isinstance(penalties, Mapping):
        raise TypeError(
            f"{name} must map modes to penalties, such as {{0: L1(0.1)}}, but it is {penalties!r}"
        )
    listed = {m: list(p) if isinstance(p, list | tuple) else [p] for m, p in penalties.items()}
    for mode, own in listed.items():
        for penalty in own:
            _check_penalty(f"{name}[{mode!r}]", penalty)
    return {mode: list(filter(_has_an_effect, own)) for mode, own in listed.items()}


def _check_penalty(name: str, penalty: Any) -> None:
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"{name} is the class {penalty.__name__}; pass {penalty.__name__}(...)")
    if not isinstance(penalty, Penalty):
        raise TypeError(f"{name} must be a genten.penalties.Penalty, but it is {penalty!r}")
    for method in ("value", "prox"):
        if getattr(type(penalty), method) is getattr(Penalty, method):
            raise TypeError(
                f"{name} is a {type(penalty).__name__}, which has no {method} of its own"
            )


def _has_an_effect(penalty: Penalty) -> bool:
    return is_custom(penalty) or getattr(penalty, "strength", None) not in (0, (0, 0))


def check_penalties(
    objective: Objective, shape: Sequence[int], labels: Labels | None, processes: int
) -> None:
    """Refuses, by name, a penalty that this objective's solver cannot apply."""
    names = mode_names(labels, len(shape))
    for mode, own in objective.given.items():
        for penalty in own:
            place = f"{type(penalty).__name__} on {names[mode]!r}"
            if mode in objective.fixed_modes:
                raise ValueError(f"{place} could do nothing, since that factor is fixed")
            if objective.solver == "gcp" and type(penalty) not in (L1, Smooth, Simplex):
                raise ValueError(
                    f"{place} needs least squares; the {objective.loss.name} loss takes L1, Smooth "
                    "and Simplex"
                )
            if processes > 1 and type(penalty) not in (L1, Simplex):
                raise ValueError(f"{place} runs in one process; several take L1 and Simplex")
        for smooth in smooths(own):
            if (smooth.period or 0) >= shape[mode]:
                raise ValueError(
                    f"Smooth on {names[mode]!r} has a period of {smooth.period}, but that mode has "
                    f"only {shape[mode]} rows"
                )
            if smooth.strength is None and len(smooths(own)) > 1:
                raise ValueError(f"{names[mode]!r} has Smooth twice, so each needs a strength")
        if smooths(own) and labels:
            warn_of_uneven_dates(names[mode], labels[names[mode]])


def warn_of_uneven_dates(name: str, labels: list[str]) -> None:
    schedule = schedule_of(labels)
    if schedule and len(schedule.spacings) > 1:
        warn(
            f"the dates of {name!r} have gaps or are out of order, but Smooth takes its rows for "
            "even steps. To give every date its row, read the table with calendar=True"
        )
