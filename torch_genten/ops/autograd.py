"""Connects the rules of `derivatives` and `batches` to autograd, forward-mode AD and `torch.func`.

`torch.library.register_autograd` would do for reverse mode alone: under it `torch.func.grad`
raises, and forward mode gives zeros in silence.
"""

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import DispatchKey, DispatchKeySet, Tensor
from torch.autograd import forward_ad

from . import batches, compiled, derivatives, partials, torch_private
from .operation import FACTORS, PERM, WEIGHTS, Operation

_PLAIN = (Tensor, torch.nn.Parameter)
# A set of keys has a bit for each layer, in the order in which they run from the top down, and
# ADInplaceOrView is the first below autograd. The Python dispatcher takes part in every layer.
BELOW_AUTOGRAD = DispatchKeySet(DispatchKey.PythonDispatcher) | DispatchKeySet.from_raw_repr(
    2 * DispatchKeySet(DispatchKey.ADInplaceOrView).raw_repr() - 1
)


def _save(ctx: Any, tensors: Sequence[Any]) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _any_tangent(tensors: Sequence[Tensor]) -> bool:
    if torch_private.surely_outside_forward_mode():
        return False
    floating = (tensor for tensor in tensors if tensor.is_floating_point())
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in floating)


def is_differentiated(tensors: Sequence[Tensor]) -> bool:
    """Says whether reverse-mode or forward-mode autograd tracks any of these tensors."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return _any_tangent(tensors)


def _primal(tensor: Tensor | None) -> Tensor | None:
    if tensor is None or not tensor.is_floating_point():
        return tensor
    return forward_ad.unpack_dual(tensor).primal


def may_skip_dispatcher(tensors: Sequence[Any]) -> bool:
    """Says whether these are plain tensors, and nothing records, traces or transforms their use."""
    if torch.is_grad_enabled():
        return False
    given = [tensor for tensor in tensors if tensor is not None]
    for tensor in given:
        if type(tensor) not in _PLAIN or tensor.is_meta:
            return False
    return torch_private.surely_untraced(given) and not _any_tangent(given)


@functools.cache
def _only_the_body_is_left(raw_keys: int) -> bool:
    """Says whether the next dispatch key below autograd is a device's, which runs the kernel."""
    below = DispatchKeySet.from_raw_repr(raw_keys) & BELOW_AUTOGRAD
    return below.highestPriorityTypeId() in (DispatchKey.CPU, DispatchKey.CUDA)


def _run_below(keys: DispatchKeySet, operation: Operation, tensors: Sequence[Any]) -> Tensor:
    """Runs the layers of `keys` that lie below autograd."""
    if _only_the_body_is_left(keys.raw_repr()):
        return operation.run_body(tensors)
    if operation.kind != "prepared" and tensors[PERM] is None and compiled.serves(tensors):
        operation.check(tensors)
        indices, _, weights, values, *factors = tensors
        ignored = operation.ignored(tensors)
        by = partials.BY_VALUES if ignored is None else ignored - FACTORS
        return compiled.partials(indices, values, weights, factors, [by])[0]
    return operation.redispatch(keys & BELOW_AUTOGRAD, tensors)


def _way_to_partials(tensors: Sequence[Any]) -> partials.Partials:
    """Returns the fastest way to compute derivatives that any tracer or transform still sees."""
    if may_skip_dispatcher(tensors):
        return partials.through_kernels
    if torch_private.surely_transformed():
        return _through_one_function
    given = [tensor for tensor in tensors if tensor is not None]
    if (
        torch_private.surely_untransformed()
        and compiled.serves(given)
        and not is_differentiated(given)
    ):
        return compiled.partials
    return partials.through_operators


class _Differentiated(torch.autograd.Function):
    """The derivative rules of both functions below. `apply` takes the call, then the tensors."""

    @staticmethod
    @torch_private.hidden_from_compiler
    def backward(ctx: Any, incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad
        if incoming is None:
            return (None,) * len(needed)
        tensors = ctx.saved_tensors
        if ctx.operation.kind == "prepared":
            compute: partials.Partials = functools.partial(
                partials.through_operators, kind="prepared"
            )
        else:
            compute = _way_to_partials((incoming, *tensors))
        return None, *derivatives.gradients(ctx.operation, tensors, needed[1:], incoming, compute)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        with torch_private.forward_mode_enabled():
            primals = [_primal(tensor) for tensor in ctx.saved_tensors]
            return derivatives.tangent(ctx.operation, primals, tangents)


class GentenOp(_Differentiated):
    """The function for plain autograd. Without `setup_context` it is several times cheaper."""

    @staticmethod
    def forward(ctx: Any, call: tuple[DispatchKeySet, Operation], *tensors: Any) -> Tensor:
        keys, ctx.operation = call
        _save(ctx, tensors)
        return _run_below(keys, ctx.operation, tensors)


# Skip `Function.apply` and call its base class's. It would only prepare for `torch.func`, whose
# transforms have been unwrapped by the time this runs.
_record = super(torch.autograd.Function, GentenOp).apply


class GentenFuncOp(_Differentiated):
    """The function for `torch.func`, which calls `forward` after unwrapping every transform."""

    @staticmethod
    def forward(operation: Operation, *tensors: Any) -> Tensor:
        return operation(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operation = inputs[0]
        _save(ctx, inputs[1:])

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Operation, *tensors: Any) -> tuple[Tensor, int]:
        return batches.run_batch(operation, tensors, dims[1:], info.batch_size)


class GentenFuncPartials(torch.autograd.Function):
    """All the derivatives of a backward pass under `torch.func`, as a single function.

    Torch spends nearly a millisecond on each function there, so one call beats one for each result.
    The first argument lists the wanted derivatives, and the tensors follow in the common order.
    """

    @staticmethod
    def forward(wanted: tuple[int, ...], *tensors: Any) -> tuple[Tensor, ...]:
        indices, _, weights, values, *factors = tensors
        return tuple(_way_to_partials(tensors)(indices, values, weights, factors, wanted))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.wanted = inputs[0]
        _save(ctx, inputs[1:])

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        directions = {FACTORS + by: slope for by, slope in zip(ctx.wanted, incoming, strict=True)}
        wanted = [at - FACTORS for at in range(WEIGHTS, len(tensors)) if needed[at]]
        compute = _way_to_partials((*incoming, *tensors))
        found = iter(derivatives.second_derivatives(tensors, directions, wanted, compute))
        return None, *(next(found) if is_needed else None for is_needed in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        with torch_private.forward_mode_enabled():
            primals = [_primal(tensor) for tensor in ctx.saved_tensors]
            directions = dict(enumerate(tangents))
            compute = partials.through_operators
            return tuple(derivatives.second_derivatives(primals, directions, ctx.wanted, compute))

    @staticmethod
    def vmap(info: Any, dims: Any, wanted: tuple[int, ...], *tensors: Any) -> tuple[Any, int]:
        batch = batches.Batch(tensors, dims[1:], info.batch_size)
        return tuple(batches.batch_of_partials(batch, wanted, _way_to_partials)), 0


def _through_one_function(
    indices: Tensor,
    values: Tensor | None,
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
) -> list[Tensor]:
    if len(wanted) == 1:
        return partials.through_operators(indices, values, weights, factors, wanted)
    return list(GentenFuncPartials.apply(tuple(wanted), indices, None, weights, values, *factors))


def with_autograd(keys: DispatchKeySet, operation: Operation, tensors: Sequence[Any]) -> Tensor:
    """Runs the layers of `keys` that lie below autograd, and records the call if that is needed."""
    if is_differentiated([tensor for tensor in tensors if tensor is not None]):
        return _record((keys, operation), *tensors)
    return _run_below(keys, operation, tensors)


def refuse_transforms(*_: object) -> NoReturn:
    """Raises in place of `GentenFuncOp`, if torch lacks the dispatch key of `torch.func`."""
    raise torch_private.unsupported(
        "torch.func through genten's operators", torch_private.TRANSFORMS_KEY
    )


def with_autograd_alone(
    keys: DispatchKeySet, operation: Operation, tensors: Sequence[Any]
) -> Tensor:
    """Replaces `with_autograd` if torch lacks the key of `torch.func`, and refuses transforms."""
    unwrap = functools.partial(torch.func.debug_unwrap, recurse=False)
    if any(tensor is not None and unwrap(tensor) is not tensor for tensor in tensors):
        refuse_transforms()
    return with_autograd(keys, operation, tensors)
