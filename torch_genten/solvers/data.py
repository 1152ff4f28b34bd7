"""Takes in the tensor to be decomposed: checks its values, and brings them to a safe scale."""

import itertools
import math
from collections.abc import Callable, Iterator
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.precision import squared_norm
from ..kernels.threads import PersistentRegion, flushing_subnormals
from ..support import checks
from ..support.alerts import warn
from ..support.arithmetic import times_power_of_two
from ..support.interfaces import TensorLike
from ..tensors import PreparedTensor, prepare_in_memory
from ..tensors.arrays import Converted, convert, without_zeros
from ..tensors.base import PART_ENTRIES, SolverTensor
from ..tensors.coo import DUPLICATES, Coo, SparseInput, cells_of, checked_coo, coalesce
from ..tensors.dense import DenseTensor
from ..tensors.incomplete import IncompleteTensor
from ..tensors.sharing.tensor import ShardedTensor
from .driver.fingerprint import Fingerprint, hash_cells
from .gaps import GapFlags
from .memory import check_memory

T = TypeVar("T")
Input = SparseInput | PreparedTensor
# What users may pass: an `Input`, or any array that `tensors/arrays.py` converts.
AnyArray = TensorLike

# Values within 2**±16 can be squared and summed in float32 without overflow or underflow.
_SAFE_EXPONENT = 16
# A persistent region keeps the kernels' threads ready, but leaves torch's own operators one thread.
# That costs a sparse tensor little up to this rank, so only then is a region used.
_REGION_RANK = 64
# A sparse tensor's `Data.work` must also be at most this.
_REGION_WORK = 1 << 26
# A dense tensor needs few of torch's operators, but large ones. So it gets a region only if its
# work is at most this, divided by the number of threads.
_DENSE_REGION_WORK = 1 << 31


class Data(NamedTuple):
    """A tensor that is ready to be fitted.

    Attributes:
        tensor: the user's, divided by 2**`exponent`.
        squared_norm: the sum of the squares of the values of `tensor`.
        work: the size of a pass over the tensor: its entries plus its rows, times the rank.
        region: the threads that stand by while a solver works on it.
        gaps: flags the slices of which nothing is known. The tensor is empty or zero there.
        missing: (order, n), further unknown cells among the zeros. ALS has those in its tensor.
        weights: one for each of the tensor's listed entries, or None. They count in `squared_norm`.
    """

    tensor: SolverTensor
    exponent: int
    squared_norm: float
    work: int
    region: PersistentRegion
    gaps: GapFlags = MappingProxyType({})
    missing: Tensor | None = None
    weights: Tensor | None = None

    def compute(self, function: Callable[[], T]) -> T:
        """Runs a solver's arithmetic within the region, with subnormal numbers as zero."""

        def flushed() -> T:
            with flushing_subnormals(self.tensor.device, self.work):
                return function()

        return self.region.run(flushed)

    def identity(self) -> dict[str, Any]:
        identity = {
            "shape": self.tensor.shape,
            "dtype": str(self.tensor.dtype),
            "number of entries": sum(self.tensor.group.gather(self.tensor.nnz)),
            "norm": times_power_of_two(math.sqrt(self.squared_norm), self.exponent),
        }
        if self.tensor.has_unknown_cells:
            assert isinstance(self.tensor, IncompleteTensor | ShardedTensor)
            hashes = self.tensor.group.gather(hash_cells(self.tensor.unknown))
            identity["hash of the missing cells"] = sum(hashes) % 2**64
        elif self.missing is not None:
            identity["hash of the missing cells"] = hash_cells(self.missing)
        if self.weights is not None:
            pairs = zip(self.tensor.parts(), self.weights.split(PART_ENTRIES), strict=False)
            identity["hash of the weights"] = Fingerprint.of(
                ((cells, weights) for (cells, _), weights in pairs), 1.0
            ).values
        return identity

    def with_tensor(self, tensor: SolverTensor, weights: Tensor | None = None) -> "Data":
        """Puts a part of the tensor, at the same scale, in the place of the whole."""
        if weights is None:
            return self._replace(
                tensor=tensor, squared_norm=tensor.group.total(check_finite(tensor)[1])
            )
        (values,) = tensor.value_parts()
        squares = float(squared_norm(values * weights.sqrt()))
        return self._replace(tensor=tensor, squared_norm=squares, weights=weights)

    def weight_parts(self) -> Iterator[Tensor | float]:
        """Yields the weights of each of the tensor's `parts`, or 1 for each if it has none."""
        return (
            itertools.repeat(1.0)
            if self.weights is None
            else iter(self.weights.split(PART_ENTRIES))
        )

    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.tensor.parts(), math.sqrt(self.squared_norm), self.tensor.group)


def check_finite(tensor: SolverTensor) -> tuple[float, float]:
    """Refuses NaN and infinity, and returns the largest magnitude and the sum of squares."""
    measures = list(map(kernels_for(tensor.device).measure_values, tensor.value_parts()))
    peaks = [peak for peak, _ in measures]
    if not all(map(math.isfinite, peaks)):
        indices, values = next(part for part in tensor.parts() if not part[1].isfinite().all())
        position = int((~values.isfinite()).nonzero()[0])
        raise ValueError(
            f"x holds {float(values[position])} at coordinate "
            f"{tuple(indices[:, position].tolist())}, but every value must be finite"
        )
    return max(peaks, default=0.0), sum(squares for _, squares in measures)


def take_array(x: AnyArray) -> Converted:
    """Converts a solver's first argument."""
    return convert(x, PreparedTensor, SolverTensor)


def shape_of(x: Input | SolverTensor) -> tuple[int, ...]:
    if isinstance(x, tuple | list):
        return checks.check_shape(x[2])
    if isinstance(x, Tensor) and x.is_nested:
        checks.check_sparse(x)
    checks.check_order("x", len(x.shape))
    return tuple(x.shape)


def solver_tensor(x: Input | SolverTensor, rank: int) -> SolverTensor:
    """Converts a user's tensor to a solver's, and prepares a sparse one if it is not prepared."""
    if isinstance(x, SolverTensor):
        return x
    if isinstance(x, Tensor) and checks.is_dense(x):
        return DenseTensor.of(x)
    # Nobody expects a gradient through a fit, so skip the warning that `prepare` would give.
    with torch.no_grad():
        return (x if isinstance(x, PreparedTensor) else prepare_in_memory(x, rank=rank))._tensor


def take_data(
    tensor: SolverTensor, rank: int, *, rescale: bool = True, least_peak: float = 0.0
) -> Data:
    """Refuses a tensor that cannot be fitted, and scales extreme values by a power of two.

    `least_peak` is the size of any part of the tensor that is not among its stored entries.
    """
    group = tensor.group
    work = (tensor.nnz + sum(tensor.shape)) * rank
    dense = isinstance(tensor, DenseTensor)
    most = _DENSE_REGION_WORK // torch.get_num_threads() if dense else _REGION_WORK
    brief = group.size == 1 and rank <= _REGION_RANK and work <= most
    region = PersistentRegion.for_work(tensor.device, work) if brief else PersistentRegion()

    def measure() -> Data:
        with group.together():
            check_memory(tensor, rank)
            peak, squares = check_finite(tensor)
        scaled = tensor
        exponent = math.frexp(max(least_peak, *group.gather(peak)))[1]
        if abs(exponent) <= _SAFE_EXPONENT or not rescale:
            exponent = 0
        else:
            scaled = tensor.map_values(lambda stored: times_power_of_two(stored, -exponent))
            _, squares = check_finite(scaled)
        return Data(scaled, exponent, sum(group.gather(squares)), work, region)

    return region.run(measure)


def nonzeros_of(array: Converted) -> Coo:
    """Returns the entries in any order, for a use in which all other cells are zeros."""
    x = without_zeros(array)
    return x._entries("this solver") if isinstance(x, PreparedTensor) else checked_coo(x).widened()


def observed_entries(x: Input, duplicates: str, *, nan_is_missing: bool) -> Coo:
    """Returns the stored entries, zeros among them, in sorted order."""
    checks.check_choice("duplicates", duplicates, DUPLICATES)
    if isinstance(x, Tensor) and checks.is_dense(x):
        dense = DenseTensor.of(x).entries
        return cells_of(dense, ~dense.isnan() if nan_is_missing else None).compact_copy()
    check_summed_repeats(x, duplicates)
    coo = x._entries("this loss or option") if isinstance(x, PreparedTensor) else checked_coo(x)
    return coalesce(coo.widened(), duplicates).compact_copy()


def check_summed_repeats(x: Input, duplicates: str) -> None:
    """Warns or raises if repeated coordinates were already summed, against `duplicates`."""
    if duplicates == "sum":
        return
    if summed := getattr(x, "_summed_readings", 0):
        warn(
            f"{summed:,} repeated readings were added to others when x was read, so those cells "
            "hold sums. Read it with duplicates='mean', or with 'sum' if that is meant"
        )
    if isinstance(x, PreparedTensor) and x._summed_repeats:
        raise ValueError(
            f"x had {x._summed_repeats:,} repeated coordinates, which prepare added up; "
            "pass the tensor itself, or set duplicates to sum"
        )
