"""Reads the input of `cp` to disk, if it does not fit in memory."""

import argparse
import os

import torch

from ..io.binary.folders import is_tensor_folder
from ..io.contents import Contents
from ..io.file_batches import FileBatches
from ..io.gaps import check_missing_value
from ..io.gathering import gather
from ..support import checks
from ..support.memory import describe_bytes
from ..tensors.coo import Coo, RepeatedCoordinate, coalesce
from ..tensors.disk.budget import Budget, parse_size
from .messages import show_note


def budget_of(arguments: argparse.Namespace) -> Budget:
    return Budget.of(None if arguments.memory is None else parse_size("--memory", arguments.memory))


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

    def announce(folder: str) -> None:
        show_note(
            f"the tensor does not fit in {describe_bytes(budget.size)} of memory, so it goes to a "
            f"scratch file in {folder}; TMPDIR chooses another place"
        )

    try:
        item, given_dtype, merged = gather(
            source, budget, max(arguments.rank), duplicates=duplicates, announce=announce
        )
    except RepeatedCoordinate as error:
        source.refuse_repeat(error)
    if isinstance(item, Coo):
        try:
            entries = coalesce(item, duplicates).with_long_indices()
        except RepeatedCoordinate as error:
            source.refuse_repeat(error, source.frame().base)
        item, merged = entries, item.nnz - entries.nnz
    contents = source.contents(item, merged)
    contents.given_dtype = given_dtype
    return contents
