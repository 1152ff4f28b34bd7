"""Forward hooks that are removed at the end of a `with` block."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...ops.torch_private import compiler_is_imported


@contextlib.contextmanager
def watching(
    layers: Mapping[str, nn.Module], hook: Callable[[str, Any, Tensor, Tensor], Any]
) -> Iterator[None]:
    """Calls `hook(name, layer, input, output)`, which may return another output."""

    def relay(name: str, layer: nn.Module, arguments: Any, options: Any, output: Tensor) -> Any:
        inputs = next(iter((*arguments, *options.values())))
        # Under `device_map`, a layer moves its input itself, so the hook sees it on the old device.
        if inputs.device != output.device:
            inputs = inputs.to(output.device)
        return hook(name, layer, inputs, output)

    with contextlib.ExitStack() as stack:
        for name, layer in layers.items():
            # The layer's own hooks come later, so that they also work on a replaced output.
            watcher = functools.partial(relay, name)
            stack.enter_context(
                layer.register_forward_hook(watcher, with_kwargs=True, prepend=True)
            )
        yield


def uncompiled() -> Any:
    """Runs compiled models as they were written, since compiled code would not see new hooks."""
    if compiler_is_imported():
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()
