"""MATLAB's `.mat` files: arrays, sparse matrices, and the Tensor Toolbox's objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.extras import require
from . import matlab_reader
from .arrays import Found, Item, ModelArrays, SparseArrays, choose_variable, from_scipy
from .isolation import run_reader

# The length of a .mat file's header.
_HEADER_BYTES = 128
# How the header ends in a file of version 7.3, which is HDF5, in either byte order.
_HDF5_VERSION = (b"\0\x02IM", b"\x02\0MI")


def read_mat(path: str, variable: str | None) -> Found:
    variables = _read_variables(path, variable)
    if variable is None and {"subs", "vals"} <= set(variables):
        return Found(_sptensor(variables))
    tensors = [name for name, item in variables.items() if _is_tensor(item)]
    variable = choose_variable(variables, variable, tensors)
    return Found(_as_item(variable, variables[variable]), variable)


def _read_variables(path: str, wanted: str | None) -> dict[str, Any]:
    with open(path, "rb") as file:
        library = "h5py" if file.read(_HEADER_BYTES).endswith(_HDF5_VERSION) else "scipy.io"
    for module in ("scipy.sparse", library):
        require(module, "reading this .mat file")
    return run_reader(matlab_reader, library, path, *filter(None, [wanted]))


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
        f"{name!r} is not a numeric array, a sparse matrix, or a tensor, sptensor or ktensor. "
        "The newer Tensor Toolbox saves objects that need pip install mat-io; or write one with "
        "export_data(X, 'x.sptensor')"
    )


def _sptensor(fields: Mapping[str, Any]) -> SparseArrays:
    subs = fields["subs"]
    shape = next((fields[name] for name in ("size", "siz", "sz", "dims") if name in fields), None)
    shape = subs.max(0) if shape is None else shape.ravel()
    rows = subs.T if subs.size else np.empty((len(shape), 0))
    is_incomplete = str(fields.get("type")) == "incomplete"
    return SparseArrays(list(rows), fields["vals"].ravel(), shape, 1, is_incomplete)
