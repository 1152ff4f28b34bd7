"""Declares `torch.ops.genten`, and registers a kernel for each layer of torch's dispatcher.

The operators are documented in docs/reference/operators.md.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..support import checks
from . import autocast, autograd, dense, handles, sparse
from .operation import Operation
from .overloads import shortcut_coo_overload
from .torch_private import hidden_from_compiler, register_before_transforms, stored_entries

Kernel = Callable[..., Tensor]
# An operator's call, with its tensors in the order that `operation.py` defines.
Call = tuple[Operation, Sequence[Any]]

_public = torch.library.Library("genten", "DEF")
_public.define("mttkrp(Tensor x, Tensor[] factors, int mode, Tensor? weights=None) -> Tensor")
_public.define(
    "mttkrp.coo(Tensor indices, Tensor values, Tensor[] factors, int mode, "
    "Tensor? weights=None, Tensor? perm=None) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
_public.define(
    "cp_values(Tensor indices, Tensor[] factors, Tensor? weights=None) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
_private = torch.library.Library("_genten", "DEF")
_private.define(
    "prepared_mttkrp(Tensor handle, Tensor[] factors, int mode, Tensor? weights=None) -> Tensor",
    # Compiled code serves every prepared tensor of a shape, but a CUDA graph would replay the
    # first one's memory. So the compiler must leave this operator out of its CUDA graphs, even
    # though it never waits for the GPU.
    tags=[torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe],
)


def _mttkrp(
    x: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None
) -> Tensor:
    if not checks.is_dense(x):
        checks.check_sparse(x)
    checks.check_factors(factors, weights, x.dim(), "x")
    checks.check_lengths(factors, x.shape)
    checks.check_device("x", x, "factors[0]", factors[0].device)
    checks.check_value_dtype("x", x.dtype, factors[0].dtype)
    if not x.is_sparse:
        return dense.mttkrp(x, factors, checks.check_mode(mode, x.dim()), weights)
    if not (x.requires_grad and torch.is_grad_enabled()):
        return torch.ops.genten.mttkrp.coo(*stored_entries(x), factors, mode, weights)
    # Only a coalesced tensor's values carry gradients, and coalescing could hide a bad index.
    if not x.is_coalesced():
        check_bounds(stored_entries(x)[0], x.shape)
        x = x.coalesce()
    return torch.ops.genten.mttkrp.coo(x.indices(), x.values(), factors, mode, weights)


def _coo_call(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
    perm: Tensor | None = None,
) -> Call:
    return Operation("mttkrp", mode), (indices, perm, weights, values, *factors)


def _cp_values_call(
    indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None = None
) -> Call:
    return Operation("cp_values"), (indices, None, weights, None, *factors)


def _prepared_call(
    handle: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None
) -> Call:
    return Operation("prepared", mode), (handle, None, weights, None, *factors)


def _fake_coo(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
    perm: Tensor | None = None,
) -> Tensor:
    mode = sparse.check_mttkrp(indices, values, factors, mode, weights, perm)
    return factors[mode].new_empty(factors[mode].shape)


def _fake_cp_values(
    indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None = None
) -> Tensor:
    sparse.check_cp_values(indices, factors, weights)
    return factors[0].new_empty(indices.shape[1])


def _fake_prepared(
    handle: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None
) -> Tensor:
    return factors[mode].new_empty(factors[mode].shape)


def _register(
    library: Any, operator: Any, kernel: Kernel, fake: Kernel, as_call: Callable[..., Call]
) -> None:
    # The one kernel serves every device, by asking `kernels_for`.
    for key in ("CPU", "CUDA", "CompositeExplicitAutograd"):
        library.impl(operator, hidden_from_compiler(kernel), key)
    torch.library.register_fake(operator, fake, lib=library)

    def transforms_kernel(*arguments: Any) -> Tensor:
        operation, tensors = as_call(*arguments)
        return autograd.GentenFuncOp.apply(operation, *tensors)

    differentiate = autograd.with_autograd
    if not register_before_transforms(library, operator, transforms_kernel):
        differentiate = autograd.with_autograd_alone
        torch.library.register_vmap(operator, autograd.refuse_transforms, lib=library)

    def autograd_kernel(keys: torch.DispatchKeySet, *arguments: Any) -> Tensor:
        return differentiate(keys, *as_call(*arguments))

    library.impl(operator, hidden_from_compiler(autograd_kernel), "Autograd", with_keyset=True)
    _register_autocast(library, operator)


def _register_autocast(library: Any, operator: Any) -> None:
    for device_type, key in autocast.KEYS.items():
        library.impl(operator, hidden_from_compiler(autocast.promoting(operator, device_type)), key)


_ops = torch.ops.genten
shortcut_coo_overload(_ops.mttkrp)
_register(_public, _ops.mttkrp.coo, sparse.mttkrp, _fake_coo, _coo_call)
_register(_public, _ops.cp_values.default, sparse.cp_values, _fake_cp_values, _cp_values_call)
_prepared = torch.ops._genten.prepared_mttkrp.default
_register(_private, _prepared, handles.prepared_mttkrp, _fake_prepared, _prepared_call)
_public.impl(_ops.mttkrp.default, hidden_from_compiler(_mttkrp), "CompositeImplicitAutograd")
register_before_transforms(_public, _ops.mttkrp.default, hidden_from_compiler(_mttkrp))
_register_autocast(_public, _ops.mttkrp.default)
