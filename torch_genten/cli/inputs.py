"""Reads the tensor, table or model in the files that a command names."""

import argparse
import functools
import os
from typing import Any

import torch

from ..io.contents import Contents
from ..io.loading import cast, read
from ..io.tables import Request, column_names, read_table
from ..io.text.tns import TABLE_ADVICE
from ..results import CPModel, Fitted, TuckerModel
from ..results.labels import Labels, list_names
from ..support.alerts import warn
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from .large_inputs import announce_scratch, budget_of, read_if_large
from .tied_rows import share_rows
from .transforms import apply_transform, asks_for_transform

_TABLE_FLAGS = (
    "value",
    "wide",
    "stack",
    "header",
    "sheet",
    "date_order",
    "time_zone",
    "decimal",
    "calendar",
)
READING_FLAGS = (
    "modes",
    *_TABLE_FLAGS,
    "duplicates",
    "skip_missing",
    "missing_value",
    "index_base",
)


def read_input(
    arguments: argparse.Namespace,
    duplicates: str = "sum",
    group: ProcessGroup = ONE_PROCESS,
    *,
    will_be_prepared: bool = False,
    may_use_disk: bool = False,
) -> Contents:
    """Reads the files in `arguments`, and applies `--tied`, the transforms and `--dtype`.

    `duplicates` is the rule for repeats if the flag gives none. With `will_be_prepared`, the
    entries may be left unsorted and unmerged, since `prepare` does that anyway. With
    `may_use_disk`, a tensor file that is too large for memory goes to disk.
    """
    duplicates = arguments.duplicates or duplicates
    dtype = arguments.dtype and getattr(torch, arguments.dtype)
    transformed = asks_for_transform(arguments)
    if arguments.modes is None:
        as_written = will_be_prepared and duplicates == "sum" and not transformed
        contents = _read_tensor(arguments, duplicates, dtype, group, as_written, may_use_disk)
    else:
        contents = read_named_table(arguments, duplicates, group)
    share_rows(contents, arguments)
    if transformed:
        apply_transform(contents, arguments, group)
    if isinstance(contents.item, Coo):
        contents.item = contents.item._replace(values=cast(contents.item.values, dtype))
    elif isinstance(contents.item, DiskTensor) and dtype not in (None, contents.item.dtype):
        contents.item = contents.item.map_values(functools.partial(cast, dtype=dtype))
    return contents


def reading_of(arguments: argparse.Namespace, contents: Contents) -> dict[str, Any]:
    """Returns the reading flags for the model to store, so that `update` reads new files alike."""
    flags = {name: getattr(arguments, name) for name in READING_FLAGS}
    # A .tns file does not say its first index, and the next one might be taken for another.
    flags["index_base"] = contents.index_base if contents.format == "tns" else None
    return contents.inferred | {name: value for name, value in flags.items() if value is not None}


def _read_tensor(
    arguments: argparse.Namespace,
    duplicates: str,
    dtype: torch.dtype | None,
    group: ProcessGroup,
    as_written: bool,
    may_use_disk: bool,
) -> Contents:
    files = arguments.files
    for name in _TABLE_FLAGS:
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} is for a table, so it needs --modes")
    try:
        if may_use_disk:
            large = read_if_large(
                arguments, duplicates, dtype, group, skips_nan=_skips_missing(arguments)
            )
            if large is not None:
                return large
        contents = read(
            files, index_base=arguments.index_base, shape=arguments.shape, dtype=dtype,
            duplicates=duplicates, variable=arguments.variable, group=group, as_written=as_written,
            missing_value=arguments.missing_value,
            for_completion=getattr(arguments, "complete", False),
        )  # fmt: skip
    except ValueError as error:
        is_table = TABLE_ADVICE in str(error) and len(files) == 1 and os.path.isfile(files[0])
        if is_table and (names := column_names(files[0])):
            raise ValueError(f"{error}. It begins with {list_names(names)}") from None
        raise
    if isinstance(contents.item, TuckerModel):
        raise ValueError(f"{files[0]} holds a Tucker model, which only torch_genten.load opens")
    if isinstance(contents.item, DiskTensor):
        if contents.merged and duplicates != "sum":
            raise ValueError(
                f"{files[0]} had {contents.merged:,} repeated coordinates, which were added up "
                "when it was prepared; if that is meant, add --duplicates sum"
            )
        return contents
    _number_rows(contents, arguments.index_base)
    if _skips_missing(arguments):
        _leave_out_nan(contents, files[0])
    return contents


def _number_rows(contents: Contents, index_base: int | None) -> None:
    """Settles the number by which a dense tensor's or a model's first row is shown."""
    item = contents.item
    if index_base is not None and not isinstance(item, Coo):
        contents.index_base = index_base
    if isinstance(item, CPModel):
        if contents.index_base is None:
            contents.index_base = item._index_base or None
        item._index_base = contents.index_base or 0


def _skips_missing(arguments: argparse.Namespace) -> bool:
    return arguments.skip_missing or getattr(arguments, "complete", False)


def read_named_table(
    arguments: argparse.Namespace,
    duplicates: str,
    group: ProcessGroup = ONE_PROCESS,
    labels: Labels | None = None,
) -> Contents:
    if len(arguments.files) > 1 and arguments.stack is None:
        raise ValueError("a table is one file; to give each file a row of a mode, add --stack NAME")
    if arguments.index_base is not None or arguments.shape or arguments.variable:
        raise ValueError(
            "--index-base, --shape and --variable are for tensor files, and --modes for tables"
        )
    options = {name: getattr(arguments, name) for name in _TABLE_FLAGS}
    if arguments.wide is not None and arguments.value is not None:
        options["value"] = [name.strip() for name in arguments.value.split(",")]
    request = Request(
        modes=arguments.modes,
        duplicates=duplicates,
        skip_missing=_skips_missing(arguments),
        missing_value=arguments.missing_value,
        earlier_orders=getattr(arguments, "date_orders", {}),
        **options,
    )
    table = arguments.files[0] if arguments.stack is None else arguments.files
    budget = budget_of(arguments, group)
    announce = functools.partial(announce_scratch, budget)
    return read_table(table, request, budget, announce, labels, group)


def _leave_out_nan(contents: Contents, path: str) -> None:
    """Drops a sparse tensor's NaNs, with a warning. A dense one keeps them as unknown cells."""
    item = contents.item
    if isinstance(item, Fitted | DiskTensor):
        return
    unknown = (item.values if isinstance(item, Coo) else item).isnan()
    if count := int(unknown.sum()):
        warn(f"{path}: {count:,} of the {unknown.numel():,} values are NaN, and so unobserved")
        if isinstance(item, Coo):
            contents.item = item.select((~unknown).nonzero().squeeze(1))
