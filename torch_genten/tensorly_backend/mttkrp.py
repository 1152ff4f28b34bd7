"""Our MTTKRP, as the `unfolding_dot_khatri_rao` of TensorLy's tensor algebra."""

from collections.abc import Callable
from typing import Any

import tensorly
import torch
from tensorly import tenalg
from torch import Tensor

from ..support import checks
from .operand import Operand, is_sparse

Function = Callable[..., Any]


def register_mttkrp() -> None:
    """Registers our MTTKRP with each of TensorLy's tensor algebra backends.

    Under any backend but ours, the registered function calls the one that it replaced.
    """
    for algebra in tenalg.available_backend_names:
        with tenalg.backend_context(algebra, local_threadsafe=True):
            theirs = tenalg.current_backend().unfolding_dot_khatri_rao
            tenalg.register_backend_method("unfolding_dot_khatri_rao", _in_place_of(theirs))


def _in_place_of(theirs: Function) -> Function:
    def unfolding_dot_khatri_rao(tensor: Any, cp_tensor: Any, mode: int) -> Any:
        if tensorly.get_backend() == "torch_genten":
            weights, factors = cp_tensor
            if isinstance(tensor, Operand) or is_sparse(tensor) or _suits(tensor, weights, factors):
                return _mttkrp(tensor, weights, list(factors), mode)
        return theirs(tensor, cp_tensor, mode)

    return unfolding_dot_khatri_rao


def _mttkrp(tensor: Any, weights: Tensor | None, factors: list[Tensor], mode: int) -> Tensor:
    # TensorLy never looks at the factor of `mode`, so callers put anything there.
    mode = checks.check_mode(mode, len(tensor.shape))
    if len(factors) == len(tensor.shape):
        other = factors[mode - 1]
        factors[mode] = other.new_empty(1, other.shape[-1]).expand(tensor.shape[mode], -1)
    if isinstance(tensor, Tensor):
        return torch.ops.genten.mttkrp.default(tensor, factors, mode, weights)
    return tensor.mttkrp(factors, mode, weights)


def _suits(tensor: Any, weights: Any, factors: Any) -> bool:
    """Says whether our dense MTTKRP takes these. It takes no complex numbers, for one."""
    try:
        checks.check_dense("tensor", tensor, len(factors), "")
        checks.check_factors(factors, weights, tensor.dim(), "tensor")
        checks.check_lengths(factors, tensor.shape)
    except (TypeError, ValueError):
        return False
    return tensor.dtype == factors[0].dtype
