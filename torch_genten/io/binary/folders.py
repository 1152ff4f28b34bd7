"""A tensor on disk as a folder of safetensors files. docs/reference/files.md gives the format."""

import contextlib
import functools
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from typing import Any

import torch

from ...kernels.plain.keys import KEY_PADDING, key_bytes
from ...support import checks
from ...tensors.disk.budget import Budget
from ...tensors.disk.parts import VALUE_DTYPES, Arrays, Box, Part
from ...tensors.disk.runs import LENGTH_LIMIT
from ...tensors.disk.scratch import blaming, scratch_folder
from ...tensors.disk.tensor import DiskTensor
from ...tensors.layouts.tiled import Tiles
from ...tensors.layouts.tiling import Tiling
from ...tensors.sparse import held_shape
from ..contents import Contents
from .own_format import open_binary, pack_json, pack_labels, read_labels, unpack_json, write_tensors

FORMAT = "folder"
_VERSION = 3
_INDEX = "tensor.safetensors"
_OUR_NAMES = re.compile(r"(tensor|part-\d+)\.safetensors")


def _part_name(number: int) -> str:
    return f"part-{number:06}.safetensors"


def is_tensor_folder(path: str) -> bool:
    return os.path.isfile(os.path.join(path, _INDEX))


def _check_replaceable(target: str, path: str) -> None:
    """Raises unless the target is absent, is empty, or holds a tensor and nothing else."""
    if not os.path.lexists(target):
        return
    if not os.path.isdir(target):
        raise FileExistsError(f"{path} exists and is no folder; choose another name")
    names = os.listdir(target)
    if names and not (all(map(_OUR_NAMES.fullmatch, names)) and _has_an_index(target)):
        raise FileExistsError(
            f"{path} holds other files than a tensor's; choose an empty or a new folder"
        )


def _has_an_index(folder: str) -> bool:
    with (
        contextlib.suppress(OSError, ValueError),
        open_binary(os.path.join(folder, _INDEX)) as (_, kind, _),
    ):
        return kind == "folder"
    return False


class FolderWriter:
    """Writes a tensor's files into a temporary folder, which `writing_folder` then renames.

    Attributes:
        parent: the folder that contains the temporary one. Scratch files go there too.
    """

    def __init__(self, temporary: str) -> None:
        self.parent = os.path.dirname(temporary)
        self._folder = temporary
        self._count = 0
        # This ties the parts to their index, since a folder may be replaced while it is open.
        self._mark = secrets.token_hex(8)

    def store(self, box: Box, arrays: Arrays) -> Part:
        path, tiles = os.path.join(self._folder, _part_name(self._count)), box.tiles
        facts = {
            "mark": self._mark,
            "number": self._count,
            "origin": box.origin,
            "axes": tiles.axes,
        }
        facts |= tiles.tiling._asdict()
        tensors = arrays._asdict() | {"tile_starts": tiles.starts, "facts": pack_json(facts)}
        write_tensors(path, tensors, "part", tiles.shape, _VERSION)
        self._count += 1
        return _open_part(path, self._mark, self._count - 1)

    def finish(self, contents: Contents) -> None:
        """Writes the index, for a tensor whose parts have all been stored."""
        tensor = contents.item
        assert isinstance(tensor, DiskTensor)
        facts = {
            "mark": self._mark,
            "parts": self._count,
            "dtype": str(contents.given_dtype).removeprefix("torch."),
            "merged": contents.merged,
            "memory": tensor.budget.size,
            "index_base": contents.index_base,
        }
        tensors = {
            f"rows.{mode}": rows for mode, rows in enumerate(tensor.rows) if rows is not None
        }
        tensors |= {"facts": pack_json(facts)} | pack_labels(contents.labels)
        write_tensors(os.path.join(self._folder, _INDEX), tensors, "folder", tensor.shape, _VERSION)


@contextlib.contextmanager
def writing_folder(path: str) -> Iterator[FolderWriter]:
    """Yields a writer, whose folder then takes the place of `path`, whole or not at all."""
    target = os.path.realpath(path)
    _check_replaceable(target, path)
    name = os.path.join(os.path.dirname(target), f".genten-{secrets.token_hex(6)}")
    temporary, former = f"{name}.partial", f"{name}.former"
    with blaming(path):
        os.mkdir(temporary)
    try:
        yield FolderWriter(temporary)
        _check_replaceable(target, path)
        with blaming(path):
            if os.path.exists(target):
                os.rename(target, former)
            os.rename(temporary, target)
    except OSError as error:
        if str(error.filename).startswith(temporary):
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        if os.path.exists(former) and not os.path.exists(target):
            os.rename(former, target)
        for leftover in (temporary, former):
            shutil.rmtree(leftover, ignore_errors=True)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _integers(numbers: Any, order: int) -> tuple[int, ...]:
    found = tuple(checks.check_integer("a number of its box", number, 0) for number in numbers)
    _require(len(found) == order, "its box has the wrong number of modes")
    return found


def _own_facts(file: Any, kind: str, mark: str, number: int) -> dict[str, Any]:
    facts = unpack_json(file.get_tensor("facts"))
    is_ours = (kind, facts["mark"], facts["number"]) == ("part", mark, number)
    _require(is_ours, "it is not of this tensor, whose folder may have been replaced")
    return facts


def _open_part(path: str, mark: str, number: int) -> Part:
    """Reads and checks all but the keys and the values. The kernels rely on these checks."""
    with open_binary(path) as (file, kind, shape):
        facts = _own_facts(file, kind, mark, number)
        origin, axes, shifts = (
            _integers(facts[n], len(shape)) for n in ("origin", "axes", "shifts")
        )
        _require(sorted(axes) == list(range(len(shape))), "its axes are not the modes")
        _require(min(shape) > 0 and max(shifts) <= 31, "its tiles have no valid size")
        tiling = Tiling(
            shifts, checks.check_integer("panel_bytes", facts["panel_bytes"], 64) // 64 * 64
        )
        starts = file.get_tensor("tile_starts").clone()
        form = torch.int64, (math.prod(tiling.grid(shape)) + 1,)
        _require((starts.dtype, starts.shape) == form, "it does not have a start for each tile")
        ascend = starts[0] == 0 and (starts[1:] >= starts[:-1]).all() and starts[-1] > 0
        _require(ascend, "its tiles do not follow each other")
        box = Box(origin, Tiles(shape, tiling, axes, starts))
        _arrays(file, box)
    return Part(box, functools.partial(_read_part, path, mark, number, box), path)


def _read_part(path: str, mark: str, number: int, box: Box) -> Arrays:
    with open_binary(path) as (file, kind, _):
        _own_facts(file, kind, mark, number)
        return _arrays(file, box)


def _arrays(file: Any, box: Box) -> Arrays:
    keys, values = file.get_tensor("keys"), file.get_tensor("values")
    size = box.nnz * key_bytes(box.tiles.tiling.shifts) + KEY_PADDING
    _require((keys.dtype, keys.shape) == (torch.uint8, (size,)), "it lacks a key for each entry")
    _require(
        values.dtype in VALUE_DTYPES and values.shape == (box.nnz,), "it lacks a value for each"
    )
    return Arrays(keys, values)


def _read_rows(file: Any, mode: int, length: int) -> torch.Tensor | None:
    if f"rows.{mode}" not in file.keys():  # noqa: SIM118
        return None
    rows = file.get_tensor(f"rows.{mode}").clone()
    _require(rows.dtype == torch.int64 and rows.dim() == 1, "its rows are not a list of indices")
    bounded = torch.cat([rows.new_tensor([-1]), rows, rows.new_tensor([length])])
    _require(
        (bounded[1:] > bounded[:-1]).all(), f"the rows of mode {mode} are out of order or range"
    )
    return rows


def read_folder(path: str, memory: int | None = None) -> Contents:
    """Opens a tensor on disk, and reads none of its entries. `memory` overrides the stored one."""
    folder = os.path.realpath(path)
    with open_binary(os.path.join(path, _INDEX)) as (file, kind, shape):
        _require(kind == "folder" and max(shape) < LENGTH_LIMIT, "it is not the index of a folder")
        facts = unpack_json(file.get_tensor("facts"))
        dtype: Any = vars(torch).get(facts["dtype"])
        checks.check_real("it", dtype)
        count, merged, size = (
            checks.check_integer(n, facts[n], 0) for n in ("parts", "merged", "memory")
        )
        mark, index_base = (
            facts["mark"],
            None if facts["index_base"] is None else int(facts["index_base"] == 1),
        )
        rows = tuple(_read_rows(file, mode, length) for mode, length in enumerate(shape))
        labels = read_labels(file, shape)
    parts = tuple(_open_part(os.path.join(folder, _part_name(n)), mark, n) for n in range(count))
    held = held_shape(shape, rows)
    for box, _, place in parts:
        ends = [first + length for first, length in zip(box.origin, box.tiles.shape, strict=True)]
        if len(ends) != len(held) or any(map(int.__gt__, ends, held)):
            raise ValueError(f"{place} is damaged: its box lies outside the tensor")
    tensor = DiskTensor(
        shape, checks.working_dtype(dtype), rows, parts, Budget.of(memory or size), scratch_folder()
    )
    return Contents(tensor, FORMAT, labels, index_base, merged, given_dtype=dtype)
