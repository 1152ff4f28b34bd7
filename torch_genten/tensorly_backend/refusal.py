"""The errors for TensorLy functions that need a dense tensor and are given a sparse one."""

import inspect
from typing import NoReturn

_DENSE = "If it fits in memory, pass x.to_dense()."
_INSTEAD = {
    "randomised_parafac": "Use parafac, whose time follows the nonzeros already. " + _DENSE,
    "svd": "Leave svd at its default, or pass a start as init.",
}


def outermost_tensorly_function() -> str | None:
    """Names the function that the user called, which may be far from the step that failed."""
    frame, name = inspect.currentframe(), None
    while frame is not None:
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_qualname
        if module.startswith("tensorly.") and not module.startswith("tensorly.backend"):
            name = name if function.startswith("DecompositionMixin") else function
        elif name is not None and not module.startswith(("tensorly.", "torch_genten.")):
            break
        frame = frame.f_back
    return name


def refuse(name: str) -> NoReturn:
    instead = _INSTEAD.get(
        name,
        f"{_DENSE} tucker, parafac and its constrained forms take sparse tensors.",
    )
    raise ValueError(f"{name} needs a dense tensor, and this one is sparse. {instead}")
