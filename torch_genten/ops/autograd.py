"""Connects the rules of `derivatives` to autograd, forward-mode AD and `torch.func`.

`torch.library.register_autograd` would do for reverse mode alone: under it `torch.func.grad`
raises, and forward mode gives zeros in silence.
"""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import DispatchKey, DispatchKeySet, Tensor
from torch.autograd import forward_ad

from . import derivatives, torch_private
from .derivatives import Operation

_PLAIN = (Tensor, torch.nn.Parameter)
# A set of keys has a bit for each layer, in the order in which they run from the top down, and
# ADInplaceOrView is the first below autograd. The Python dispatcher takes part in every layer.
BELOW_AUTOGRAD = DispatchKeySet(DispatchKey.PythonDispatcher) | DispatchKeySet.from_raw_repr(
    2 * DispatchKeySet(DispatchKey.ADInplaceOrView).raw_repr() - 1
)


def _save(ctx: Any, operation: Operation, tensors: Sequence[Any]) -> None:
    ctx.operation = operation
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _has_tangent(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and forward_ad.unpack_dual(tensor).tangent is not None


def is_differentiated(tensors: Sequence[Tensor]) -> bool:
    """Says whether reverse or forward mode follows any of these tensors."""
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return tracked or any(map(_has_tangent, tensors))


def _primal(tensor: Tensor | None) -> Tensor | None:
    if tensor is None or not tensor.is_floating_point():
        return tensor
    return forward_ad.unpack_dual(tensor).primal


def may_skip_dispatcher(tensors: Sequence[Any]) -> bool:
    """Says whether these are plain tensors, and nothing records, traces or transforms their use."""
    given = [tensor for tensor in tensors if tensor is not None]
    return (
        not torch.is_grad_enabled()
        and all(type(tensor) in _PLAIN and not tensor.is_meta for tensor in given)
        and torch_private.surely_untraced(given)
        and not any(map(_has_tangent, given))
    )


class _Differentiated(torch.autograd.Function):
    """The first argument of `apply` says what to run, and the tensors follow it."""

    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if incoming is None:
            return (None,) * len(needed)
        operation, tensors = ctx.operation, ctx.saved_tensors
        direct = operation.kind != "prepared" and may_skip_dispatcher([incoming, *tensors])
        return None, *derivatives.gradients(operation, tensors, needed[1:], incoming, direct)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        with torch_private.forward_mode_enabled():
            primals = [_primal(tensor) for tensor in ctx.saved_tensors]
            return derivatives.tangent(ctx.operation, primals, tangents)


class GentenOp(_Differentiated):
    """Serves autograd. This older form of `Function` is several times cheaper to call."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Operation, DispatchKeySet], *tensors: Any) -> Tensor:
        operation, keys = call
        _save(ctx, operation, tensors)
        return operation.redispatch(keys, tensors)


class GentenFuncOp(_Differentiated):
    """Serves `torch.func`, which calls `forward` once it has peeled off every transform."""

    @staticmethod
    def forward(operation: Operation, *tensors: Any) -> Tensor:
        return operation(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[0], inputs[1:])

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Operation, *tensors: Any) -> tuple[Tensor, int]:
        return derivatives.batched(operation, tensors, dims[1:], info.batch_size)


def with_autograd(keys: DispatchKeySet, operation: Operation, tensors: Sequence[Any]) -> Tensor:
    """Runs the layers of `keys` that lie below autograd, and records the call if that is needed."""
    below, given = keys & BELOW_AUTOGRAD, [tensor for tensor in tensors if tensor is not None]
    if is_differentiated(given):
        return GentenOp.apply((operation, below), *tensors)
    return operation.redispatch(below, tensors)


def refuse_transforms(*_: object) -> NoReturn:
    """Stands in for `GentenFuncOp` where torch offers no place for it."""
    raise torch_private.unsupported(
        "torch.func through genten's operators", torch_private.TRANSFORMS_KEY
    )


def with_autograd_alone(
    keys: DispatchKeySet, operation: Operation, tensors: Sequence[Any]
) -> Tensor:
    """Stands in for `with_autograd` there, since transformed calls then arrive at its layer."""
    unwrap = functools.partial(torch.func.debug_unwrap, recurse=False)
    if any(tensor is not None and unwrap(tensor) is not tensor for tensor in tensors):
        refuse_transforms()
    return with_autograd(keys, operation, tensors)
