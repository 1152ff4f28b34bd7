"""Chooses the mode along which `torch-genten update` appends."""

import argparse

from ..io.tables.request import split_part
from ..results import CPModel
from ..results.labels import Labels, list_names, mode_names
from ..support.alerts import warn
from ..support.dates import looks_like_date
from .named_modes import modes_listed_as, modes_matching


def choose_mode(arguments: argparse.Namespace, model: CPModel, labels: Labels | None) -> int:
    names = mode_names(model.labels, len(model.factors))
    given = arguments.mode
    if given is not None:
        found = modes_matching(given, names) or modes_listed_as(given, arguments)
    elif model._stream:
        found = [model._stream.mode]
    else:
        found = _modes_with_new_labels_alone(model.labels or {}, labels or {})
    if len(found) != 1:
        cause = ", since none has new labels alone" * bool(labels and not given and not found)
        raise ValueError(
            f"--mode must name the mode that grows{cause}; the modes are {list_names(names)}"
        )
    return found[0]


def _modes_with_new_labels_alone(known: Labels, new: Labels) -> list[int]:
    """Lists the modes in which every label of the new file is new, and which so could be growing.

    Late rows for a known day may all come from new users. The mode of users must not then be taken
    for the one that grows.
    """
    names = [name for name, rows in known.items() if set(rows).isdisjoint(new.get(name, rows))]
    dated = [name for name, rows in known.items() if _is_timeline(name, rows)]
    if len(names) == 1 and dated and names[0] not in dated:
        raise ValueError(
            f"the file has rows for a {dated[0]!r} that the model has already, and an update only "
            f"appends whole slices. If they are all the rows of new labels in {names[0]!r}, say "
            "so with --mode"
        )
    if len(names) == 1 and not dated:
        lone = (name for name in known if name not in names and len(new.get(name, ())) == 1)
        if late := next((name for name in lone if len(new[names[0]]) > 1 < len(known[name])), None):
            warn(
                f"took {names[0]!r} for the mode that grows, but the rows could also be late ones "
                f"for {new[late][0]!r} in {late!r}; choose with --mode"
            )
    # A new day may happen to have only new users, so a mode of dates is preferred.
    return [list(known).index(name) for name in [n for n in names if n in dated] or names]


def _is_timeline(name: str, labels: list[str]) -> bool:
    if part := split_part(name)[1]:
        return part in ("date", "week", "year")
    # Numbers of four digits are years only if they are recent.
    ends = labels[0], labels[-1]
    return all(looks_like_date(end) and (not end.isdecimal() or "19" < end < "21") for end in ends)
