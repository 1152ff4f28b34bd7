"""The one place where other libraries' arrays become torch's. A sparse one stays sparse.

None of those libraries is imported: whoever has such an array has imported its library already.
"""

import math
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support import checks

_ACCEPTED = (
    "a torch tensor, dense or sparse; a NumPy array; a SciPy or pydata sparse array; a pyttb "
    "tensor or sptensor; an xarray DataArray; a prepared tensor; or (indices, values, shape)"
)
_ROW_MAJOR, _COLUMN_MAJOR = (
    (torch.sparse_csr, torch.sparse_bsr),
    (torch.sparse_csc, torch.sparse_bsc),
)


class Converted(NamedTuple):
    """A user's array in torch's terms.

    Attributes:
        x: a dense or COO tensor, or `(indices, values, shape)`. It may share the array's memory.
        labels: for each mode's name, the labels of its rows, if the array has any.
        masked: flags for the cells of a dense `x` that a mask hides, if any. They hold NaN.
        unstored_unknown: whether the array says that the cells which it does not store are NaN.
    """

    x: Any
    labels: dict[str, list[str]] | None = None
    masked: Tensor | None = None
    unstored_unknown: bool = False

    @property
    def has_unknown_cells(self) -> bool:
        return self.masked is not None or self.unstored_unknown

    def with_zeros_unstored(self) -> Any:
        """Returns `x`, for a use in which the cells that are not stored are zeros."""
        if self.unstored_unknown:
            raise ValueError(
                "the array's fill_value is nan, but here it must be 0; to fit the stored entries "
                "alone, pass it to cp_complete"
            )
        return self.x


def _is(item: Any, module: str, name: str) -> bool:
    return isinstance(item, getattr(sys.modules.get(module), name, ()))


def can_hold_a_mask(item: Any) -> bool:
    """Says whether this is a NumPy masked array, without the slow import of `np.ma`."""
    return _is(item, "numpy.ma", "MaskedArray")


def from_numpy(array: Any, name: str = "x") -> Any:
    """Views a NumPy array as a tensor, or copies it if torch cannot. Anything else passes."""
    if not isinstance(array, np.ndarray):
        return array
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}; use a floating, integer or boolean dtype")
    array = np.asarray(array)
    # Name the dtype by its kind and size. NumPy has several names for some dtypes, and torch knows
    # only one of them.
    size = min(array.itemsize, 16 if array.dtype.kind == "c" else 8)
    dtype = np.dtype(f"{array.dtype.kind}{size}")
    fits = array.dtype == dtype and array.flags.aligned
    if not fits or any(stride < 0 or stride % size for stride in array.strides):
        array = np.array(array, dtype, order="C")
    if array.flags.writeable:
        return torch.from_numpy(array.view(dtype))
    # Torch warns of a read-only array, but we never write to it.
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(array.view(dtype))


def as_indices(array: Any) -> Any:
    """Converts a NumPy array of integer indices to int32 or int64. Other objects pass as is."""
    tensor = from_numpy(array, "indices")
    odd = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and tensor.dtype != torch.int32
    return tensor.long() if odd else tensor


def _entries(indices: Any, values: Any, shape: Any) -> tuple[Any, Any, Any]:
    if can_hold_a_mask(values) and np.ma.is_masked(values):
        raise ValueError("values has masked entries; leave those out, with their indices")
    return as_indices(indices), from_numpy(values, "values"), shape


def _from_masked(array: Any) -> Converted:
    x = from_numpy(array.data)
    if not np.ma.is_masked(array):
        return Converted(x)
    masked = from_numpy(array.mask)
    return Converted(
        (x if array.dtype.kind in "fc" else x.double()).masked_fill(masked, math.nan), None, masked
    )


def _from_compressed(x: Tensor) -> Tensor:
    # Torch does not check the offsets, and would read out of bounds if they were wrong.
    by_rows = x.layout in _ROW_MAJOR
    offsets, others = (
        (x.crow_indices(), x.col_indices()) if by_rows else (x.ccol_indices(), x.row_indices())
    )
    spans_all = (offsets[..., 0] == 0).all() and (offsets[..., -1] == others.shape[-1]).all()
    if not (spans_all and (offsets.diff() >= 0).all()):
        raise ValueError("x has offsets that do not rise from 0 to its number of entries")
    return x.to_sparse_coo()


def scipy_coordinates(coo: Any) -> Any:
    """Returns a vector of indices for each mode. An older SciPy has only rows and columns."""
    return coo.coords if hasattr(coo, "coords") else (coo.row, coo.col)


def _from_pydata(array: Any) -> Converted:
    unknown = bool(array.fill_value != array.fill_value)
    if array.fill_value != 0 and not unknown:
        raise ValueError(f"the array's fill_value is {array.fill_value}, but it must be 0")
    coo = array.asformat("coo")
    return Converted(_entries(coo.coords, coo.data, coo.shape), unstored_unknown=unknown)


def labels_of_xarray(array: Any) -> dict[str, list[str]]:
    """Names the modes by the dimensions, and labels the rows by their coordinates or numbers."""

    def labels(dim: Any, length: int) -> list[str]:
        rows: Any = array[dim].values if dim in array.coords else np.arange(length)
        return list(
            map(str, np.datetime_as_string(rows, "auto") if rows.dtype.kind == "M" else rows)
        )

    return {str(dim): labels(dim, n) for dim, n in zip(array.dims, array.shape, strict=True)}


def _from_xarray(array: Any) -> Converted:
    # `values` computes a lazy array, as we want, but refuses a sparse one.
    data = array.data if _is(array.data, "sparse", "SparseArray") else array.values
    return convert(data)._replace(labels=labels_of_xarray(array))


def convert_array(x: Any) -> Converted | None:
    """Converts an array of any library, or returns None if `x` is not one."""
    if isinstance(x, Tensor):
        return Converted(_from_compressed(x) if x.layout in _ROW_MAJOR + _COLUMN_MAJOR else x)
    if isinstance(x, np.ndarray):
        return _from_masked(x) if can_hold_a_mask(x) else Converted(from_numpy(x))
    if _is(x, "scipy.sparse", "sparray") or _is(x, "scipy.sparse", "spmatrix"):
        coo = x.tocoo()
        return Converted(_entries(np.stack(scipy_coordinates(coo)), coo.data, coo.shape))
    if _is(x, "sparse", "SparseArray"):
        return _from_pydata(x)
    if _is(x, "pyttb", "tensor"):
        return Converted(from_numpy(x.data))
    if _is(x, "pyttb", "sptensor"):
        # An empty sptensor has subscripts of another shape and dtype.
        rows = x.subs.reshape(-1, x.ndims).T.astype(np.int64, copy=False)
        return Converted(_entries(rows, x.vals.reshape(-1), x.shape))
    return _from_xarray(x) if _is(x, "xarray", "DataArray") else None


def convert(x: Any, *ours: type) -> Converted:
    """Converts a tensor to be decomposed or saved. Instances of `ours` pass as they are."""
    if isinstance(x, ours):
        return Converted(x)
    if (converted := convert_array(x)) is not None:
        return converted
    listed = isinstance(x, tuple | list)
    if listed and len(x) == 3 and getattr(x[2], "ndim", 1) < 2:
        return Converted(_entries(*x))
    advice = " For a table, use from_table." if hasattr(x, "columns") else ""
    advice += " Stack a list of slices into one array." if isinstance(x, list) else ""
    raise TypeError(f"x must be {_ACCEPTED}; but it is a {type(x).__name__}.{advice}")


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def is_model(item: Any) -> bool:
    """Says whether this is a CP model of ours, TensorLy or pyttb, or `(weights, factors)`."""
    named = hasattr(item, "weights") and hasattr(item, "factors")
    return named or _is_pair(item) or _is(item, "pyttb", "ktensor")


def as_tucker(item: Any) -> tuple[Any, list[Any]] | None:
    """Returns the unchecked core and factors of a Tucker model of any library, or else None."""
    if _is(item, "pyttb", "ttensor"):
        item = item.core.double(), item.factor_matrices
    elif hasattr(item, "core") and hasattr(item, "factors"):
        item = item.core, item.factors
    if not (_is_pair(item) and isinstance(item[1], tuple | list)):
        return None
    if getattr(item[0], "ndim", 0) < 2:
        return None
    return from_numpy(item[0], "the core"), [from_numpy(factor, "a factor") for factor in item[1]]


def convert_model(model: Any) -> tuple[Any, list[Any]]:
    """Returns the weights, which may be None, and the factors. They have not been checked."""
    if as_tucker(model):
        raise TypeError(
            "this needs a CP model, (weights, factors), but it was given a Tucker model"
        )
    if not is_model(model):
        raise TypeError(f"model must be (weights, factors), but it is a {type(model).__name__}")
    if _is(model, "pyttb", "ktensor"):
        model = model.weights, model.factor_matrices
    weights, factors = model if isinstance(model, tuple | list) else (model.weights, model.factors)
    return from_numpy(weights, "weights"), [from_numpy(factor, "a factor") for factor in factors]


def checked_model(model: Any) -> tuple[Tensor, list[Tensor]]:
    """Returns a given CP model's checked weights and factors. Absent weights become ones."""
    weights, factors = convert_model(model)
    checks.check_factors(factors, weights, len(factors), "model")
    weights = factors[0].new_ones(factors[0].shape[1]) if weights is None else weights
    if not all(tensor.isfinite().all() for tensor in (weights, *factors)):
        raise ValueError("the model holds NaN or infinity, but it must be finite")
    return weights, factors


def without_zeros(converted: Converted) -> Any:
    """Returns `x` in a sparse form. For a dense `x`, that lists the cells that are not zero."""
    if converted.masked is not None:
        raise ValueError(
            "x has masked cells, which a prepared tensor cannot hold; pass it to a solver as it is"
        )
    x = converted.with_zeros_unstored()
    if not checks.is_dense(x):
        return x
    checks.check_order("x", x.dim())
    checks.check_real("x", x.dtype)
    x = x.detach() if x.is_floating_point() or x.dtype == torch.bool else x.double()
    return (stored := x != 0).nonzero().T, x[stored], tuple(x.shape)
