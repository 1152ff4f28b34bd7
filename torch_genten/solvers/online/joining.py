"""Numbers new slices as a model's rows are numbered, and extends its labels and its transform."""

from collections.abc import Mapping
from typing import Any

import torch

from ...io.transforms import transform
from ...results import CPModel
from ...results.labels import Labels, list_names, transform_of, with_transform
from ...results.matching import labels_by_name, match_labels, warn_of_positions
from ...support.alerts import warn
from ...tensors.coo import Coo, coalesce


def join(model: CPModel, x: Coo, own: Any, given: Any, mode: int) -> tuple[Coo, Labels | None]:
    """Returns `x` within the shape of the updated model, and that model's labels.

    Args:
        x: the new slices, each coordinate once.
        own: the labels that `x` came with, if any.
        given: the user's, for some or all of the modes. They win over `own`.
    """
    if len(x.shape) != len(model._shape):
        raise ValueError(f"x has shape {x.shape}, but the model has {len(model._shape)} modes")
    if model.labels is None:
        if given is not None:
            raise ValueError("labels were given, but the model has none to match them with")
        if own:
            warn("the model has no labels, so the rows of x are matched to its own by position")
        return _by_position(x, model._shape, mode), None

    named = _named(list(model.labels), own, given)
    if len(named) == len(x.shape):
        x = _in_order(x, list(named), list(model.labels))
    indices = x.indices.long().clone()
    labels = {}
    for m, (name, known) in enumerate(model.labels.items()):
        if name in named:
            labels[name], rows = _by_label(name, known, named[name], x.shape[m], m == mode)
            indices[m] = indices.new_tensor(rows)[indices[m]]
        else:
            labels[name] = _numbered(name, known, _joint_length(x, model._shape, m, mode))
            indices[m] += len(known) * (m == mode)
    warn_of_positions([name for m, name in enumerate(labels) if m != mode and name not in named])
    joined = coalesce(Coo(indices, x.values, tuple(map(len, labels.values()))))
    if model.transform is None and not any(map(transform_of, (own, given))):
        return joined, labels
    if len(named) < len(x.shape):
        raise ValueError(
            "the model's values were transformed, so x needs labels for every mode. They say "
            "whether it has been too; make it with from_table"
        )
    applied = transform_of(given) or transform_of(own)
    return _on_models_scale(joined, labels, model.transform, applied, named)


def counting_on(own: Labels | None, model: CPModel, mode: int) -> Labels | None:
    """Numbers an xarray's new slices after the model's, if that dimension has no coordinates."""
    if not own or not model.labels:
        return own
    name, known = list(model.labels.items())[mode]
    numbers = list(map(str, range(len(known) + len(own.get(name, ())))))
    if known == numbers[: len(known)] and own.get(name) == numbers[: -len(known)]:
        return own | {name: numbers[len(known) :]}
    return own


def _named(names: list[str], own: Any, given: Any) -> Labels:
    """Returns the labels of `x`, keyed by the model's names for the modes.

    If every mode has labels, the keys are in the order of the modes of `x`.
    """
    named: Labels = {}
    for labels in (own, given):
        has_every_mode = isinstance(labels, Mapping) and len(labels) == len(names)
        if has_every_mode and set(labels) != set(names):
            # Modes whose names are not the model's go by their position.
            if any(
                name in names and name != ours for name, ours in zip(labels, names, strict=True)
            ):
                raise ValueError(f"x has the modes {list(labels)}, but the model has {names}")
            labels = list(labels.values())
        named |= {} if labels is None else labels_by_name(labels, names, "model")
    return named


def _in_order(x: Coo, theirs: list[str], names: list[str]) -> Coo:
    order = [theirs.index(name) for name in names]
    return Coo(x.indices[order], x.values, tuple(x.shape[m] for m in order))


def _joint_length(x: Coo, shape: tuple[int, ...], m: int, mode: int) -> int:
    if m == mode:
        return shape[m] + x.shape[m]
    if x.shape[m] < shape[m]:
        raise ValueError(
            f"x has shape {x.shape}, but in all but mode {mode} it must be at least as long as "
            f"the model's {shape}, or else have labels"
        )
    return x.shape[m]


def _by_position(x: Coo, shape: tuple[int, ...], mode: int) -> Coo:
    indices = x.indices.long().clone()
    indices[mode] += shape[mode]
    return Coo(
        indices, x.values, tuple(_joint_length(x, shape, m, mode) for m in range(len(shape)))
    )


def _by_label(
    name: str, known: list[str], theirs: list[str], length: int, all_new: bool
) -> tuple[list[str], list[int]]:
    """Returns a mode's labels with the new ones last, and the row of each of `theirs`."""
    if len(theirs) != length:
        raise ValueError(
            f"labels[{name!r}] has {len(theirs):,} labels, but that mode of x has length {length:,}"
        )
    rows = match_labels(name, known, theirs, "append")
    new = [label for label, row in zip(theirs, rows, strict=True) if row >= len(known)]
    if all_new and len(new) < length:
        old = [known[row] for row in rows if row < len(known)]
        raise ValueError(
            f"the model already has {list_names(old, 5)} in {name!r}, and an update only appends "
            "whole slices"
        )
    if not all_new and len(new) == length:
        warn(
            f"the model knows none of the labels in {name!r} ({list_names(new, 3)}), so all were "
            f"added. Its own are such as {list_names(known, 3)}"
        )
    return [*known, *new], rows


def _numbered(name: str, known: list[str], length: int) -> list[str]:
    """Labels new rows by number. Labels that count up go on counting."""
    if length == len(known):
        return list(known)
    first = int(known[0]) if known[0].isdecimal() else 0
    if any(label != str(number) for number, label in enumerate(known, first)):
        warn(f"the new rows of {name!r} were labelled by number; pass labels={{{name!r}: [...]}}")
        return [*known, *(f"row {row}" for row in range(len(known), length))]
    return list(map(str, range(first, first + length)))


def _on_models_scale(
    x: Coo,
    labels: Labels,
    wanted: dict[str, Any] | None,
    applied: dict[str, Any] | None,
    theirs: Labels,
) -> tuple[Coo, Labels]:
    """Gives the values the model's transform. Only new slices are divided by their own norms."""
    if wanted is None or (applied and any(applied[k] != wanted[k] for k in ("log1p", "scale"))):
        raise ValueError("x does not have the model's log1p and scale; leave those options out")
    scale = wanted["scale"]
    if applied is None:
        x, changed = transform(x, labels, wanted["log1p"], scale)
        applied = transform_of(changed)
        theirs = labels
    if scale is None:
        return x, with_transform(labels, dict(wanted))
    assert applied is not None
    by_label = dict(zip(theirs[scale], applied["divisors"], strict=True))
    used = [by_label.get(label, 1.0) for label in labels[scale]]
    divisors = [*wanted["divisors"], *used[len(wanted["divisors"]) :]]
    multiples = [done / due for done, due in zip(used, divisors, strict=True)]
    by_slice = torch.tensor(multiples, dtype=x.dtype, device=x.device)
    values = x.values * by_slice[x.indices[list(labels).index(scale)]]
    return x._replace(values=values), with_transform(labels, wanted | {"divisors": divisors})
