"""MATLAB's `.mat` files: arrays, sparse matrices, and the Tensor Toolbox's objects.

SciPy reads versions 5 to 7, and h5py version 7.3. Either gives a variable as an array, a sparse
matrix, a list for a cell array, or a dict of fields for a struct or an object.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support.extras import require
from .arrays import Found, Item, ModelArrays, SparseArrays, choose_variable, from_scipy

_PURPOSE = "reading .mat files"
# How deep a tensor's arrays lie within its variable: a `ktensor` has a cell array in a field.
_DEPTH = 2
_HEADER_BYTES, _HDF5_VERSION = 128, (b"\0\x02IM", b"\x02\0MI")


def read_mat(path: str, variable: str | None) -> Found:
    with open(path, "rb") as file:
        is_hdf5 = file.read(_HEADER_BYTES).endswith(_HDF5_VERSION)
    variables = _read_hdf5(path, variable) if is_hdf5 else _read_classic(path, variable)
    if variable is None and {"subs", "vals"} <= set(variables):
        return Found(_sptensor(variables))
    tensors = [name for name, item in variables.items() if _is_tensor(item)]
    variable = choose_variable(variables, variable, tensors)
    return Found(_as_item(variable, variables[variable]), variable)


def _is_tensor(item: Any) -> bool:
    if isinstance(item, dict):
        return "subs" in item or "lambda" in item or "data" in item
    return getattr(item, "ndim", 0) > 2


def _as_item(name: str, item: Any) -> Item:
    if isinstance(item, np.ndarray):
        return item
    if hasattr(item, "tocoo"):
        return from_scipy(item, index_base=1)
    fields = item if isinstance(item, dict) else {}
    if {"subs", "vals"} <= set(fields):
        return _sptensor(fields)
    if {"lambda", "u"} <= set(fields):
        return ModelArrays(fields["lambda"].ravel(), fields["u"])
    if "data" in fields:
        data = fields["data"]
        # MATLAB drops the last modes of an array if their length is 1.
        return data.reshape(fields["size"].astype(int).ravel()) if "size" in fields else data
    raise ValueError(
        f"{name!r} is not a numeric array, a sparse matrix, or a tensor, sptensor or ktensor"
    )


def _sptensor(fields: Mapping[str, Any]) -> SparseArrays:
    subs = fields["subs"]
    shape = next((fields[name] for name in ("size", "siz", "sz", "dims") if name in fields), None)
    shape = subs.max(0) if shape is None else shape.ravel()
    rows = subs.T if subs.size else np.empty((len(shape), 0))
    return SparseArrays(list(rows), fields["vals"].ravel(), shape, index_base=1)


def _read_classic(path: str, wanted: str | None) -> dict[str, Any]:
    scipy_io = require("scipy.io", _PURPOSE)
    loaded = scipy_io.loadmat(path, appendmat=False, variable_names=wanted and [wanted])
    variables = {name: item for name, item in loaded.items() if not name.startswith("__")}
    if wanted and wanted not in variables:  # the error lists those that there are
        return {name: None for name, *_ in scipy_io.whosmat(path, appendmat=False)}
    return {name: _from_classic(item, _DEPTH) for name, item in variables.items()}


def _from_classic(item: Any, depth: int) -> Any:
    if not isinstance(item, np.ndarray) or item.dtype.kind in "biufc":
        return item
    if depth and item.dtype.names and item.size == 1:
        return {name: _from_classic(item[name].item(), depth - 1) for name in item.dtype.names}
    if depth and item.dtype.kind == "O":
        return [_from_classic(cell, depth - 1) for cell in item.ravel()]
    return None


def _read_hdf5(path: str, wanted: str | None) -> dict[str, Any]:
    with require("h5py", f"{_PURPOSE} of version 7.3").File(path, "r") as file:
        return {
            name: _from_hdf5(node, _DEPTH) if wanted in (None, name) else None
            for name, node in _children(file).items()
        }


def _children(group: Any) -> dict[str, Any]:
    """Leaves out MATLAB's own bookkeeping, and links, which may lead to other files."""
    hard_link = require("h5py", _PURPOSE).HardLink
    names = (name for name in group if not name.startswith("#"))
    return {n: group[n] for n in names if isinstance(group.get(n, getlink=True), hard_link)}


def _from_hdf5(node: Any, depth: int) -> Any:
    if "MATLAB_sparse" in node.attrs:
        return _sparse_from_hdf5(node)
    if not hasattr(node, "dtype"):
        return {n: _from_hdf5(c, depth - 1) for n, c in _children(node).items()} if depth else None
    # An object of a class of the newer kind is a few integers that refer to its contents.
    opaque = "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_class") == b"char"
    if opaque or node.external or node.is_virtual:
        return None
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if node.dtype.kind == "O":
        return [_from_hdf5(node.file[r], depth - 1) for r in node[()].ravel()] if depth else None
    return node[()].T  # MATLAB has the first index fastest


def _sparse_from_hdf5(group: Any) -> Any:
    parts = {name: _from_hdf5(node, 0) for name, node in _children(group).items()}
    shape = int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
    # An empty matrix has neither values nor rows.
    arrays = parts.get("data", []), parts.get("ir", []), parts["jc"]
    return require("scipy.sparse", _PURPOSE).csc_array(arrays, shape)
