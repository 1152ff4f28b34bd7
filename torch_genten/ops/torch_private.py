"""Every private name of torch that we use, each with its reason.

Any release of torch may drop one. So each is looked up once, here, and its absence costs either
some speed or one feature, which then raises an error that says so.
"""

import contextlib
import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _find(path: str) -> Any:
    """Returns `torch.<path>`, or None if this torch has no such name."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


def unsupported(feature: str, name: str) -> RuntimeError:
    """Makes the error for a feature that needs a name which is gone."""
    return RuntimeError(
        f"{feature} needs torch's private {name}, which torch {torch.__version__} does not have. "
        "Upgrade torch-genten, or use torch 2.13 or 2.14."
    )


# Forward mode. Torch turns it off inside a Function's jvp, which would make a jvp of a jvp zero.
_set_forward_mode = _find("autograd.forward_ad._set_fwd_grad_enabled")


def forward_mode_enabled() -> contextlib.AbstractContextManager[None]:
    """Turns forward mode back on, for the length of a block."""
    if _set_forward_mode is None:
        raise unsupported("Forward-mode AD through genten's operators", "_set_fwd_grad_enabled")
    return _set_forward_mode(True)


# `torch.func`. A kernel under this key runs before any transform looks at the call, and no public
# registration gives an operator both `grad` and `jvp`.
TRANSFORMS_KEY = "FuncTorchDynamicLayerFrontMode"


def register_before_transforms(library: Any, operator: Any, kernel: Callable[..., Any]) -> bool:
    """Registers a kernel for calls under `torch.func`, and says whether torch allowed that."""
    try:
        library.impl(operator, kernel, TRANSFORMS_KEY)
    except RuntimeError:
        return False
    return True


# The entries of a sparse tensor that is not coalesced. The public accessors would have us coalesce
# it first, which sorts, hides bad indices and adds up repeats that a solver may have to refuse.
_raw_indices, _raw_values = _find("Tensor._indices"), _find("Tensor._values")


def stored_entries(x: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a sparse COO tensor's indices and values as it stores them, without gradients."""
    if _raw_indices is not None and _raw_values is not None:
        return x._indices(), x._values()
    if not x.is_coalesced():
        raise unsupported("Reading a sparse tensor that is not coalesced", "_indices and _values")
    return x.indices(), x.values().detach()


# Speed on small batches. Where nothing traces a backward pass, it can call the kernels directly.
_count_dispatch_modes = _find("_C._len_torch_dispatch_stack")
_transforms_are_active = _find("_C._are_functorch_transforms_active")
_has_storage = _find("_C._has_storage")


def surely_transformed() -> bool:
    """Says whether it is certain that a transform of `torch.func` is under way."""
    return _transforms_are_active is not None and _transforms_are_active()


def surely_untransformed() -> bool:
    """Says whether it is certain that no transform of `torch.func` is under way."""
    return _transforms_are_active is not None and not _transforms_are_active()


def surely_untraced(tensors: Iterable[Tensor]) -> bool:
    """Says whether it is certain that no dispatch mode or transform traces these tensors."""
    if _count_dispatch_modes is None or _has_storage is None:
        return False
    if _count_dispatch_modes() or not surely_untransformed():
        return False
    return all(map(_has_storage, tensors))


# Speed on small batches. Outside forward mode, no tensor need be asked for its tangent.
_HAS_DUAL_LEVEL = _find("autograd.forward_ad._current_level") is not None


def surely_outside_forward_mode() -> bool:
    """Says whether it is certain that no tensor has a tangent."""
    return _HAS_DUAL_LEVEL and torch.autograd.forward_ad._current_level < 0


def _empty_strided(shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="cpu")


# Speed on small batches. This allocator of compiled code takes a third of `torch.empty`'s time.
empty_on_cpu = _find("_C._dynamo.guards._empty_strided_cpu") or _empty_strided


# CUDA graphs. Nothing public lets a graph that is replayed report a bad index.
_assert_async = _find("_assert_async")


def assert_on_device(holds: Tensor, message: str) -> None:
    """Queues an assertion of `holds` on its device, without waiting for the outcome."""
    if _assert_async is None:
        raise unsupported("Capturing genten's operators in a CUDA graph", "_assert_async")
    _assert_async(holds, message)


# Speed of import and of calls. After a graph break, `torch.compile` would trace a kernel's own
# Python. The public way to prevent that imports the compiler, which takes a second.
_set_frame_strategy = _find("_C._dynamo.eval_frame.set_code_exec_strategy")
_FrameStrategy = _find("_C._dynamo.eval_frame._FrameExecStrategy")
_SKIP_FRAME = _find("_C._dynamo.eval_frame._FrameAction.SKIP")


def compiler_is_imported() -> bool:
    """Says whether anything may have been compiled."""
    return "torch._dynamo" in sys.modules


def hidden_from_compiler(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Has the effect of `torch.compiler.disable`: neither the kernel nor its calls are traced."""
    if None in (_set_frame_strategy, _FrameStrategy, _SKIP_FRAME):
        return torch.compiler.disable(kernel)

    def guarded(*arguments: Any) -> Any:
        return kernel(*arguments)

    _set_frame_strategy(guarded.__code__, _FrameStrategy(_SKIP_FRAME, _SKIP_FRAME))
    return guarded


# Compression. A calibration batch may be any nest of containers, registered classes among them.
_tree_leaves, _tree_map = _find("utils._pytree.tree_leaves"), _find("utils._pytree.tree_map")


def tensors_in(nest: Any) -> list[Tensor]:
    """Lists the tensors in a nest of containers."""
    if _tree_leaves is None:
        raise unsupported("compress with calibration", "_pytree")
    return [leaf for leaf in _tree_leaves(nest) if isinstance(leaf, Tensor)]


def with_tensors_mapped(function: Callable[[Tensor], Any], nest: Any) -> Any:
    """Copies a nest of containers, with a function applied to each tensor in it."""
    if _tree_map is None:
        raise unsupported("compress with calibration", "_pytree")
    return _tree_map(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, nest)


# Compression. Replacing or bypassing a layer would lose its hooks, and nothing public lists them.
_HOOK_TABLES = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_HAS_HOOK_TABLES = set(_HOOK_TABLES) <= set(vars(torch.nn.Module()))
_has_global_hooks = _find("nn.modules.module._has_any_global_hook")


def hooks_of(module: torch.nn.Module) -> list[Any]:
    """Lists a module's forward and backward hooks."""
    if not _HAS_HOOK_TABLES:
        raise unsupported("compress", "tables of a module's hooks")
    return [hook for table in _HOOK_TABLES for hook in getattr(module, table).values()]


def surely_unhooked(module: torch.nn.Module) -> bool:
    """Says whether it is certain that no hook, its own or a global one, watches a module."""
    if not _HAS_HOOK_TABLES or _has_global_hooks is None:
        return False
    return not hooks_of(module) and not _has_global_hooks()


# Compression. Torch's public counter of work knows no recurrent layers, and fails on some models.
_DispatchMode = _find("utils._python_dispatch.TorchDispatchMode")


def following_operators(observe: Callable[[Any, Any, Any, Any], None]) -> Any:
    """Returns a context that calls `observe(operator, arguments, options, result)` on each call."""
    if _DispatchMode is None:
        raise unsupported("Counting a model's work", "TorchDispatchMode")

    class Following(_DispatchMode):  # type: ignore[misc, valid-type]
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result = func(*args, **(kwargs or {}))
            observe(func, args, kwargs or {}, result)
            return result

    return Following()
