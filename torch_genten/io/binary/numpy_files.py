"""NumPy's `.npy`, and the `.npz` of NumPy, SciPy and pydata's sparse. Pickles are refused."""

from typing import Any

import numpy as np

from ...support.alerts import warn
from ...support.extras import require
from .arrays import Found, SparseArrays, choose_variable, from_scipy


def read_npy(path: str, _variable: str | None) -> Found:
    # Mapped, so that a header cannot claim more than the file has.
    return Found(np.load(path, mmap_mode="r", allow_pickle=False))


def read_npz(path: str, variable: str | None) -> Found:
    with np.load(path, allow_pickle=False) as archive:
        names = set(archive.files)
        if variable is None and {"fill_value", "data", "shape"} <= names:
            return Found(_read_pydata(path, archive))
        if variable is None and {"format", "data", "shape"} <= names:
            return Found(from_scipy(require("scipy.sparse", "SciPy's .npz").load_npz(path)))
        variable = choose_variable(archive.files, variable)
        return Found(archive[variable], variable)


def _read_pydata(path: str, archive: Any) -> SparseArrays:
    fill = float(archive["fill_value"].real)
    if np.isnan(fill):
        warn(f"{path} marks its unstored cells as unknown, so use cp_complete or --complete")
    elif fill != 0:
        raise ValueError(f"its unstored cells are {fill}, but must be 0 or NaN")
    if "coords" in archive.files:
        return SparseArrays(list(archive["coords"]), archive["data"], archive["shape"])
    return _from_gcxs(archive)


def _from_gcxs(archive: Any) -> SparseArrays:
    """Reads a CSR matrix whose rows stand for the compressed modes, and columns for the rest.

    pydata's own reader takes only its own version's files, and follows the offsets unchecked.
    """
    shape, offsets, columns = archive["shape"], archive["indptr"], archive["indices"]
    if offsets[0] != 0 or offsets[-1] != len(columns) or (offsets[1:] < offsets[:-1]).any():
        raise ValueError("its offsets do not rise from 0 to its number of entries")
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets).astype(np.int64))
    compressed = archive["compressed_axes"].tolist()
    others = [mode for mode in range(len(shape)) if mode not in compressed]
    found = np.unravel_index(rows, shape[compressed]) + np.unravel_index(columns, shape[others])
    return SparseArrays([found[k] for k in np.argsort(compressed + others)], archive["data"], shape)
