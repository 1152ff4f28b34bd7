"""Several results from the same operands, as a backward pass wants them.

Both operators are partial derivatives of one sum, which csrc/partials.h writes out. Each function
here takes (indices, values, weights, factors, wanted), and returns the derivatives that `wanted`
lists in ascending order: `BY_WEIGHTS`, `BY_VALUES`, or a mode's number for its factor.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..kernels.plain.products import MODEL_VALUES
from . import sparse
from .operation import Kind, Operation

BY_WEIGHTS, BY_VALUES = -2, MODEL_VALUES

Partials = Callable[..., list[Tensor]]


def _from_passes(
    passes: Callable[[list[int]], list[Tensor]],
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
) -> list[Tensor]:
    """Assembles the derivatives from `passes`, which gives unweighted MTTKRPs or model values."""
    modes = [by for by in wanted if by != BY_WEIGHTS]
    # The derivative by the weights follows from the MTTKRP along any mode.
    any_mode = max(0, *wanted)
    if BY_WEIGHTS in wanted and any_mode not in modes:
        modes.append(any_mode)
    products = dict(zip(modes, passes(modes), strict=True))

    def partial(by: int) -> Tensor:
        if by == BY_WEIGHTS:
            return (products[any_mode] * factors[any_mode]).sum(0)
        return products[by] if by == BY_VALUES or weights is None else products[by] * weights

    return list(map(partial, wanted))


def through_operators(
    source: Tensor,
    values: Tensor | None,
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
    kind: Kind = "mttkrp",
) -> list[Tensor]:
    """Calls an operator for each derivative, so that torch can differentiate and transform it."""

    def one_pass(mode: int) -> Tensor:
        if mode == BY_VALUES:
            return Operation("cp_values")([source, None, weights, None, *factors])
        return Operation(kind, mode)([source, None, None, values, *factors])

    return _from_passes(lambda modes: list(map(one_pass, modes)), weights, factors, wanted)


def through_kernels(
    indices: Tensor,
    values: Tensor | None,
    weights: Tensor | None,
    factors: Sequence[Tensor],
    wanted: Sequence[int],
) -> list[Tensor]:
    """Calls the kernels directly, and checks the indices once for all the passes.

    The forward pass checked them too, but autograd cannot detect a later write through NumPy.
    """
    found = sparse.native_partials(indices, values, weights, factors, wanted)
    if found is not None:
        return found
    if values is None:
        sparse.check_cp_values(indices, factors, weights)
    else:
        sparse.check_mttkrp(indices, values, factors, 0, weights, None)

    def passes(modes: list[int]) -> list[Tensor]:
        outs = sparse.passes(indices, values, factors, weights, modes)
        return [sparse.weighted(out, None, factors[0].dtype) for out in outs]

    return _from_passes(passes, weights, factors, wanted)
