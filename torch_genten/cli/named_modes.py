"""Finds the mode that a flag names."""

import argparse

from ..results.labels import Labels, list_names, mode_names


def mode_named(
    flag: str, given: str, arguments: argparse.Namespace, labels: Labels | None, order: int
) -> int:
    """Takes a mode as `--modes` gave it, by its name, or for a tensor file by its number from 0."""
    if given in (arguments.modes or ()):  # which may be the column's number
        return int(arguments.modes.index(given)) + (arguments.stack is not None)
    names = mode_names(labels, order)
    for name in (given, f"mode {given}"):
        if name in names:
            return names.index(name)
    raise ValueError(f"{flag} is {given!r}, but the modes are {list_names(names)}")
