"""Reads the input of `cp` in batches, if it does not fit in memory or goes to several processes."""

import argparse
import functools
import os

import torch

from ..io.binary.folders import is_tensor_folder
from ..io.contents import Contents
from ..io.file_batches import FileBatches
from ..io.gaps import check_missing_value
from ..io.gathering import describe_scratch
from ..io.shards import own_cells
from ..support import checks
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo, coalesce
from ..tensors.disk.budget import Budget, parse_size
from ..tensors.disk.tensor import DiskTensor
from .messages import show_note


def budget_of(arguments: argparse.Namespace, group: ProcessGroup = ONE_PROCESS) -> Budget:
    size = getattr(arguments, "memory", None)
    return Budget.of(None if size is None else parse_size("--memory", size), group.neighbours)


def announce_scratch(budget: Budget, folder: str) -> None:
    show_note(f"{describe_scratch(budget, folder)}; TMPDIR chooses another place")


def read_into_memory(tensor: DiskTensor, purpose: str) -> Coo:
    """Returns all the entries, sorted. A warning or an error about memory names `purpose`."""
    return coalesce(tensor.coo(purpose)).with_long_indices()


def read_if_large(
    arguments: argparse.Namespace,
    duplicates: str,
    dtype: torch.dtype | None,
    group: ProcessGroup,
    *,
    skips_nan: bool,
) -> Contents | None:
    """Reads the files in batches. Returns None if they should be read whole instead."""
    files, budget = arguments.files, budget_of(arguments, group)
    is_alone = group.size == 1
    if any(map(is_tensor_folder, files)) or (
        is_alone and arguments.algorithm not in ("auto", "packed")
    ):
        return None
    source = FileBatches(
        files, budget.batch_entries, arguments.index_base,
        arguments.shape and checks.check_shape(arguments.shape), dtype, arguments.variable,
        check_missing_value(arguments.missing_value), skips_nan, arguments.complete, group,
    )  # fmt: skip
    # The size of a pipe cannot be estimated, so under --memory it is always read in batches.
    is_unknown = arguments.memory is not None and not all(map(os.path.isfile, files))
    if is_alone and not is_unknown and source.expected <= budget.entries_in_memory(source.order):
        return None

    announce = functools.partial(announce_scratch, budget)
    rank = max(arguments.rank)
    found = own_cells(source, budget, rank, duplicates, announce, group, source.name_the_repeat)
    contents = source.contents(found.item, found.merged)
    contents.given_dtype = found.dtype
    return contents
