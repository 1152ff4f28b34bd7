"""The bodies of the operators on coordinates: check, allocate, and run a kernel.

On a CPU, one native call does all three for the usual arguments. It returns None for unusual or bad
arguments, and the Python code here then takes over.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels import kernels_for, one_call
from ..kernels.allocation import empty
from ..kernels.bounds import check_bounds
from ..kernels.plain import Kernels
from ..kernels.plain.products import MODEL_VALUES
from ..support import checks
from . import late_checks
from .torch_private import empty_on_cpu

native_partials = functools.partial(one_call.partials, empty_on_cpu)


def check_cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None) -> None:
    checks.check_indices(indices)
    checks.check_factors(factors, weights, indices.shape[0], "indices")
    checks.check_device("indices", indices, "factors[0]", factors[0].device)


def check_mttkrp(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None,
    perm: Tensor | None,
) -> int:
    """Checks all but the contents of the tensors. Returns the mode, counted from 0."""
    check_cp_values(indices, factors, weights)
    checks.check_per_nonzero("values", values, indices)
    checks.check_value_dtype("values", values.dtype, factors[0].dtype)
    if perm is not None:
        checks.check_per_nonzero("perm", perm, indices)
        checks.check_index_dtype("perm", perm)
    return checks.check_mode(mode, len(factors))


def _operand(tensor: Tensor, dtype: torch.dtype, kernels: Kernels) -> Tensor:
    """Makes a tensor contiguous, and casts it unless the kernels widen it as they load it."""
    if tensor.dtype != dtype and not (kernels.loads_half_precision and tensor.is_floating_point()):
        tensor = tensor.to(dtype)
    return tensor.contiguous()


def weighted(out: Tensor, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Multiplies the columns of `out` by the weights, in place, and casts it to `dtype`."""
    out = out if weights is None else out.mul_(weights)
    return out if out.dtype == dtype else out.to(dtype)


def passes(
    indices: Tensor,
    values: Tensor | None,
    factors: Sequence[Tensor],
    weights: Tensor | None,
    modes: Sequence[int],
) -> list[Tensor]:
    """Returns the unweighted MTTKRP for each of `modes`, or the values for `MODEL_VALUES`.

    It checks only that the indices are in range. The results have the dtype in which they were
    summed.
    """
    device, dtype = indices.device, checks.working_dtype(factors[0].dtype)
    kernels, nnz = kernels_for(device), indices.shape[1]
    shape = [len(factor) for factor in factors]
    late = _checks_late(indices, shape, [values, weights, *factors])
    sizes = [(nnz,) if mode == MODEL_VALUES else factors[mode].shape for mode in modes]
    outs = [empty(*size, dtype=dtype, device=device) for size in sizes]
    if nnz == 0 or factors[0].shape[1] == 0:
        check_bounds(indices, shape)
        return [out.zero_() for out in outs]
    # A single MTTKRP never reads its own mode's factor, so that factor need not be converted.
    unread = modes[0] if len(modes) == 1 else None
    inputs = [f if m == unread else _operand(f, dtype, kernels) for m, f in enumerate(factors)]
    values = None if values is None else _operand(values, dtype, kernels)
    weights = (
        weights.to(dtype).contiguous() if weights is not None and MODEL_VALUES in modes else None
    )
    if late:
        guarded = late_checks.guard(indices, shape, None, 0)
        if MODEL_VALUES in modes:
            weights = outs[0].new_ones(inputs[0].shape[1]) if weights is None else weights
            weights = guarded.poisoned(weights)
        values = None if values is None else guarded.poisoned(values)
        indices = guarded.indices
    else:
        check_bounds(indices, shape)
    kernels.passes(indices, values, inputs, weights, modes, outs)
    return outs


def _checks_late(indices: Tensor, shape: list[int], operands: list[Tensor | None]) -> bool:
    """Says whether this call's indices will be checked late, without waiting for the GPU.

    It first raises the error of any earlier call whose late check has failed.
    """
    late_checks.raise_earlier_fault(indices.device)
    return late_checks.are_wanted(indices.device, operands) and 0 not in (indices.shape[1], *shape)


def mttkrp(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
    perm: Tensor | None = None,
) -> Tensor:
    order = len(factors)
    if perm is None and -order <= mode < order:
        found = native_partials(indices, values, weights, factors, (mode % order,))
        if found is not None:
            return found[0]
    mode = check_mttkrp(indices, values, factors, mode, weights, perm)
    if perm is None:
        (out,) = passes(indices, values, factors, weights, [mode])
    else:
        out = _permuted_mttkrp(indices, values, factors, mode, weights, perm)
    return weighted(out, weights, factors[0].dtype)


def _permuted_mttkrp(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None,
    perm: Tensor,
) -> Tensor:
    shape, guarded = [len(factor) for factor in factors], None
    if _checks_late(indices, shape, [values, weights, *factors]):
        guarded = late_checks.guard(indices, shape, perm, mode)
        indices, perm = guarded.indices, perm.clamp(0, len(perm) - 1)
    else:
        check_bounds(indices, shape, perm, mode)
    kernels = kernels_for(indices.device)
    dtype = checks.working_dtype(factors[0].dtype)
    out = empty(*factors[mode].shape, dtype=dtype, device=indices.device)
    inputs = [_operand(factor, dtype, kernels) for m, factor in enumerate(factors) if m != mode]
    values = _operand(values, dtype, kernels)
    values = values if guarded is None else guarded.poisoned(values)
    if out.numel():
        kernels.permuted(indices, values, inputs, mode, perm.contiguous(), out)
    return out


def cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None = None) -> Tensor:
    found = native_partials(indices, None, weights, factors, (MODEL_VALUES,))
    if found is not None:
        return found[0]
    check_cp_values(indices, factors, weights)
    (out,) = passes(indices, None, factors, weights, [MODEL_VALUES])
    return weighted(out, None, factors[0].dtype)


def trusted_cp_values(indices: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Returns a model's values at coordinates that were checked, for a rank of 1 or more."""
    kernels = kernels_for(indices.device)
    dtype = checks.working_dtype(factors[0].dtype)
    out = empty(indices.shape[1], dtype=dtype, device=indices.device)
    inputs = [_operand(factor, dtype, kernels) for factor in factors]
    kernels.cp_values(indices, inputs, out.new_ones(factors[0].shape[1]), out)
    return weighted(out, None, factors[0].dtype)
