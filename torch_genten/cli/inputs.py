"""Reads the files that a command names, and says what was found."""

import argparse
import functools
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..io.atomic import check_writable
from ..io.contents import Contents
from ..io.loading import cast, read
from ..io.tables import Request, column_names, read_table
from ..io.text.tns import TABLE_ADVICE
from ..io.transforms import Centering, offset_of, transform
from ..results import CPModel, Fitted, TuckerModel
from ..results.labels import Labels, list_names, numbered_labels, printable, transform_of
from ..support.alerts import warn
from ..support.process_group import ONE_PROCESS, ProcessGroup
from ..tensors.coo import Coo, cells_of
from ..tensors.disk.tensor import DiskTensor
from .large_inputs import announce_scratch, budget_of, read_if_large
from .named_modes import mode_named
from .tied_rows import share_rows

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


def _identity(path: str) -> object:
    """Is equal for two names of one file, also where the system ignores case."""
    if os.path.exists(path) and (status := os.stat(path)).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def check_outputs(paths: Iterable[str], inputs: Iterable[str]) -> None:
    taken = {_identity(path): "is the input" for path in inputs}
    for path in paths:
        if reason := taken.get(_identity(path)):
            raise ValueError(f"{path} {reason}, and would be overwritten; choose another name")
        taken[_identity(path)] = "is named for two results"
        check_writable(path)


def read_input(
    arguments: argparse.Namespace,
    duplicates: str = "sum",
    group: ProcessGroup = ONE_PROCESS,
    *,
    will_be_prepared: bool = False,
    may_use_disk: bool = False,
) -> Contents:
    """Reads the input. What `prepare` will sort and add up anyway is left as it was written."""
    duplicates = arguments.duplicates or duplicates
    dtype = arguments.dtype and getattr(torch, arguments.dtype)
    transformed = arguments.log1p or arguments.scale is not None or _center(arguments) is not None
    if arguments.modes is None:
        as_written = will_be_prepared and duplicates == "sum" and not transformed
        contents = _read_tensor(arguments, duplicates, dtype, group, as_written, may_use_disk)
    else:
        contents = read_named_table(arguments, duplicates, group)
    share_rows(contents, arguments)
    if transformed:
        _transform(contents, arguments, group)
    if isinstance(contents.item, Coo):
        contents.item = contents.item._replace(values=cast(contents.item.values, dtype))
    elif isinstance(contents.item, DiskTensor) and dtype not in (None, contents.item.dtype):
        contents.item = contents.item.map_values(functools.partial(cast, dtype=dtype))
    return contents


def reading_of(arguments: argparse.Namespace, contents: Contents) -> dict[str, Any]:
    """Lists the flags by which `update` is to read more of the same, for a model to store."""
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
    """Counts the values that are NaN. A dense tensor keeps them, as its mark of the unknown."""
    item = contents.item
    if isinstance(item, Fitted | DiskTensor):
        return
    unknown = (item.values if isinstance(item, Coo) else item).isnan()
    if count := int(unknown.sum()):
        warn(f"{path}: {count:,} of the {unknown.numel():,} values are NaN, and so unobserved")
        if isinstance(item, Coo):
            contents.item = item.select((~unknown).nonzero().squeeze(1))


def _center(arguments: argparse.Namespace) -> str | None:
    return getattr(arguments, "center", None)


def _transform(contents: Contents, arguments: argparse.Namespace, group: ProcessGroup) -> None:
    item = contents.item
    if isinstance(item, Fitted):
        raise ValueError("--log1p and --scale are for a tensor or a table, and this is a model")
    labels = contents.labels or numbered_labels(item.shape, contents.index_base or 0)
    scale, center = (
        None
        if given is None
        else list(labels)[mode_named(flag, given, arguments, labels, len(labels))]
        for flag, given in [("--scale", arguments.scale), ("--center", _center(arguments))]
    )
    centering = None
    if center is not None:
        if isinstance(item, Tensor):
            if arguments.missing_value is not None and not arguments.complete:
                item = item.masked_fill(item.isnan(), 0)
            centering = Centering(center)
        else:
            is_full = sum(group.gather(item.nnz)) == math.prod(item.shape)
            centering = Centering(center, counts_zeros=not arguments.complete and not is_full)
    entries: Coo | DiskTensor = cells_of(item) if isinstance(item, Tensor) else item
    contents.item, contents.labels = transform(
        entries, labels, arguments.log1p, scale, group=group, centering=centering
    )
    contents.given_dtype = None
    if centering and centering.counts_zeros:
        contents.offset = offset_of(contents.labels)
    if isinstance(item, Tensor) and isinstance(contents.item, Coo):
        contents.item = contents.item.values.view(item.shape)


def facts_of(contents: Contents) -> dict[str, Any]:
    item, transform = contents.item, transform_of(contents.labels)
    facts: dict[str, Any] = {"format": contents.format}
    if isinstance(item, Fitted):
        facts |= {"kind": "model", "shape": item._shape, "nnz": None, "rank": len(item[0])}
    elif isinstance(item, Tensor):
        facts |= {"kind": "dense", "shape": tuple(item.shape), "nnz": item.numel()}
    else:
        facts |= {"kind": "sparse", "shape": item.shape, "nnz": item.nnz, "merged": contents.merged}
        facts |= {"on_disk": True} if isinstance(item, DiskTensor) else {}
    return facts | {
        "index_base": contents.index_base,
        "notes": [*contents.notes, *_describe_transform(transform)],
        "transform": transform
        and {name: transform[name] for name in ("log1p", "center", "scale") if name in transform},
        "modes": contents.labels and list(contents.labels),
    }


def _describe_transform(transform: dict[str, Any] | None) -> Iterator[str]:
    if transform and transform["log1p"]:
        yield "each value x became log(1 + x)"
    if transform and "center" in transform:
        yield f"each slice of {transform['center']!r} lost its mean"
    if transform and transform["scale"] is not None:
        yield f"each slice of {transform['scale']!r} was divided by its norm"


def describe(facts: dict[str, Any], arguments: argparse.Namespace) -> str:
    files, names = arguments.files, facts["modes"] or [""] * len(facts["shape"])
    sides = (
        f"{length:,} {name}".strip() for length, name in zip(facts["shape"], names, strict=True)
    )
    parts = [" x ".join(sides)]
    if facts["kind"] == "model":
        parts.append(f"a model of rank {facts['rank']}")
    else:
        parts.append("dense" if facts["kind"] == "dense" else f"{facts['nnz']:,} nonzeros")
    if facts.get("on_disk"):
        parts[-1] += " on disk"
    if facts["index_base"] is not None:
        parts.append(f"indices start at {facts['index_base']}")
    if facts.get("merged"):
        parts.append(
            f"{facts['merged']:,} repeated coordinates merged by {arguments.duplicates or 'sum'}"
        )
    more = f" and {len(files) - 1} more" * (len(files) > 1)
    lines = [f"{files[0]}{more}: {', '.join(parts)}", *facts["notes"]]
    return "\n".join(map(printable, lines))
