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

# A tensor with at most this many nonzeros is laid out within one persistent region of threads.
# Its layout takes dozens of short steps, which gain little from starting torch's threads for each.
_REGION_NONZEROS = 1 << 19


class PreparedTensor:
    """A sparse tensor that has been checked once and laid out for speed, in memory or on disk.

    Make one with `prepare`; the constructor is not public. Every solver takes it in place of a
    torch tensor, and `mttkrp` uses it in your own training code.

    It is a snapshot: later changes to the tensor that it was made from do not reach it, and no
    gradient flows back to that tensor. It can be pickled and deep-copied, and used from several
    threads at once. A pickle holds only the entries, which are laid out again when it is loaded.

    Attributes:
        shape: The length of each mode.
        nnz: The number of stored entries. A coordinate that was given several times counts once.
        dtype: The dtype of the values that were given.
        device: The device on which it computes, and on which the factors must be.
        algorithm: The layout in use: `"blocked"`, `"permuted"` or `"packed"`.
        nbytes: The bytes of memory that it holds, which for a tensor on disk are few.

    Example:
        >>> indices = torch.tensor([[0, 0, 1], [2, 2, 0]])
        >>> x = genten.prepare((indices, torch.tensor([1.0, 2.0, 4.0]), (2, 3)))
        >>> x.shape, x.nnz, x.dtype
        ((2, 3), 2, torch.float32)
    """

    # The labels that `from_table` attached to the tensor that was prepared, if it came from there.
    _table_labels: Any = None
    # How many repeated values a reader added up without being asked to. Completion warns of them.
    _summed_readings = 0
    _tensor: SparseTensor | DiskTensor

    def __init__(self, x: SparseInput, algorithm: str, rank: int | None) -> None:
        coo = checked_coo(x)
        self._dtype = coo.dtype
        self._request = algorithm, rank
        # A larger tensor reports no work, so that no region is opened and torch's threads run.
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
        """Returns the entries in any order. A warning of reading the disk names `purpose`."""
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
        """The number of stored entries. A coordinate that was given several times counts once."""
        return self._tensor.nnz

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the values that were given."""
        return self._dtype

    @property
    def device(self) -> torch.device:
        """The device on which the tensor computes, and on which the factors must be."""
        return self._device

    @property
    def algorithm(self) -> str:
        """The layout in use: `"blocked"`, `"permuted"` or `"packed"`."""
        return self._algorithm

    @property
    def nbytes(self) -> int:
        """The bytes of memory that the tensor holds, which for one on disk are few."""
        return self._tensor.nbytes

    def mttkrp(self, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None) -> Tensor:
        """Computes the matricized tensor times Khatri-Rao product (MTTKRP) for one mode.

        Each entry is multiplied by its rows of the other modes' factors, and added to its own row
        of the result. The result is differentiable in the factors and the weights, and the
        backward pass uses the same layout.

        Args:
            factors: One matrix of shape (length, rank) for every mode, on this tensor's device.
                If the tensor's values are floating, the factors must have their dtype. The values
                in the factor of `mode` are not used.
            mode: The mode whose rows the result has. A negative number counts from the end.
            weights: A vector of shape (rank,) that multiplies the result's columns. None stands
                for ones.

        Returns:
            A matrix of shape (shape[mode], rank), in the factors' dtype.

        Raises:
            ValueError: If the factors or weights do not fit the tensor or each other in number,
                shape or device.
            TypeError: If their dtypes differ or are not floating, or `mode` is not an integer.
            IndexError: If `mode` is out of range.

        Example:
            >>> x = genten.prepare(torch.tensor([[1.0, 2.0], [0.0, 3.0]]))
            >>> x.mttkrp([torch.ones(2, 1), torch.tensor([[10.0], [1.0]])], 0).tolist()
            [[12.0], [3.0]]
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
        """Returns a copy of the entries, sorted by coordinate.

        A tensor on disk is read into memory for this, with a warning if that exceeds its budget.

        Returns:
            The tuple `(indices, values, shape)`, with int64 indices of shape (order, nnz) and
                values of shape (nnz,). Integer and boolean values come back as float64, and
                half-precision ones as float32, because their repeats were added up in that dtype.

        Example:
            >>> indices, values, shape = genten.prepare(torch.tensor([[0.0, 2], [3, 0]])).coo()
            >>> indices.tolist(), values.tolist(), shape
            ([[0, 1], [1, 0]], [2.0, 3.0], (2, 2))
        """
        indices, values, shape = coalesce(
            self._entries("a copy of the entries")
        ).with_long_indices()
        return indices, values.clone(), shape

    def to(self, device: torch.device | str | int) -> "PreparedTensor":
        """Returns the tensor, prepared on a device.

        A tensor on disk stays on disk, and each part is sent to the device as it is read.

        Args:
            device: The device, in any form that torch takes, such as `"cuda"`.

        Returns:
            This tensor itself if it is on that device already, and otherwise a new one.

        Raises:
            TypeError: If `device` is something else, such as a dtype.

        Example:
            >>> x = genten.prepare(torch.eye(2))
            >>> x.to("cpu") is x
            True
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
    """Copies the table's labels and the count of summed readings from `x`, if it has them."""
    prepared._table_labels = getattr(x, "_table_labels", None)
    prepared._summed_readings = getattr(x, "_summed_readings", 0)
    return prepared


def warn_of_a_dropped_gradient(x: Any) -> bool:
    """Warns if the values of `x` require a gradient, and returns whether it has warned."""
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


# `_restore` checks all its arguments, so `torch.load` may call it under `weights_only`.
torch.serialization.add_safe_globals([_restore])
