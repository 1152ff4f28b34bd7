"""Finds the mode that a flag names."""

import argparse
from collections.abc import Sequence

from ..results.labels import Labels, list_names, mode_names


def modes_matching(given: str, names: Sequence[str]) -> list[int]:
    """Lists the mode whose name is `given`, and then the unlabelled one that has that number."""
    return [names.index(name) for name in (given, f"mode {given}") if name in names]


def modes_listed_as(given: str, arguments: argparse.Namespace) -> list[int]:
    """Lists the mode that `--modes` writes as `given`, which may be a column's number."""
    if given not in (arguments.modes or ()):
        return []
    return [arguments.modes.index(given) + (arguments.stack is not None)]


def mode_named(
    flag: str, given: str, arguments: argparse.Namespace, labels: Labels | None, order: int
) -> int:
    """Returns the number of the mode that a flag names.

    The user may write the mode as in `--modes`, or give its name, or for a tensor without labels
    its number from 0.
    """
    names = mode_names(labels, order)
    if found := modes_listed_as(given, arguments) or modes_matching(given, names):
        return found[0]
    raise ValueError(f"{flag} is {given!r}, but the modes are {list_names(names)}")
