"""Declares `torch.ops.genten`, and registers a kernel for each of torch's layers."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..support import checks
from . import autocast, autograd, dense, handles, sparse
from .derivatives import Operation
from .overloads import MttkrpPacket

Kernel = Callable[..., Tensor]

# Reached before any transform of `torch.func` looks at the call.
_TRANSFORMS = "FuncTorchDynamicLayerFrontMode"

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
    tags=[torch.Tag.pt2_compliant_tag],
)


def _untraced(kernel: Kernel) -> Kernel:
    """After a graph break, `torch.compile` would try to trace a kernel's own Python.

    Asking it not to would import the compiler, which takes a second, so wait until someone has.
    """
    disabled = functools.cache(lambda: torch.compiler.disable(kernel))

    def guarded(*arguments: Any) -> Tensor:
        return (disabled() if "torch._dynamo" in sys.modules else kernel)(*arguments)

    never = torch._C._dynamo.eval_frame._FrameAction.SKIP
    strategy = torch._C._dynamo.eval_frame._FrameExecStrategy(never, never)
    torch._C._dynamo.eval_frame.set_code_exec_strategy(guarded.__code__, strategy)
    return guarded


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
        return torch.ops.genten.mttkrp.coo(x._indices(), x._values(), factors, mode, weights)
    # Only a coalesced tensor's values carry gradients, and coalescing could hide a bad index.
    if not x.is_coalesced():
        check_bounds(x._indices(), x.shape)
        x = x.coalesce()
    return torch.ops.genten.mttkrp.coo(x.indices(), x.values(), factors, mode, weights)


def _route_coo(
    route: autograd.Route,
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
    perm: Tensor | None = None,
) -> Tensor:
    return route(Operation("mttkrp", mode), (indices, perm, values, weights, *factors))


def _route_cp_values(
    route: autograd.Route, indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None = None
) -> Tensor:
    return route(Operation("cp_values"), (indices, None, None, weights, *factors))


def _route_prepared(
    route: autograd.Route,
    handle: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
) -> Tensor:
    return route(Operation("prepared", mode), (handle, None, None, weights, *factors))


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


def _register(library: Any, operator: Any, kernel: Kernel, fake: Kernel, route: Kernel) -> None:
    # The kernel chooses C++ or Triton by device. On any other it raises, and names the device.
    for key in ("CPU", "CUDA", "CompositeExplicitAutograd"):
        library.impl(operator, _untraced(kernel), key)
    torch.library.register_fake(operator, fake, lib=library)
    library.impl(operator, _untraced(functools.partial(route, autograd.with_autograd)), "Autograd")
    library.impl(operator, functools.partial(route, autograd.with_transforms), _TRANSFORMS)
    _register_autocast(library, operator)


def _register_autocast(library: Any, operator: Any) -> None:
    for key in autocast.KEYS:
        library.impl(operator, _untraced(autocast.promoting(operator)), key)


_ops = torch.ops.genten
_ops.mttkrp.__class__ = MttkrpPacket
_register(_public, _ops.mttkrp.coo, sparse.mttkrp, _fake_coo, _route_coo)
_register(_public, _ops.cp_values.default, sparse.cp_values, _fake_cp_values, _route_cp_values)
_register(
    _private,
    torch.ops._genten.prepared_mttkrp.default,
    handles.prepared_mttkrp,
    _fake_prepared,
    _route_prepared,
)
for _key in ("CompositeImplicitAutograd", _TRANSFORMS):
    _public.impl(_ops.mttkrp.default, _untraced(_mttkrp), _key)
_register_autocast(_public, _ops.mttkrp.default)
