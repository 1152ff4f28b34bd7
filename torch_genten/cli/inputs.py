"""Reads the files that a command names, and says what was found."""

import argparse
import os
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..io.atomic import check_writable
from ..io.contents import Contents
from ..io.loading import cast, read
from ..io.tables import read_table
from ..results import CPModel
from ..results.labels import printable
from ..support.team import ALONE, Team
from ..tensors.coo import Coo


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
    team: Team = ALONE,
    *,
    will_be_prepared: bool = False,
) -> Contents:
    """Reads the input. What `prepare` will sort and add up anyway is left as it was written."""
    duplicates, files = arguments.duplicates or duplicates, arguments.files
    dtype = arguments.dtype and getattr(torch, arguments.dtype)
    if arguments.modes is None:
        if arguments.value is not None:
            raise ValueError("--value names a table's column, so it needs --modes")
        as_written = will_be_prepared and duplicates == "sum" and team.size == 1
        return read(
            files, index_base=arguments.index_base, shape=arguments.shape, dtype=dtype,
            duplicates=duplicates, variable=arguments.variable, team=team, as_written=as_written,
        )  # fmt: skip
    if len(files) > 1 or team.size > 1:
        raise ValueError(
            "a table is one file, read by one process; convert it to .safetensors first"
        )
    if arguments.index_base is not None or arguments.shape:
        raise ValueError("--index-base and --shape are for tensor files, and --modes for tables")
    contents = read_table(files[0], arguments.modes, arguments.value, duplicates)
    assert isinstance(contents.item, Coo)
    contents.item = contents.item._replace(values=cast(contents.item.values, dtype))
    return contents


def facts_of(contents: Contents) -> dict[str, Any]:
    item = contents.item
    facts: dict[str, Any] = {"format": contents.format}
    if isinstance(item, CPModel):
        facts |= {"kind": "model", "shape": item._shape, "nnz": None, "rank": len(item.weights)}
    elif isinstance(item, Tensor):
        facts |= {"kind": "dense", "shape": tuple(item.shape), "nnz": item.numel()}
    else:
        facts |= {"kind": "sparse", "shape": item.shape, "nnz": item.nnz, "merged": contents.merged}
    return facts | {
        "index_base": contents.index_base,
        "notes": contents.notes,
        "modes": contents.labels and list(contents.labels),
    }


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
    if facts["index_base"] is not None:
        parts.append(f"indices start at {facts['index_base']}")
    if facts.get("merged"):
        parts.append(
            f"{facts['merged']:,} repeated coordinates merged by {arguments.duplicates or 'sum'}"
        )
    more = f" and {len(files) - 1} more" * (len(files) > 1)
    lines = [f"{files[0]}{more}: {', '.join(parts)}", *facts["notes"]]
    return "\n".join(map(printable, lines))
