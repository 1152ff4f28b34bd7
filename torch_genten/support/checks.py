"""Checks of arguments. Each error names the argument, and says what would be accepted."""

import math
import numbers
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_ORDER = 64
FLOATING = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_INTEGRAL = (
    *(torch.bool, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.uint8, torch.uint16, torch.uint32, torch.uint64),
)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Returns the dtype in which values of `dtype` are summed."""
    if not dtype.is_floating_point:
        return torch.float64
    return torch.float64 if dtype == torch.float64 else torch.float32


def check_integer(name: str, value: Any, minimum: int | None = None) -> int:
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but it is {value!r}")
    number = operator.index(value)
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} is {number}, but it must be at least {minimum}")
    return number


def check_seed(name: str, seed: Any) -> int:
    seed = check_integer(name, seed, 0)
    if seed >= 2**64:
        raise ValueError(f"{name} is {seed}, but it must be below 2**64")
    return seed


def check_shape(shape: Any, least_order: int = 2) -> tuple[int, ...]:
    if not hasattr(shape, "__iter__"):
        raise TypeError(f"shape must be a sequence of integers, but it is {shape!r}")
    lengths = tuple(check_integer(f"shape[{m}]", length, 0) for m, length in enumerate(shape))
    check_order("shape", len(lengths), least_order)
    return lengths


def is_dense(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout == torch.strided and not x.is_nested


def check_dense(name: str, tensor: Any, dims: int, form: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a torch tensor, but it is a {type(tensor).__name__}")
    if tensor.layout != torch.strided or tensor.is_nested:
        layout = "nested" if tensor.is_nested else tensor.layout
        raise TypeError(f"{name} must be a dense tensor, but its layout is {layout}")
    if tensor.dim() != dims:
        raise ValueError(f"{name} must have shape {form}, but it has shape {tuple(tensor.shape)}")


def check_device(name: str, tensor: Tensor, other_name: str, device: torch.device) -> None:
    if tensor.device != device:
        raise ValueError(f"{name} is on device {tensor.device}, but {other_name} is on {device}")


def check_order(name: str, order: int, least: int = 2) -> None:
    if order < least:
        raise ValueError(f"{name} must have at least {least} modes, but it has {order}")
    if order > MAX_ORDER:
        raise ValueError(f"{name} has {order:,} modes, but the limit is {MAX_ORDER}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(choices)}")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Takes Python's and NumPy's booleans, and the integers 0 and 1."""
    if not (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, but it is {value!r}")
    return bool(value)


def check_nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} is {value}, but it must be finite and at least 0")
    return float(value)


def check_mode(mode: int, order: int, name: str = "mode") -> int:
    """Returns the mode, counted from 0."""
    if not -order <= mode < order:
        raise IndexError(
            f"{name} is {mode}, but with {order} modes it must be from {-order} to {order - 1}"
        )
    return mode % order


def check_factors(factors: Sequence[Tensor], weights: Tensor | None, order: int, of: str) -> None:
    """Requires one matrix for each mode of `of`, all alike in rank, dtype and device."""
    check_order(of, order)
    if len(factors) != order:
        raise ValueError(f"factors has {len(factors)} matrices, but {of} has {order} modes")
    first = factors[0]
    check_dense("factors[0]", first, 2, "(length, rank)")
    if first.dtype not in FLOATING:
        raise TypeError(
            f"factors[0] has dtype {first.dtype}; use float32, float64, float16 or bfloat16"
        )
    others = [(f"factors[{m}]", factors[m], 2, "(length, rank)") for m in range(1, order)]
    if weights is not None:
        others.append(("weights", weights, 1, "(rank,)"))
    dtype, device, rank = first.dtype, first.device, first.shape[1]
    for name, tensor, dims, form in others:
        check_dense(name, tensor, dims, form)
        check_device(name, tensor, "factors[0]", device)
        if tensor.dtype != dtype:
            raise TypeError(f"{name} has dtype {tensor.dtype}, but factors[0] has {dtype}")
        if tensor.shape[-1] != rank:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but factors[0] has rank {rank}"
            )


def check_lengths(factors: Sequence[Tensor], shape: Sequence[int], name: str = "factors") -> None:
    for mode, (factor, length) in enumerate(zip(factors, shape, strict=True)):
        if factor.shape[0] != length:
            raise ValueError(
                f"{name}[{mode}] has {factor.shape[0]} rows, "
                f"but mode {mode} of x has length {length}"
            )


def check_index_dtype(name: str, tensor: Tensor) -> None:
    if tensor.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"{name} has dtype {tensor.dtype}; use int64 or int32")


def check_indices(indices: Tensor) -> None:
    check_dense("indices", indices, 2, "(order, nnz)")
    check_index_dtype("indices", indices)


def check_per_nonzero(name: str, tensor: Tensor, indices: Tensor) -> None:
    check_dense(name, tensor, 1, "(nnz,)")
    check_device(name, tensor, "indices", indices.device)
    if tensor.shape[0] != indices.shape[1]:
        raise ValueError(
            f"{name} has {tensor.shape[0]} entries, but indices has shape "
            f"{tuple(indices.shape)}, which is (order, nnz)"
        )


def check_real(name: str, dtype: torch.dtype) -> None:
    if dtype not in FLOATING and dtype not in _INTEGRAL:
        raise TypeError(f"{name} has dtype {dtype}; use a real floating, integer or boolean dtype")


def check_value_dtype(name: str, dtype: torch.dtype, factor_dtype: torch.dtype) -> None:
    check_real(name, dtype)
    if dtype.is_floating_point and dtype != factor_dtype:
        raise TypeError(
            f"{name} has dtype {dtype}, but the factors have {factor_dtype}; cast one of them"
        )


def check_sparse(x: Tensor, least_order: int = 2) -> None:
    if x.is_nested:
        raise TypeError("x is a nested tensor, which has no single shape")
    if x.layout != torch.sparse_coo:
        raise TypeError(f"x has layout {x.layout}; convert it with x.to_sparse_coo()")
    if x.dense_dim():
        raise ValueError(
            f"x is a hybrid tensor with {x.dense_dim()} dense dimensions; all must be sparse"
        )
    check_order("x", x.dim(), least_order)
