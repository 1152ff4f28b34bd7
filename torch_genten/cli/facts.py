"""Describes what a command has read: as a dict for `--json`, and as text."""

import argparse
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..io.contents import Contents
from ..results import Fitted
from ..results.labels import printable, transform_of
from ..tensors.disk.tensor import DiskTensor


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
