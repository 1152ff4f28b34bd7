"""The bodies of the operators on coordinates: check, allocate, and run a kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.allocation import empty
from ..kernels.bounds import check_bounds
from ..kernels.plain import Kernels
from ..support import checks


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


def check_contents(
    indices: Tensor, factors: Sequence[Tensor], perm: Tensor | None = None, mode: int = 0
) -> None:
    check_bounds(indices, [factor.shape[0] for factor in factors], perm, mode)


def _operand(tensor: Tensor, dtype: torch.dtype, kernels: Kernels) -> Tensor:
    """Makes a tensor contiguous, and casts it unless the kernels widen it as they load it."""
    if tensor.dtype != dtype and not (kernels.loads_half_precision and tensor.is_floating_point()):
        tensor = tensor.to(dtype)
    return tensor.contiguous()


def weighted(out: Tensor, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Finishes an MTTKRP that was summed in `out`."""
    out = out if weights is None else out.mul_(weights)
    return out if out.dtype == dtype else out.to(dtype)


def mttkrp(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None = None,
    perm: Tensor | None = None,
) -> Tensor:
    mode = check_mttkrp(indices, values, factors, mode, weights, perm)
    check_contents(indices, factors, perm, mode)
    return trusted_mttkrp(indices, values, factors, mode, weights, perm)


def trusted_mttkrp(
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    weights: Tensor | None,
    perm: Tensor | None,
) -> Tensor:
    kernels = kernels_for(indices.device)
    dtype = checks.working_dtype(factors[0].dtype)
    out = empty(*factors[mode].shape, dtype=dtype, device=indices.device)
    inputs = [_operand(factor, dtype, kernels) for m, factor in enumerate(factors) if m != mode]
    values = _operand(values, dtype, kernels)
    if out.numel() == 0:
        pass
    elif perm is None:
        kernels.blocked(indices, values, inputs, mode, out)
    else:
        kernels.permuted(indices, values, inputs, mode, perm.contiguous(), out)
    return weighted(out, weights, factors[0].dtype)


def cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None = None) -> Tensor:
    check_cp_values(indices, factors, weights)
    check_contents(indices, factors)
    return trusted_cp_values(indices, factors, weights)


def trusted_cp_values(indices: Tensor, factors: Sequence[Tensor], weights: Tensor | None) -> Tensor:
    kernels = kernels_for(indices.device)
    dtype = checks.working_dtype(factors[0].dtype)
    out = empty(indices.shape[1], dtype=dtype, device=indices.device)
    inputs = [_operand(factor, dtype, kernels) for factor in factors]
    weights = out.new_ones(factors[0].shape[1]) if weights is None else weights.to(dtype)
    if len(weights) == 0:
        out.zero_()
    else:
        kernels.cp_values(indices, inputs, weights.contiguous(), out)
    return weighted(out, None, factors[0].dtype)
