"""The flags for penalties, and `--forecast`."""

import argparse
from collections.abc import Iterator
from typing import Any

from ..io.contents import Contents
from ..objective.penalties import STORED_KINDS, Penalty, smooths
from ..results import CPModel, Fitted
from ..results.labels import mode_names, printable
from .named_modes import mode_named


def penalties_of(arguments: argparse.Namespace, contents: Contents) -> dict[int, list[Penalty]]:
    penalties: dict[int, list[Penalty]] = {}
    if isinstance(contents.item, Fitted):
        return penalties
    for name, kind in STORED_KINDS.items():
        flag = name.lower()
        for given, settings in getattr(arguments, flag):
            order = len(contents.item.shape)
            mode = mode_named(f"--{flag}", given, arguments, contents.labels, order)
            penalties.setdefault(mode, []).append(kind(**settings))
    return penalties


def _open_ended_modes(arguments: argparse.Namespace) -> list[str]:
    """Lists the modes that can be forecast: smoothed with a strength above 0, and not cyclic."""
    return [
        mode
        for mode, settings in arguments.smooth
        if not settings.get("cyclic") and settings.get("strength") != 0
    ]


def check_forecast(arguments: argparse.Namespace) -> None:
    if arguments.forecast and not _open_ended_modes(arguments):
        raise ValueError("--forecast needs the mode to go on in, as in --smooth time:date,period=7")


def with_forecast(model: CPModel, arguments: argparse.Namespace) -> CPModel:
    """Extends the first smoothed mode that is not cyclic, if `--forecast` asks for that."""
    if not arguments.forecast:
        return model
    given = _open_ended_modes(arguments)[0]
    mode = mode_named("--smooth", given, arguments, model.labels, len(model.factors))
    return model.forecast(mode, arguments.forecast)


def penalties_as_json(model: CPModel) -> list[dict[str, Any]]:
    return list(model._objective.as_json().get("penalties", []))


def describe_penalties(model: CPModel) -> Iterator[str]:
    """Names each mode's penalties, with any strength that was learned."""
    names = mode_names(model.labels, len(model.factors))
    for mode, own in model.penalties.items():
        yield f"  penalties on {printable(names[mode])}: {', '.join(map(_describe, own))}"
    if tied := [printable(names[mode]) for mode in model._objective.tied]:
        yield f"  one factor for {' and '.join(tied)}"


def _describe(penalty: Penalty) -> str:
    words = [type(penalty).__name__]
    strength = getattr(penalty, "strength", None)
    if isinstance(strength, tuple):
        words.append(f"{strength[0]:.3g} between neighbours and {strength[1]:.3g}")
    elif strength is not None:
        words.append(f"{strength:.3g}")
    for smooth in smooths([penalty]):
        words += [f"with a period of {smooth.period}"] if smooth.period else []
        words += ["(cyclic)"] if smooth.cyclic else []
    return " ".join(words)
