"""Under autocast, floating arguments are promoted to the widest among them, as in `index_put`.

Nothing is narrowed: the kernels wait on memory, and a narrower copy would cost a pass to make.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

KEYS = ("AutocastCPU", "AutocastCUDA")
_KEY_SET = functools.reduce(
    torch.DispatchKeySet.__or__, (torch.DispatchKeySet(getattr(torch.DispatchKey, k)) for k in KEYS)
)


def widest(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    result = torch.bool
    for dtype in dtypes:
        if dtype.is_floating_point:
            result = torch.promote_types(result, dtype)
    return result


def promoting(operator: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def kernel(*arguments: Any) -> Tensor:
        dtype = widest(t.dtype for t in tree_leaves(arguments) if isinstance(t, Tensor))
        cast = tree_map_only(
            Tensor, lambda t: t.to(dtype) if t.is_floating_point() else t, arguments
        )
        with torch._C._ExcludeDispatchKeyGuard(_KEY_SET):
            return operator(*cast)

    return kernel
