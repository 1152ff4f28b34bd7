"""Converts the NumPy arrays and dtypes that a TensorLy script may pass into torch's."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.precision import in_widest_dtype
from ..support import checks
from ..tensors.arrays import can_hold_a_mask, convert_array, convert_model, from_numpy, is_model
from ..tensors.coo import as_torch, checked_coo


def torch_dtype(dtype: Any) -> Any:
    """Returns the torch dtype for a NumPy one, and anything else unchanged.

    `tensorly.float64` and the like remain NumPy's dtypes even after `set_backend`.
    """
    if isinstance(dtype, np.dtype | type | str):
        with contextlib.suppress(TypeError):
            return torch.from_numpy(np.empty(0, dtype)).dtype
    return dtype


def as_tensor(item: Any) -> Any:
    """Makes a dense or COO tensor of any library's array. Anything else is returned as it is."""
    # The mask of a masked array is ignored here, as NumPy's own functions ignore it.
    converted = convert_array(item.data if can_hold_a_mask(item) else item)
    x = item if converted is None else converted.with_zeros_unstored()
    if converted is None or isinstance(x, Tensor):
        return x
    return as_torch(checked_coo(x, least_order=1), coalesced=False)


def as_argument(item: Any) -> Any:
    """Converts the arrays among a backend function's arguments, but for shapes and axes."""
    if type(item) in (list, tuple):
        return type(item)(map(as_argument, item))
    whole_numbers = isinstance(item, np.ndarray) and item.dtype.kind in "iu" and item.ndim < 2
    return item if whole_numbers or isinstance(item, Tensor) else as_tensor(item)


def as_dense_mask(mask: Any, like: Tensor) -> Any:
    """Casts a dense mask to the dtype and device of `like`.

    TensorLy computes `1 - mask`, which torch refuses for booleans.
    """
    mask = as_tensor(mask)
    return mask.to(like.device, like.dtype) if checks.is_dense(mask) else mask


def convert_arguments(given: dict[str, Any], takes_a_mask: bool, name: str = "tensor") -> None:
    """Converts the arguments of a decomposition, in place. `name` is that of its tensor."""
    tensor = given[name]
    if can_hold_a_mask(tensor) and np.ma.is_masked(tensor):
        if not takes_a_mask:
            raise ValueError("the array has masked cells, but this function takes no mask")
        known, other = from_numpy(~tensor.mask), as_tensor(given.get("mask"))
        tensor, given["mask"] = tensor.filled(0), known if other is None else known * other
    tensor = as_tensor(tensor)
    if checks.is_dense(tensor):
        exact = not (tensor.is_floating_point() or tensor.is_complex())
        tensor = in_widest_dtype(tensor) if exact else tensor
        if given.get("mask") is not None:
            given["mask"] = as_dense_mask(given["mask"], tensor)
            tensor = _finite_under_mask(tensor, given["mask"])
    given[name] = tensor
    if isinstance(given.get("rank"), np.integer):
        given["rank"] = int(given["rank"])


def convert_slices(given: dict[str, Any]) -> None:
    """Converts PARAFAC2's list of matrices, and its list of masks."""
    slices, masks = given["tensor_slices"], given.get("mask")
    masks = [None] * len(slices) if masks is None else masks
    pairs = [{"tensor": x, "mask": mask} for x, mask in zip(slices, masks, strict=True)]
    for pair in pairs:
        convert_arguments(pair, takes_a_mask=True)
    given["tensor_slices"] = [pair["tensor"] for pair in pairs]
    if any(pair["mask"] is not None for pair in pairs):
        given["mask"] = [
            torch.ones_like(pair["tensor"]) if pair["mask"] is None else pair["mask"]
            for pair in pairs
        ]


def _finite_under_mask(tensor: Tensor, mask: Any) -> Tensor:
    """Zeroes NaN and infinity in masked cells, which TensorLy's product with 0 would keep."""
    if not checks.is_dense(mask):
        return tensor
    return tensor.masked_fill((mask == 0) & ~tensor.isfinite(), 0)


def convert_start(given: dict[str, Any]) -> None:
    """Converts the `init` of a CP decomposition, in place."""
    tensor = given["tensor"]
    if is_model(init := given.get("init")) and not _holds_tensors(init):
        weights, factors = convert_model(init)
        given["init"] = _like(weights, tensor), [_like(factor, tensor) for factor in factors]


def _holds_tensors(model: Any) -> bool:
    factors = model[1] if isinstance(model, tuple | list) else getattr(model, "factors", [None])
    return all(isinstance(factor, Tensor) for factor in factors)


def _like(array: Tensor | None, tensor: Any) -> Tensor | None:
    dtype = (
        tensor.dtype if tensor.dtype.is_floating_point or tensor.dtype.is_complex else torch.float64
    )
    return None if array is None else array.to(tensor.device, dtype, copy=True)
