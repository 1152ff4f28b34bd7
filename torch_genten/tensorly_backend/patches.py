"""Patches the TensorLy functions that have no hook for backends.

Under any backend but ours, each patched function runs its original code.
"""

import contextlib
import functools
import inspect
import types
import warnings
from collections.abc import Callable
from typing import Any

import tensorly
import torch
from torch import Tensor

from ..kernels.matmul_precision import without_tf32
from ..kernels.threads import flushing_subnormals
from ..support import checks
from .mask import Filling, Mask, MaskedOperand
from .numpy_habits import as_argument, as_tensor, convert_arguments, convert_slices, convert_start
from .operand import Operand, is_sparse
from .refusal import outermost_tensorly_function, refuse
from .searched_start import searched_start
from .svd_start import SparseSvd
from .tucker import sparse_partial_tucker

TESTED_VERSIONS = ("0.10.0",)

Function = Callable[..., Any]

_DENSE = (
    "decomposition._cp.randomised_parafac",
    "decomposition._tucker.non_negative_tucker",
    "decomposition._tucker.non_negative_tucker_hals",
    "decomposition._tt.tensor_train",
    "decomposition._tt.tensor_train_matrix",
    "decomposition._tr_svd.tensor_ring",
    "decomposition._tr_als.tensor_ring_als",
    "decomposition._tr_als.tensor_ring_als_sampled",
    "decomposition._parafac2.parafac2",
    "decomposition._cp_power.power_iteration",
    "decomposition._cp_power.parafac_power_iteration",
    "decomposition._symmetric_cp.symmetric_power_iteration",
    "decomposition._symmetric_cp.symmetric_parafac_power_iteration",
    "decomposition._cmtf_als.coupled_matrix_tensor_3d_factorization",
    "decomposition.robust_decomposition.robust_pca",
    "contrib.decomposition._tt_cross.tensor_train_cross",
    "contrib.decomposition.tt_TTOI.tensor_train_OI",
)
# The names of the parameters through which the functions in `_DENSE` take their data.
_TENSORS = ("tensor", "input_tensor", "data_tensor", "tensor_slices", "tensor_3d", "matrix", "X")


def _solve(original: Function, *arguments: Any, **options: Any) -> Any:
    signature = inspect.signature(original)
    given = signature.bind(*arguments, **options).arguments
    convert_arguments(given, takes_a_mask="mask" in signature.parameters)
    convert_start(given)
    with without_tf32:
        if is_sparse(given["tensor"]):
            return _solve_sparse(original, given)
        return original(**_with_start(original, given))


def _with_start(original: Function, given: dict[str, Any]) -> dict[str, Any]:
    """Puts factors in the place of `init="auto"`, which TensorLy does not know."""
    if isinstance(given.get("init"), str) and given["init"] == "auto":
        return given | {"init": searched_start(original.__name__, given)}
    return given


def _solve_on_its_device(original: Function, tensor: Any, *arguments: Any, **options: Any) -> Any:
    """Runs `_solve` with the tensor's device as torch's default device.

    TensorLy's ADMM solver creates its own matrices on the default device.
    """
    device = getattr(tensor, "device", None)
    elsewhere = isinstance(device, torch.device) and device != torch.get_default_device()
    with device if elsewhere and device else contextlib.nullcontext():
        return _solve(original, tensor, *arguments, **options)


def _solve_sparse(original: Function, given: dict[str, Any]) -> Any:
    """Runs TensorLy's solver on an `Operand`, which is prepared for this call alone."""
    if given.get("sparsity"):
        refuse("sparsity")
    if given.get("svd", "truncated_svd") not in tensorly.SVD_FUNS:
        refuse("svd")
    rank = tensorly.validate_cp_rank(tuple(given["tensor"].shape), given["rank"])
    rank = checks.check_integer("rank", rank, 1)
    if given.get("mask") is None:
        operand = Operand(given["tensor"], rank)
    else:
        operand, given["mask"] = MaskedOperand(given["tensor"], given["mask"], rank), Mask()
    given = _with_start(original, given | {"tensor": operand, "svd": SparseSvd()})
    # the user's callback must not have its subnormal numbers flushed to zero
    if given.get("callback") is not None:
        return original(**given)
    with flushing_subnormals(operand.device, sum(operand.shape) * rank):
        return original(**given)


def _solve_dense(original: Function, *arguments: Any, **options: Any) -> Any:
    """Converts the input of a decomposition that is dense by nature, and refuses a sparse one."""
    signature = inspect.signature(original)
    given = signature.bind(*arguments, **options).arguments
    names = [name for name in given if name in _TENSORS]
    if isinstance(given.get("tensor_slices"), list | tuple):
        convert_slices(given)
        tensors = given["tensor_slices"]
    else:
        for name in names:
            convert_arguments(given, "mask" in signature.parameters, name)
        tensors = [given[name] for name in names]
    if any(map(is_sparse, tensors)):
        refuse(outermost_tensorly_function() or original.__name__)
    if type(given.get("init")) in (list, tuple):
        given["init"] = as_argument(given["init"])
    return original(**given)


def _partial_tucker(original: Function, *arguments: Any, **options: Any) -> Any:
    """Replaces `partial_tucker`, and so also `tucker`, which calls it."""
    given = inspect.signature(original).bind(*arguments, **options)
    convert_arguments(given.arguments, takes_a_mask=True)
    if not is_sparse(given.arguments["tensor"]):
        if type(given.arguments.get("init")) in (list, tuple):
            given.arguments["init"] = as_argument(given.arguments["init"])
        return original(**given.arguments)
    given.apply_defaults()
    return sparse_partial_tucker(**given.arguments)


def _initialize_tucker(original: Function, tensor: Any, *arguments: Any, **options: Any) -> Any:
    """Replaces `initialize_tucker`, which `tucker` calls directly if it has `fixed_factors`."""
    tensor = as_tensor(tensor)
    given = inspect.signature(original).bind(tensor, *arguments, **options)
    given.apply_defaults()
    if not is_sparse(tensor) or given.arguments["non_negative"]:
        return original(tensor, *arguments, **options)
    return sparse_partial_tucker(**given.arguments, n_iter_max=0, tol=0, verbose=False)[0]


def _error_calc(
    original: Function,
    tensor: Any,
    norm_tensor: Tensor,
    weights: Tensor,
    factors: list[Tensor],
    sparsity: Any,
    mask: Any,
    mttkrp: Tensor | None = None,
) -> Any:
    """Supplies an MTTKRP, without which TensorLy would build the dense model to find the error."""
    if is_sparse(tensor):
        refuse("error_calc")
    if isinstance(tensor, MaskedOperand):
        tensor, mask, mttkrp = tensor + Filling(weights, factors), None, None
        norm_tensor = tensorly.norm(tensor, 2)
    if isinstance(tensor, Operand) and mttkrp is None:
        mttkrp = tensor.mttkrp(factors, -1, weights)
    return original(tensor, norm_tensor, weights, factors, sparsity, mask, mttkrp)


def _initialize_cp(original: Function, *arguments: Any, **options: Any) -> Any:
    """Takes the SVD start with zeros in the unknown cells. Filling them needs whole unfoldings."""
    if isinstance(options.get("mask"), Mask):
        options["mask"] = None
    return original(*arguments, **options)


def _cp_to_tensor(original: Function, cp_tensor: Any, mask: Any = None) -> Any:
    if isinstance(mask, Mask):
        return Filling(*cp_tensor)
    return original(cp_tensor, as_argument(mask))


_SOLVER = ("tensor", "rank", "svd")
# Each entry has a function's path within TensorLy, the parameters that we rely on it to have, and
# its replacement.
_PATCHES: tuple[tuple[str, tuple[str, ...], Function], ...] = (
    ("decomposition._cp.parafac", _SOLVER, _solve),
    ("decomposition._nn_cp.non_negative_parafac", _SOLVER, _solve),
    ("decomposition._nn_cp.non_negative_parafac_hals", _SOLVER, _solve),
    ("decomposition._constrained_cp.constrained_parafac", _SOLVER, _solve_on_its_device),
    *((path, (), _solve_dense) for path in _DENSE),
    ("decomposition._cp.error_calc", ("tensor", "norm_tensor", "mttkrp"), _error_calc),
    ("decomposition._cp.initialize_cp", ("mask",), _initialize_cp),
    ("decomposition._tucker.partial_tucker", (*_SOLVER, "modes", "init"), _partial_tucker),
    ("decomposition._tucker.initialize_tucker", (*_SOLVER, "non_negative"), _initialize_tucker),
    ("cp_tensor.cp_to_tensor", ("cp_tensor", "mask"), _cp_to_tensor),
)


def _find(path: str, parameters: tuple[str, ...]) -> types.FunctionType:
    module, _, name = f"tensorly.{path}".rpartition(".")
    try:
        function = getattr(__import__(module, fromlist=[name]), name)
    except (ImportError, AttributeError):
        function = None
    plain = isinstance(function, types.FunctionType) and function.__closure__ is None
    if not (plain and set(parameters) <= set(inspect.signature(function).parameters)):
        raise ImportError(
            f"the torch_genten backend does not fit TensorLy {tensorly.__version__}, in which "
            f"{path} is missing or has changed; pip install tensorly=={TESTED_VERSIONS[-1]}"
        )
    return function


def _forward(*arguments: Any, _torch_genten_route: Function, **options: Any) -> Any:
    return _torch_genten_route(*arguments, **options)


def _reroute(function: Any, replacement: Function) -> None:
    """Changes the function object itself, since users may have imported it by name already."""
    original = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__
    )
    original.__kwdefaults__ = function.__kwdefaults__
    ours = functools.partial(replacement, original)

    def route(*arguments: Any, **options: Any) -> Any:
        chosen = ours if tensorly.get_backend() == "torch_genten" else original
        return chosen(*arguments, **options)

    function.__signature__, function.__wrapped__ = inspect.signature(function), original
    function.__kwdefaults__ = {"_torch_genten_route": route}
    function.__code__ = _forward.__code__.replace(
        co_name=function.__name__, co_qualname=function.__name__
    )


def apply_patches() -> None:
    """Applies all the patches, or raises and applies none if any function is not as expected."""
    found = [(_find(path, parameters), replacement) for path, parameters, replacement in _PATCHES]
    if tensorly.__version__ not in TESTED_VERSIONS:
        warnings.warn(
            f"the torch_genten backend was tested with TensorLy {', '.join(TESTED_VERSIONS)}, "
            f"and this is {tensorly.__version__}",
            stacklevel=2,
        )
    for function, replacement in found:
        _reroute(function, replacement)
