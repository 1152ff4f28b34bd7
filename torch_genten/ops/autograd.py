"""Connects the rules of `derivatives` to autograd, forward-mode AD and `torch.func`.

`torch.library.register_autograd` would do for reverse mode alone: under it `torch.func.grad`
raises, and forward mode gives zeros in silence.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import derivatives, sparse
from .derivatives import FACTORS, SOURCE, Operation

_PLAIN = (Tensor, torch.nn.Parameter)


def _run(operation: Operation, tensors: Sequence[Any]) -> Tensor:
    with torch._C._AutoDispatchBelowAutograd():
        return operation(tensors)


def _save(ctx: Any, operation: Operation, tensors: Sequence[Any]) -> None:
    ctx.operation = operation
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _unobserved(tensors: Sequence[Any]) -> bool:
    """Whether these are plain tensors, and nothing records, traces or transforms their use."""
    if (
        torch.is_grad_enabled()
        or forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
    ):
        return False
    return all(
        t is None or (type(t) in _PLAIN and torch._C._has_storage(t) and not t.is_meta)
        for t in tensors
    )


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def backward(ctx: Any, incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if incoming is None:
            return (None,) * len(needed)
        operation, tensors, run = ctx.operation, ctx.saved_tensors, Operation.__call__
        if operation.kind != "prepared" and _unobserved([incoming, *tensors]):
            # Checked again, since a write through NumPy leaves no trace, but once for all.
            sparse.check_contents(tensors[SOURCE], tensors[FACTORS:])
            run = Operation.trusted
        return None, *derivatives.gradients(operation, tensors, needed[1:], incoming, run)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        # torch turns forward mode off here, which would make a jvp of a jvp zero.
        with forward_ad._set_fwd_grad_enabled(True):
            primals = [_primal(tensor) for tensor in ctx.saved_tensors]
            return derivatives.tangent(ctx.operation, primals, tangents)


def _primal(tensor: Tensor | None) -> Tensor | None:
    if tensor is None or not tensor.is_floating_point():
        return tensor
    return forward_ad.unpack_dual(tensor).primal


class GentenOp(_Differentiated):
    """For autograd. This older form of `Function` is several times cheaper to call."""

    @staticmethod
    def forward(ctx: Any, operation: Operation, *tensors: Any) -> Tensor:
        _save(ctx, operation, tensors)
        return _run(operation, tensors)


class GentenFuncOp(_Differentiated):
    """For `torch.func`, which calls `forward` once it has peeled off every transform."""

    @staticmethod
    def forward(operation: Operation, *tensors: Any) -> Tensor:
        return operation(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, inputs[0], inputs[1:])

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Operation, *tensors: Any) -> tuple[Tensor, int]:
        return derivatives.batched(operation, tensors, dims[1:], info.batch_size)


def with_autograd(operation: Operation, tensors: Sequence[Any]) -> Tensor:
    tracked = torch.is_grad_enabled() and torch._C._any_requires_grad(*tensors)
    if tracked or forward_ad._current_level >= 0:
        return GentenOp.apply(operation, *tensors)
    return _run(operation, tensors)


def with_transforms(operation: Operation, tensors: Sequence[Any]) -> Tensor:
    return GentenFuncOp.apply(operation, *tensors)


Route = Callable[[Operation, Sequence[Any]], Tensor]
