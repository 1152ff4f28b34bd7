"""Gives the modes that `--tied` names the same rows."""

import argparse
import itertools

from ..io.contents import Contents
from ..results import Fitted
from ..results.labels import transform_of
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from .large_inputs import read_into_memory
from .named_modes import mode_named


def tied_modes(arguments: argparse.Namespace, contents: Contents) -> list[int] | None:
    if not getattr(arguments, "tied", None) or isinstance(contents.item, Fitted):
        return None
    order = len(contents.item.shape)
    return [
        mode_named("--tied", given, arguments, contents.labels, order) for given in arguments.tied
    ]


def share_rows(contents: Contents, arguments: argparse.Namespace) -> None:
    """Gives each tied mode the rows of all the tied modes.

    In a graph, a node may occur only as a source or only as a target, but the shared factor needs
    its row in both modes.
    """
    modes, labels = tied_modes(arguments, contents), contents.labels
    # A recorded transform has a divisor or a mean for each row, so the rows must not change.
    if not modes or transform_of(labels):
        return
    if isinstance(contents.item, DiskTensor):
        contents.item = read_into_memory(contents.item, "--tied")
    coo = contents.item
    if not isinstance(coo, Coo):
        return
    length = max(coo.shape[mode] for mode in modes)
    if labels:
        names = [list(labels)[mode] for mode in modes]
        shared = list(dict.fromkeys(itertools.chain(*(labels[name] for name in names))))
        places = {label: row for row, label in enumerate(shared)}
        coo, length = coo._replace(indices=coo.indices.long().clone()), len(shared)
        for mode, name in dict(zip(modes, names, strict=True)).items():
            rows = coo.indices.new_tensor([places[label] for label in labels[name]])
            coo.indices[mode] = rows[coo.indices[mode]]
        contents.labels = labels | dict.fromkeys(names, shared)
    shape = tuple(length if mode in modes else rows for mode, rows in enumerate(coo.shape))
    contents.item = coo._replace(shape=shape)
