"""The plain layers that can be replaced, and their weights as (groups, outputs, inputs, taps)."""

import sys
from typing import Any

from torch import Tensor, nn

from ..support import checks

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def conv1d_of_transformers() -> tuple[type[nn.Module], ...]:
    """Returns a tuple of GPT-2's linear layer class, or () if transformers is not imported."""
    kind = getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", None)
    return () if kind is None else (kind,)


def plain_class(layer: nn.Module) -> type[nn.Module] | None:
    """Returns the replaceable class of which `layer` is an instance, or None."""
    kinds = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Embedding, *_TRANSPOSED)
    return next((k for k in (*kinds, *conv1d_of_transformers()) if isinstance(layer, k)), None)


def is_linear(layer: nn.Module) -> bool:
    return isinstance(layer, (nn.Linear, *conv1d_of_transformers()))


def is_transposed(layer: nn.Module) -> bool:
    """Says whether a layer is a transposed convolution, plain or in CP form."""
    return issubclass(getattr(layer, "_PLAIN", type(layer)), _TRANSPOSED)


def stores_inputs_first(layer: nn.Module) -> bool:
    kinds = (nn.Embedding, *_TRANSPOSED, *conv1d_of_transformers())
    return issubclass(getattr(layer, "_PLAIN", type(layer)), kinds)


def current(layer: nn.Module, name: str) -> Tensor | None:
    """Returns a parameter as the layer's next call would use it, which pruning may change."""
    if hasattr(layer, f"{name}_mask"):
        return getattr(layer, f"{name}_orig") * getattr(layer, f"{name}_mask")
    return getattr(layer, name, None)


def trains(layer: nn.Module, name: str) -> bool:
    """Says whether a parameter is trained, under whatever name pruning has given it."""
    return any(p.requires_grad for key, p in layer.named_parameters() if name in key)


def _grouped(layer: Any) -> Tensor:
    weight = current(layer, "weight")
    assert weight is not None
    weight = weight.detach().reshape(*weight.shape[:2], -1)
    weight = weight.unflatten(0, (getattr(layer, "groups", 1), -1))
    return weight.transpose(1, 2) if stores_inputs_first(layer) else weight


def grouped_shape(layer: nn.Module) -> tuple[int, ...]:
    return tuple(_grouped(layer).shape)


def grouped_weight(layer: nn.Module) -> Tensor:
    """Returns a plain or CP layer's weight. The inputs of an embedding table are its rows."""
    weight = _grouped(layer)
    checks.check_real("the layer's weight", weight.dtype)
    if not weight.isfinite().all():
        raise ValueError("the layer's weight holds NaN or infinity")
    return weight.to(checks.working_dtype(weight.dtype))
