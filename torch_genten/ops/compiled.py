"""Registers `_genten::partials`, which stands for our operators in code compiled for a CPU.

A backward pass is then one call, and no call passes through the layer of autograd again.

The compiler is never given the plain expression with `index_select`. At 128 entries its code is
about as fast as ours, but it takes an index of -1 for the last row, and one past the end aborts the
process.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.one_call import serves_device
from .partials import BY_VALUES, BY_WEIGHTS, through_kernels
from .sparse import native_partials
from .torch_private import hidden_from_compiler, surely_untraced

_library = torch.library.Library("_genten", "FRAGMENT")
# Torch's cache of compiled code outlives an upgrade of this package, so the schema must not change.
_library.define(
    "partials(Tensor indices, Tensor? values, Tensor? weights, Tensor[] factors, int[] wanted) "
    "-> Tensor[]",
    tags=[torch.Tag.pt2_compliant_tag],
)
partials = torch.ops._genten.partials.default


def serves(tensors: Sequence[Any]) -> bool:
    """Says whether `torch.compile` is tracing these tensors, and may use `partials` for them.

    An exported program must keep the public operators. So must a subclass, which may have a rule
    for them.
    """
    return (
        torch.compiler.is_compiling()
        and not torch.compiler.is_exporting()
        and all(tensor is None or serves_device(tensor) for tensor in tensors)
        and not any(hasattr(tensor, "__tensor_flatten__") for tensor in tensors)
    )


def _fake(
    indices: Tensor,
    values: Tensor | None,
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
) -> list[Tensor]:
    shapes = {BY_VALUES: indices.shape[1:], BY_WEIGHTS: factors[0].shape[1:]}
    return [factors[0].new_empty(shapes[by] if by < 0 else factors[by].shape) for by in wanted]


def _shortcut_dispatcher(operator: Any) -> None:
    """Makes the operator go straight to the native call when nothing traces the call."""
    dispatch = type(operator).__call__

    def call(self: Any, /, *arguments: Any, **options: Any) -> list[Tensor]:
        found = native_partials(*arguments, **options) if surely_untraced(()) else None
        return dispatch(self, *arguments, **options) if found is None else found

    # If this version of torch refuses the subclass, calls still work, only more slowly.
    with contextlib.suppress(TypeError):
        operator.__class__ = type("PartialsOverload", (type(operator),), {"__call__": call})


_library.impl(partials, hidden_from_compiler(through_kernels), "CPU")
_library.impl(partials, torch.library.fallthrough_kernel, "Autograd")
torch.library.register_fake(partials, _fake, lib=_library)
_shortcut_dispatcher(partials)
