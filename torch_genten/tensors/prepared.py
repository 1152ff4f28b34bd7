"""The tensor that `prepare` returns, and how one is made in memory."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.precision import under_autocast
from ..kernels.threads import PersistentRegion
from ..ops.autocast import widest
from ..ops.handles import make_handle
from ..ops.sparse import weighted
from ..support import checks
from ..support.alerts import warn
from .arrays import convert, without_zeros
from .coo import Coo, SparseInput, checked_coo, coalesce
from .disk.tensor import DiskTensor
from .layouts.planning import ALGORITHMS, lay_out
from .sparse import SparseTensor

# Up to this size, the dozens of short steps of a layout gain little from torch's threads.
_REGION_NONZEROS = 1 << 19


class PreparedTensor:
    """A checked snapshot of a sparse tensor, laid out for fast MTTKRP.

    `prepare` makes these; the constructor is not public.
    """

    # What `from_table` left on the tensor that was prepared, if anything.
    _table_labels: Any = None
    _summed_readings = 0
    _tensor: SparseTensor | DiskTensor

    def __init__(self, x: SparseInput, algorithm: str, rank: int | None) -> None:
        coo = checked_coo(x)
        self._dtype = coo.dtype
        self._request = algorithm, rank
        # With no work to share out, there is no region.
        work = coo.indices.numel() if coo.nnz <= _REGION_NONZEROS else 0
        region = PersistentRegion.for_work(coo.device, work)
        self._tensor, self._algorithm = region.run(lambda: lay_out(coo.widened(), algorithm, rank))
        self._summed_repeats = coo.nnz - self.nnz
        self._make_handle()

    @classmethod
    def _on_disk(cls, tensor: DiskTensor, dtype: torch.dtype, summed_repeats: int) -> Self:
        prepared = cls.__new__(cls)
        prepared._dtype = dtype
        prepared._request = "auto", None
        prepared._tensor = tensor
        prepared._algorithm = "packed"
        prepared._summed_repeats = summed_repeats
        prepared._make_handle()
        return prepared

    def _make_handle(self) -> None:
        # `mttkrp` reads only these, so that compiled code does not depend on the nonzeros.
        self._shape, self._device = self._tensor.shape, self._tensor.device
        self._handle = make_handle(functools.partial(_mttkrp, self._tensor))

    def _entries(self, purpose: str) -> Coo:
        """Returns the entries in any order. `purpose` names what needs them in memory."""
        tensor = self._tensor
        return tensor.coo(purpose) if isinstance(tensor, DiskTensor) else tensor.coo()

    def _in_memory(self, purpose: str, rank: int | None = None) -> SparseTensor:
        tensor = self._tensor
        return tensor.in_memory(purpose, rank) if isinstance(tensor, DiskTensor) else tensor

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each mode."""
        return self._shape

    @property
    def nnz(self) -> int:
        """The number of stored entries, after repeated coordinates were added up."""
        return self._tensor.nnz

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the values that were given."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        """Where the entries are, and where the factors must be."""
        return self._device

    @property
    def algorithm(self) -> str:
        """The layout in use: `"blocked"`, `"permuted"` or `"packed"`."""
        return self._algorithm

    @property
    def nbytes(self) -> int:
        """All the memory that the tensor holds, which for one on disk is little."""
        return self._tensor.nbytes

    def mttkrp(self, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None) -> Tensor:
        """Returns the (shape[mode], rank) MTTKRP, differentiable in the factors and the weights.

        `factors` has one (length, rank) matrix for every mode, and `weights` has shape (rank,).
        """
        return self._mttkrp_as(self._dtype, factors, mode, weights)

    def _mttkrp_as(
        self, dtype: torch.dtype, factors: Sequence[Tensor], mode: int, weights: Tensor | None
    ) -> Tensor:
        if under_autocast(self._device):
            given = factors if weights is None else [*factors, weights]
            dtype = widest([dtype, *(tensor.dtype for tensor in given)])
            factors = [factor.to(dtype) for factor in factors]
            weights = None if weights is None else weights.to(dtype)
        checks.check_factors(factors, weights, len(self._shape), "x")
        checks.check_lengths(factors, self._shape)
        checks.check_device("factors[0]", factors[0], "x", self._device)
        checks.check_value_dtype("x", dtype, factors[0].dtype)
        mode = checks.check_mode(checks.check_integer("mode", mode), len(self._shape))
        return torch.ops._genten.prepared_mttkrp.default(self._handle, list(factors), mode, weights)

    def coo(self) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """Copies the entries out, sorted: int64 indices (order, nnz), values (nnz,), and the shape.

        Integer and boolean values come back as float64, and half-precision ones as float32,
        because that is how their repeats were added up.
        """
        indices, values, shape = coalesce(
            self._entries("a copy of the entries")
        ).with_long_indices()
        return indices, values.clone(), shape

    def to(self, device: torch.device | str | int) -> "PreparedTensor":
        """Returns this tensor if it is on `device` already, and else one prepared there.

        A tensor on disk stays there, and each part is sent to the device as it is read.
        """
        if not isinstance(device, torch.device | str | int):
            raise TypeError(f"device must name a device, but it is {device!r}")
        if torch.empty(0, device=device).device == self.device:
            return self
        if isinstance(self._tensor, DiskTensor):
            return self._on_disk(
                self._tensor.to(torch.empty(0, device=device).device), *self._origin
            )
        indices, values, shape = self._tensor.coo()
        return _restore(indices.to(device), values.to(device), shape, *self._origin, *self._request)

    @property
    def _origin(self) -> tuple[torch.dtype, int]:
        return self._dtype, self._summed_repeats

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the entries are stored. Layouts are free to change, and are never read from outside.
        return _restore, (*self.coo(), *self._origin, *self._request)

    def __repr__(self) -> str:
        return (
            f"PreparedTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}, "
            f"device='{self.device}', algorithm={self.algorithm!r})"
        )


def _mttkrp(
    tensor: SparseTensor | DiskTensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None
) -> Tensor:
    # An exported program comes here with new factors, and without the checks in the method.
    checks.check_lengths(factors, tensor.shape)
    checks.check_factors(factors, weights, len(tensor.shape), "x")
    checks.check_device("factors[0]", factors[0], "x", tensor.device)
    dtype = checks.working_dtype(factors[0].dtype)
    if tensor.dtype != dtype:
        tensor = tensor.map_values(lambda values: values.to(dtype))
    out = tensor.mttkrp([factor.to(dtype) for factor in factors], mode)
    return weighted(out, weights, factors[0].dtype)


def prepare_in_memory(
    x: Any, *, algorithm: str = "auto", rank: int | None = None
) -> PreparedTensor:
    """Does the work of `torch_genten.prepare`, for a tensor that is to be in memory."""
    checks.check_choice("algorithm", algorithm, ALGORITHMS)
    if rank is not None:
        rank = checks.check_integer("rank", rank, 1)
    if isinstance(x, PreparedTensor):
        prepared = _restore(
            *x._entries(f"the algorithm {algorithm!r}"), *x._origin, algorithm, rank
        )
    else:
        prepared = PreparedTensor(without_zeros(convert(x)), algorithm, rank)
        warn_of_a_dropped_gradient(x)
    return with_marks_of(x, prepared)


def with_marks_of(x: Any, prepared: PreparedTensor) -> PreparedTensor:
    """Passes on what a reader has left on a tensor."""
    prepared._table_labels = getattr(x, "_table_labels", None)
    prepared._summed_readings = getattr(x, "_summed_readings", 0)
    return prepared


def warn_of_a_dropped_gradient(x: Any) -> bool:
    """Also says whether it has warned."""
    values = x[1] if isinstance(x, tuple | list) else x
    drops = isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()
    if drops:
        warn(
            "the values of x require a gradient, but a prepared tensor passes none back to them. "
            "To train them, call torch.ops.genten.mttkrp(indices, values, factors, mode); "
            "otherwise detach them first."
        )
    return drops


def _restore(
    indices: Tensor,
    values: Tensor,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    summed_repeats: int,
    algorithm: str,
    rank: int | None,
) -> PreparedTensor:
    """Pickles call this by name: it must keep its place and its arguments."""
    prepared = prepare_in_memory((indices, values, shape), algorithm=algorithm, rank=rank)
    checks.check_real("a prepared tensor", dtype)
    prepared._dtype, prepared._summed_repeats = dtype, summed_repeats
    return prepared


# It checks all that it is given, so `torch.load` may call it under `weights_only`.
torch.serialization.add_safe_globals([_restore])
