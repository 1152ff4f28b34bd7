"""Our own format: safetensors, for tensors and models. docs/reference/files.md describes it."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ...kernels.allocation import copy_of
from ...objective.objective import NEWER_KEYS
from ...results import CPModel, Fitted
from ...results.labels import (
    Labels,
    absent_labels,
    check_labels,
    transform_of,
    with_calendars,
    with_transform,
)
from ...results.tucker import TuckerModel, check_tucker
from ...support import checks
from ...support.process_group import ProcessGroup
from ...tensors.coo import Coo
from ..atomic import replacing
from ..contents import Contents
from ..coordinates import Header, RawEntries

FORMAT, VERSION = "torch-genten", 3
# The kinds of file that make up a tensor on disk; see folders.py.
_IN_A_FOLDER = ("folder", "part")
_KINDS = ("sparse", "dense", "model", "tucker", *_IN_A_FOLDER)


def pack_json(item: Any) -> Tensor:
    """Stores JSON in a tensor, since labels can outgrow the 100 MB of a safetensors header."""
    return torch.frombuffer(bytearray(json.dumps(item).encode()), dtype=torch.uint8)


def unpack_json(tensor: Tensor) -> Any:
    return json.loads(tensor.numpy().tobytes())


def pack_model(model: Fitted, prefix: str = "") -> dict[str, Tensor]:
    """Returns the tensors that a file holds for a CP or Tucker model, apart from its labels."""
    run: dict[str, Any] = {"history": model.history, "converged": model.converged}
    if isinstance(model, CPModel):
        run["method"] = model._method_as_json()
        run |= {} if model.held_out is None else {"held_out": model.held_out}
        run |= {"index_base": 1} if model._index_base else {}
    tensors = model._tensors() | {"run": pack_json(run)}
    return {prefix + name: tensor for name, tensor in tensors.items()}


def unpack_model(file: Any, kind: str, shape: tuple[int, ...], prefix: str = "") -> Fitted:
    """Reads back, and checks, what `pack_model` gave."""
    first = file.get_tensor(prefix + ("core" if kind == "tucker" else "weights")).clone()
    factors = [file.get_tensor(f"{prefix}factors.{mode}").clone() for mode in range(len(shape))]
    run = unpack_json(file.get_tensor(f"{prefix}run"))
    history = [
        (int(number), float(loss), None if fit is None else float(fit), float(seconds))
        for number, loss, fit, seconds in run["history"]
    ]
    shared = first, factors, history, bool(run["converged"]), None
    checks.check_lengths(factors, shape)
    if kind == "tucker":
        check_tucker(first, factors)
        return TuckerModel(*shared)
    checks.check_factors(factors, first, len(shape), "the model")
    held_out = float(run["held_out"]) if "held_out" in run else None
    return CPModel(*shared, dict(run["method"]), held_out, int(run.get("index_base") == 1))


def write_binary(
    path: str,
    item: Coo | Tensor | Fitted,
    labels: Labels | None,
    more: Mapping[str, Tensor] | None = None,
) -> None:
    if isinstance(item, Coo):
        kind, shape = "sparse", item.shape
        tensors = {"indices": item.indices, "values": item.values}
    elif isinstance(item, Tensor):
        kind, shape, tensors = "dense", tuple(item.shape), {"values": item}
    else:
        kind = "tucker" if isinstance(item, TuckerModel) else "model"
        shape, tensors = item._shape, pack_model(item)
    # The lowest possible version is written, so that earlier releases can read the file. A reader
    # of version 1 would drop a transform, and knows no Tucker model.
    version = 2 if transform_of(labels) or kind == "tucker" else 1
    if (
        absent_labels(labels)
        or "center" in (transform_of(labels) or ())
        or (isinstance(item, CPModel) and item._method_as_json().keys() & NEWER_KEYS)
    ):
        version = 3
    write_tensors(path, tensors | dict(more or {}) | pack_labels(labels), kind, shape, version)


def pack_labels(labels: Labels | None) -> dict[str, Tensor]:
    items = {"labels": labels, "transform": transform_of(labels), "absent": absent_labels(labels)}
    return {name: pack_json(item) for name, item in items.items() if item}


def write_tensors(
    path: str, tensors: dict[str, Tensor], kind: str, shape: tuple[int, ...], version: int
) -> None:
    # safetensors refuses tensors that share memory, as a symmetric model's factors may.
    seen: set[int] = set()
    for name, given in tensors.items():
        tensor = given.detach().cpu().contiguous()
        address = tensor.untyped_storage().data_ptr()
        tensors[name] = tensor.clone() if address in seen else tensor
        seen.add(address)
    metadata = {
        "format": FORMAT,
        "format_version": str(version),
        "kind": kind,
        "shape": json.dumps(shape),
    }
    with replacing(path) as temporary:
        try:
            save_file(tensors, temporary, metadata)
        except SafetensorError as error:
            raise OSError(str(error)) from None


@contextlib.contextmanager
def open_binary(path: str) -> Iterator[tuple[Any, str, tuple[int, ...]]]:
    """Yields the file, its kind and its shape. Any error in the body is blamed on the file."""
    refusal = None
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                refusal = "is a safetensors file, but not one that torch-genten wrote"
            elif (version := int(metadata["format_version"])) > VERSION:
                refusal = (
                    f"has format version {version}, which is newer than the {VERSION} that this "
                    "torch-genten reads; upgrade torch-genten"
                )
            else:
                checks.check_choice("its kind", metadata["kind"], _KINDS)
                yield file, metadata["kind"], checks.check_shape(json.loads(metadata["shape"]))
    except (
        SafetensorError,
        ValueError,
        TypeError,
        LookupError,
        RuntimeError,
        OverflowError,
    ) as error:
        refusal = f"is cut off or damaged ({error})"
    if refusal:
        raise ValueError(f"{path} {refusal}")


def read_binary(path: str, group: ProcessGroup) -> RawEntries | Contents:
    with open_binary(path) as (file, kind, shape):
        labels = read_labels(file, shape)
        if kind == "sparse":
            return RawEntries(_header(path, shape), *_read_part(file, shape, group.part_of), labels)
        if kind == "dense":
            values = file.get_tensor("values").clone()
            checks.check_real("values", values.dtype)
            if values.shape != shape:
                raise ValueError(f"its values have shape {tuple(values.shape)}, not {shape}")
            return Contents(values, "safetensors", labels)
        if kind not in _IN_A_FOLDER:
            model = unpack_model(file, kind, shape)
            model.labels = labels
            return Contents(model, "safetensors", labels)
    raise ValueError(f"{path} is one file of a tensor on disk; name the folder that it is in")


def _header(path: str, shape: tuple[int, ...]) -> Header:
    return Header(path, "safetensors", len(shape), shape, index_base=0, is_text=False)


def count_entries(path: str) -> tuple[int, int]:
    """Returns the entries and the order of a sparse tensor, and zeros for anything else."""
    with open_binary(path) as (file, kind, shape):
        if kind != "sparse":
            return 0, 0
        return math.prod(file.get_slice("values").get_shape()), len(shape)


def read_batches(path: str, size: int, group: ProcessGroup) -> Iterator[RawEntries]:
    """Maps a sparse tensor's file anew for each batch, so that no page of it stays in memory."""
    with open_binary(path) as (file, _, shape):
        labels = read_labels(file, shape)
    count = count_entries(path)[0]
    own = range(count)[group.part_of(count)]
    for first in own[::size] or [own.stop]:
        batch = slice(first, min(first + size, own.stop))
        with open_binary(path) as (file, _, shape):
            entries = _read_part(file, shape, lambda _: batch)  # noqa: B023
        yield RawEntries(_header(path, shape), *entries, labels)


def read_labels(file: Any, shape: tuple[int, ...]) -> Labels | None:
    names = {"labels", "transform", "absent"}.intersection(file.keys())
    stored = {name: unpack_json(file.get_tensor(name)) for name in names}
    labels, transform = check_labels(stored.get("labels"), shape), stored.get("transform")
    labels = labels and with_calendars(labels, dict(stored.get("absent", {})))
    if labels is None or transform is None:
        return labels
    scale, divisors = transform["scale"], list(map(float, transform["divisors"] or []))
    if len(divisors) != (0 if scale is None else len(labels[scale])):
        raise ValueError("its transform does not have a divisor for each slice")
    record: dict[str, Any] = {
        "log1p": bool(transform["log1p"]),
        "scale": scale,
        "divisors": divisors or None,
    }
    if "center" in transform:
        record |= {"center": transform["center"], "means": list(map(float, transform["means"]))}
        if len(record["means"]) != len(labels[record["center"]]):
            raise ValueError("its transform does not have a mean for each slice")
    return with_transform(labels, record)


def _read_part(
    file: Any, shape: tuple[int, ...], part_of: Callable[[int], slice]
) -> tuple[Tensor, Tensor]:
    """Reads a range of the indices and values. The file is mapped, so the rest is not touched."""
    indices, values = file.get_tensor("indices"), file.get_tensor("values")
    checks.check_indices(indices)
    checks.check_per_nonzero("values", values, indices)
    checks.check_real("values", values.dtype)
    if len(indices) != len(shape) or max(shape) >= 2**63:
        raise ValueError(f"indices of {len(indices)} modes do not fit the shape {shape}")
    part = part_of(len(values))
    return copy_of(indices[:, part], torch.int64), copy_of(values[part])
