"""The types of what users pass in. Other libraries' objects are described, not imported."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Protocol

from torch import Tensor

Path = str | os.PathLike[str]


class Array(Protocol):
    """A prepared tensor, or an array of NumPy, SciPy, pydata sparse, pyttb or xarray."""

    @property
    def shape(self) -> Sequence[int]: ...


class Frame(Protocol):
    """A table of pandas, polars or pyarrow."""

    @property
    def columns(self) -> Iterable[object]: ...


class Decomposition(Protocol):
    """A CP model of TensorLy or pyttb."""

    @property
    def weights(self) -> object: ...


# A tensor in any form that a solver takes. The tuple is `(indices, values, shape)`.
TensorLike = Tensor | Array | tuple[Array, Array, Sequence[int]]
# A file, a data frame, or a dict of columns.
TableLike = Path | Frame | Mapping[str, object]
# A CP model of any library. The tuple is `(weights, factors)`.
ModelLike = Decomposition | tuple[Array | None, Sequence[Array]]
# The row numbers of some cells, of shape (order, n).
Coordinates = Tensor | Array | Sequence[Sequence[int]] | Sequence[Array]
# How entries with the same coordinates merge.
Duplicates = Literal["sum", "mean", "max", "error"]
