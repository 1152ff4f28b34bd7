"""A program that reads a `.mat` file's variables, and sends them to the process that started it.

SciPy reads versions 5 to 7, h5py version 7.3, and mat-io the objects of `classdef` classes in both.
A damaged file can crash their compiled code, so this runs on its own, and imports nothing of the
package. A variable becomes an array, a sparse matrix, a string, a list for a cell array, a dict of
fields for a struct or an object, or else None.
"""

import importlib
import pickle
import sys
from typing import Any

import numpy as np

# How deep a tensor's arrays lie within its variable: a `ktensor` has a cell array in a field.
_DEPTH = 2


def _read_classic(path: str, wanted: str | None) -> dict[str, Any]:
    scipy_io = importlib.import_module("scipy.io")
    loaded = scipy_io.loadmat(path, appendmat=False, variable_names=wanted and [wanted])
    variables = {name: item for name, item in loaded.items() if not name.startswith("__")}
    # SciPy keeps the contents of all `classdef` objects in one variable that it cannot read.
    has_objects = "__function_workspace__" in loaded or (wanted and wanted not in variables)
    if has_objects and (objects := _read_objects(path, wanted)):
        variables.pop("None", None)
        return {name: _from_classic(item, _DEPTH) for name, item in variables.items()} | objects
    if wanted and wanted not in variables:  # the error lists those that there are
        return {name: None for name, *_ in scipy_io.whosmat(path, appendmat=False)}
    return {name: _from_classic(item, _DEPTH) for name, item in variables.items()}


def _from_classic(item: Any, depth: int) -> Any:
    if not isinstance(item, np.ndarray) or item.dtype.kind in "biufc":
        return item
    if item.dtype.kind == "U":
        return "".join(item.ravel())
    if depth and item.dtype.names and item.size == 1:
        return {name: _from_classic(item[name].item(), depth - 1) for name in item.dtype.names}
    if depth and item.dtype.kind == "O":
        return [_from_classic(cell, depth - 1) for cell in item.ravel()]
    return None


def _read_hdf5(path: str, wanted: str | None) -> dict[str, Any]:
    with importlib.import_module("h5py").File(path, "r") as file:
        nodes = _children(file)
        has_objects = any("MATLAB_object_decode" in node.attrs for node in nodes.values())
        variables = {
            name: _from_hdf5(node, _DEPTH) if wanted in (None, name) else None
            for name, node in nodes.items()
        }
    return variables | (_read_objects(path, wanted) if has_objects else {})


def _read_objects(path: str, wanted: str | None) -> dict[str, Any]:
    """Returns the properties of each `classdef` object, if mat-io is there and can read them."""
    try:
        loaded = importlib.import_module("matio").load_from_mat(path)
    except Exception:  # the file's other variables are still of use
        return {}
    return {
        name: {key: _from_classic(value, _DEPTH - 1) for key, value in item.properties.items()}
        for name, item in loaded.items()
        if wanted in (None, name) and isinstance(getattr(item, "properties", None), dict)
    }


def _children(group: Any) -> dict[str, Any]:
    """Leaves out MATLAB's own bookkeeping, and links, which may lead to other files."""
    hard_link = importlib.import_module("h5py").HardLink
    names = (name for name in group if not name.startswith("#"))
    return {n: group[n] for n in names if isinstance(group.get(n, getlink=True), hard_link)}


def _from_hdf5(node: Any, depth: int) -> Any:
    if "MATLAB_sparse" in node.attrs:
        return _sparse_from_hdf5(node)
    if not hasattr(node, "dtype"):
        return {n: _from_hdf5(c, depth - 1) for n, c in _children(node).items()} if depth else None
    # An object of a class of the newer kind is a few integers that refer to its contents.
    if "MATLAB_object_decode" in node.attrs or node.external or node.is_virtual:
        return None
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if node.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, node[()].ravel()))
    if node.dtype.kind == "O":
        return [_from_hdf5(node.file[r], depth - 1) for r in node[()].ravel()] if depth else None
    return node[()].T  # MATLAB has the first index fastest


def _sparse_from_hdf5(group: Any) -> Any:
    parts = {name: _from_hdf5(node, 0) for name, node in _children(group).items()}
    shape = int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
    # An empty matrix has neither values nor rows.
    arrays = parts.get("data", []), parts.get("ir", []), parts["jc"]
    return importlib.import_module("scipy.sparse").csc_array(arrays, shape)


def main(library: str, path: str, wanted: str | None = None) -> None:
    """Writes the variables, or the text of an error."""
    answer: dict[str, Any] | str
    try:
        answer = (_read_hdf5 if library == "h5py" else _read_classic)(path, wanted)
    except Exception as error:  # those readers raise all kinds
        answer = str(error) or type(error).__name__
    pickle.dump(answer, sys.stdout.buffer, protocol=5)


if __name__ == "__main__":
    main(*sys.argv[1:])
