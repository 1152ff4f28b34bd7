"""Matches the rows of new data to those of a model, by their labels."""

from collections.abc import Mapping
from typing import Any, Literal

from ..support.alerts import warn
from .labels import Labels, as_labels, list_names


def match_labels(
    name: str, known: list[str], theirs: list[str], unknown: Literal["append", "drop", "refuse"]
) -> list[int]:
    """Returns the model's row for each of the data's labels in the mode `name`.

    `unknown` says what a label that is not `known` gets: the next new row, −1, or an error.
    """
    if theirs == known or (unknown == "append" and theirs[: len(known)] == known):
        return list(range(len(theirs)))
    rows = {label: row for row, label in enumerate(known)}
    repeats_matter = len(rows) < len(known) and not rows.keys().isdisjoint(theirs)
    if repeats_matter or len(set(theirs)) < len(theirs):
        raise ValueError(f"{name!r} has a label twice, so its rows cannot be matched")
    new = [label for label in theirs if label not in rows]
    if new and unknown == "refuse":
        raise ValueError(f"x has other labels than the model's {name!r}: {list_names(new, 5)}")
    if unknown == "append":
        rows |= {label: row for row, label in enumerate(new, len(known))}
    return [rows.get(label, -1) for label in theirs]


def labels_by_name(labels: Any, names: list[str], owner: str) -> Labels:
    """Checks a user's labels for some of the `owner`'s modes. None stands for no labels."""
    if isinstance(labels, list | tuple) and len(labels) == len(names):
        labels = dict(zip(names, labels, strict=True))
    if not isinstance(labels, Mapping):
        raise TypeError(
            f"labels must map modes' names to labels, but it is {type(labels).__name__}"
        )
    if strangers := [name for name in map(str, labels) if name not in names]:
        raise ValueError(
            f"labels has the mode {strangers[0]!r}, but the {owner}'s modes are {names}"
        )
    return {str(name): as_labels(name, rows) for name, rows in labels.items() if rows is not None}


def warn_of_positions(names: list[str]) -> None:
    """Warns that the rows of these modes of a labelled model, if any, were matched by position."""
    if names:
        warn(
            f"the rows of x were matched to the model's by position in {list_names(names)}, since "
            "x does not have the model's labels there. Pass its own as labels=; a tensor from "
            "from_table loses them when it is cast or cloned"
        )


def check_start_labels(init: Any, labels: Labels | None) -> None:
    """Warns where a run starts from a labelled model, but its data lack the same labels."""
    known, theirs = getattr(init, "labels", None) or {}, list((labels or {}).values())
    warn_of_positions([name for m, name in enumerate(known) if theirs[m : m + 1] != [known[name]]])
