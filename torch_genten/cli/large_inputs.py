"""Reads the input of `cp` to disk, if it does not fit in memory."""

import argparse
import functools
import os

import torch

from ..io.binary.folders import is_tensor_folder
from ..io.contents import Contents
from ..io.file_batches import FileBatches
from ..io.gaps import check_missing_value
from ..io.gathering import describe_scratch, gather_and_merge
from ..support import checks
from ..tensors.coo import RepeatedCoordinate
from ..tensors.disk.budget import Budget, parse_size
from .messages import show_note


def budget_of(arguments: argparse.Namespace) -> Budget:
    size = getattr(arguments, "memory", None)
    return Budget.of(None if size is None else parse_size("--memory", size))


def announce_scratch(budget: Budget, folder: str) -> None:
    show_note(f"{describe_scratch(budget, folder)}; TMPDIR chooses another place")


def read_if_large(
    arguments: argparse.Namespace, duplicates: str, dtype: torch.dtype | None, *, skips_nan: bool
) -> Contents | None:
    """Returns None for files that are sure to fit, or that can only be read whole."""
    files, budget = arguments.files, budget_of(arguments)
    if arguments.algorithm not in ("auto", "packed") or any(map(is_tensor_folder, files)):
        return None
    source = FileBatches(
        files, budget.batch_entries, arguments.index_base,
        arguments.shape and checks.check_shape(arguments.shape), dtype, arguments.variable,
        check_missing_value(arguments.missing_value), skips_nan, arguments.complete,
    )  # fmt: skip
    # Nobody knows how much a pipe will bring.
    is_unknown = arguments.memory is not None and not all(map(os.path.isfile, files))
    if not is_unknown and source.expected <= budget.entries_in_memory(source.order):
        return None

    announce = functools.partial(announce_scratch, budget)
    try:
        found = gather_and_merge(source, budget, max(arguments.rank), duplicates, announce)
    except RepeatedCoordinate as error:
        raise source.name_the_repeat(error) from None
    contents = source.contents(found.item, found.merged)
    contents.given_dtype = found.dtype
    return contents
