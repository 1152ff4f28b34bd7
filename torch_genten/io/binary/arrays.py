"""From the NumPy arrays in another program's binary file to a checked tensor or model."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...results import CPModel
from ...results.labels import Labels, list_names
from ...support import checks
from ...support.process_group import ProcessGroup
from ...tensors.arrays import scipy_coordinates
from ..contents import Contents
from ..coordinates import Header, RawEntries


class SparseArrays(NamedTuple):
    """A vector of indices for each mode, the values, and the shape. They are unchecked."""

    rows: Sequence[NDArray[Any]]
    values: NDArray[Any]
    shape: Sequence[int]
    index_base: int = 0
    is_incomplete: bool = False


class ModelArrays(NamedTuple):
    weights: NDArray[Any]
    factors: Sequence[NDArray[Any]]


Item = NDArray[Any] | SparseArrays | ModelArrays


class Found(NamedTuple):
    """What a reader found, and its name in a file that may hold several variables."""

    item: Item
    variable: str | None = None
    labels: Labels | None = None


class ArrayFormat(NamedTuple):
    """A format whose reader takes the path, and the variable that the user chose, if any."""

    name: str
    read: Callable[[str, str | None], Found]
    index_base: int | None = None


def choose_variable(names: Collection[str], wanted: str | None, obvious: Sequence[str] = ()) -> str:
    """Returns the wanted name, the only one, or the only one of the `obvious` candidates."""
    listed = list_names(list(names))
    if wanted is not None and wanted not in names:
        raise ValueError(f"it has no variable {wanted!r}; it has {listed}")
    if wanted is None and 1 not in (len(names), len(obvious)):
        raise ValueError(f"its variables are {listed}; choose one with --variable or variable=")
    return wanted or next(iter(obvious or names))


def from_scipy(matrix: Any, index_base: int = 0) -> SparseArrays:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # a conversion follows the offsets unchecked
    coo = matrix.tocoo()
    rows = [row + index_base for row in scipy_coordinates(coo)]
    return SparseArrays(rows, coo.data, coo.shape, index_base)


def read_arrays(
    path: str, form: ArrayFormat, variable: str | None, group: ProcessGroup
) -> RawEntries | Contents:
    """Runs a format's reader, and blames any failure on the file."""
    try:
        item, variable, labels = form.read(path, variable)
        if isinstance(item, SparseArrays):
            return _entries(item, Header(path, form.name, 0, variable=variable), group)
        notes = [f"took the variable {variable!r}"] if variable else []
        return Contents(_dense(item), form.name, labels, form.index_base, notes=notes)
    except ImportError:
        raise
    except Exception as error:  # other libraries' readers raise all kinds
        raise ValueError(f"{path} cannot be read as {form.name}: {error}") from None


def _real(array: NDArray[Any]) -> Tensor:
    """Copies values. Integers become float64, in which repeats can be added up."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"its values are {array.dtype}, but torch-genten takes real numbers only")
    size = min(array.itemsize, 8) if array.dtype.kind == "f" else 8
    return torch.from_numpy(np.array(array, f"f{size}", order="C"))


def _dense(item: NDArray[Any] | ModelArrays) -> Tensor | CPModel:
    if isinstance(item, ModelArrays):
        weights, *factors = (_real(array).double() for array in (item.weights, *item.factors))
        checks.check_order("the model", len(factors))
        checks.check_factors(factors, weights, len(factors), "the model")
        return CPModel(weights, factors)
    checks.check_order("the array", item.ndim)
    return _real(item)


def _whole(row: NDArray[Any]) -> NDArray[np.int64]:
    with np.errstate(invalid="ignore"):
        numbers = row.astype(np.int64)
    if row.dtype.kind not in "iuf" or not np.array_equal(numbers, row):
        raise ValueError("its indices and lengths must be whole numbers below 2**63")
    return numbers


def _entries(item: SparseArrays, header: Header, group: ProcessGroup) -> RawEntries:
    rows, values, lengths, base, is_incomplete = item
    shape = checks.check_shape(_whole(np.asarray(lengths)).ravel().tolist())
    if len(rows) != len(shape) or any(row.shape != (values.size,) for row in [*rows, values]):
        raise ValueError(f"its indices do not fit its {values.size:,} values and the shape {shape}")
    part = group.part_of(len(values))
    indices = torch.from_numpy(np.stack([_whole(row[part]) for row in rows]))
    header = header._replace(order=len(shape), shape=shape, index_base=base, is_text=False)
    return RawEntries(header._replace(is_incomplete=is_incomplete), indices, _real(values[part]))
