"""Reads the weights that `--entry-weights` names, and matches them with the entries."""

import argparse
import copy
import math
import os
import warnings

import torch
from torch import Tensor

from ..io.contents import Contents
from ..io.loading import read
from ..results import Fitted
from ..tensors.coo import Coo, coalesce
from ..tensors.disk.tensor import DiskTensor
from ..tensors.incomplete import positions_outside
from .inputs import read_named_table
from .large_inputs import read_into_memory


def with_weights(
    x: Coo | Tensor, contents: Contents, arguments: argparse.Namespace
) -> tuple[Coo | Tensor, Tensor]:
    """Returns the tensor and its weights. A sparse one's entries are put in the weights' order."""
    source = f"--entry-weights {arguments.entry_weights}"
    if arguments.modes:
        given: Coo | Tensor = _from_a_column(contents, arguments, source)
    else:
        given = _from_a_file(x, contents, arguments, source)
    if isinstance(x, Tensor):
        if not isinstance(given, Tensor):
            raise ValueError(f"{source} is sparse, but the tensor is dense")
        return x, given
    if tuple(given.shape) != x.shape:
        raise ValueError(f"{source} has shape {tuple(given.shape)}, but the tensor has {x.shape}")
    x = coalesce(x).with_long_indices()
    if isinstance(given, Tensor):
        return x, given[tuple(x.indices.cpu())]
    return x, _at_the_entries(coalesce(given), x, contents, source)


def _from_a_file(
    x: Coo | Tensor, contents: Contents, arguments: argparse.Namespace, source: str
) -> Coo | Tensor:
    is_tns = contents.format == "tns"
    found = read(
        [arguments.entry_weights],
        index_base=contents.index_base if is_tns else None,
        shape=x.shape if is_tns else None,
        duplicates="error",
    )
    if isinstance(found.item, Fitted | DiskTensor):
        raise ValueError(f"{source} must be a tensor in one file")
    if found.labels and contents.labels and found.labels != contents.labels:
        raise ValueError(f"{source} has other labels than the tensor")
    return found.item


def _from_a_column(contents: Contents, arguments: argparse.Namespace, source: str) -> Coo:
    if arguments.wide is not None:
        raise ValueError("--entry-weights needs a row for each entry, so it takes no --wide")
    if not all(map(os.path.isfile, arguments.files)):
        raise ValueError("--entry-weights reads the table twice, so that must be a file")
    flags = copy.copy(arguments)
    flags.value, flags.skip_missing = arguments.entry_weights, True
    flags.missing_value = flags.calendar = None

    def merged_by(duplicates: str) -> tuple[Coo, int]:
        with warnings.catch_warnings(action="ignore"):  # the first reading has already warned
            found = read_named_table(flags, duplicates, labels=dict(contents.labels or {}))
        if isinstance(found.item, DiskTensor):
            return read_into_memory(found.item, "--entry-weights"), found.merged
        assert isinstance(found.item, Coo)
        return coalesce(found.item), found.merged

    largest, repeats = merged_by("max")
    if repeats:
        differs = ~largest.values.double().isclose(merged_by("mean")[0].values.double(), atol=0)
        if differs.any():
            cell = _cell(largest, int(differs.nonzero()[0]), contents)
            raise ValueError(
                f"{source} differs among the rows of {cell}, but a cell has one weight"
            )
    return largest


def _at_the_entries(weights: Coo, x: Coo, contents: Contents, source: str) -> Tensor:
    """Returns the weight of each entry of `x`. Both tensors must be sorted."""
    cells = x.indices.cpu()
    is_used = torch.ones(weights.nnz, dtype=torch.bool)
    is_used[positions_outside(weights, cells)] = False
    if int(is_used.sum()) < x.nnz:
        lacking = positions_outside(x, weights.indices.to(x.device))
        raise ValueError(f"{source} has no weight for {_cell(x, int(lacking[0]), contents)}")
    values = weights.values[is_used]
    is_wrong = ~((values >= 0) & (values < math.inf))
    if is_wrong.any():
        position = int(is_wrong.nonzero()[0])
        raise ValueError(
            f"{source} is {float(values[position]):g} at {_cell(x, position, contents)}, but a "
            "weight must be finite and at least 0"
        )
    return values


def _cell(coo: Coo, position: int, contents: Contents) -> tuple[object, ...]:
    """Names an entry as the user's file does."""
    cell = coo.coordinate(position)
    if contents.labels:
        return tuple(rows[row] for rows, row in zip(contents.labels.values(), cell, strict=True))
    return tuple(row + (contents.index_base or 0) for row in cell)
