"""Folds batch norms into the layers before them.

The pairs are found by running the model, so its code need not be traceable.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights
from torch.overrides import TorchFunctionMode

from ...ops.torch_private import tensors_in
from ..weights import is_transposed, plain_class
from .batches import call
from .obstacles import would_lose_code
from .selection import plain_layers
from .watching import watching

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def _is_foldable_norm(module: Any) -> bool:
    kind = next((kind for kind in _NORMS if isinstance(module, kind)), None)
    # Without running statistics, a norm depends on the batch in eval mode too.
    return bool(kind) and module.running_mean is not None and not would_lose_code(module, kind)


def _can_take_a_norm(layer: Any) -> bool:
    is_linear_map = isinstance(layer, nn.Linear) or hasattr(layer, "kernel_size")
    return (
        is_linear_map
        and not (is_transposed(layer) and layer.groups > 1)
        and "weight" in dict(layer.named_parameters(recurse=False))
        and not would_lose_code(layer, plain_class(layer))
    )


class _Output:
    """What became of the tensor that one call of a layer returned."""

    def __init__(self, layer: str, tensor: Tensor) -> None:
        self.layer = layer
        self.tensor = tensor  # while it lives, no other tensor can have its id
        self.uses = 0
        self.norm: str | None = None


class _Uses(TorchFunctionMode):
    """Counts the functions that compute something from each of `outputs`."""

    def __init__(self) -> None:
        self.outputs: dict[int, _Output] = {}

    def count(self, nest: Any) -> None:
        for tensor in tensors_in(nest):
            if id(tensor) in self.outputs:
                self.outputs[id(tensor)].uses += 1

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        # A question about the shape is no use of the values. A write returns nothing.
        if result is None or tensors_in(result):
            self.count((args, kwargs))
        return result


def _pairs(model: nn.Module, batch: Any) -> dict[str, str]:
    """Maps each layer to its norm, if that is all that reads its outputs, and reads no others."""
    norms = {name: module for name, module in model.named_modules() if _is_foldable_norm(module)}
    if not norms:
        return {}
    layers = {name: layer for name, layer in plain_layers(model).items() if _can_take_a_norm(layer)}
    uses = _Uses()
    sources = collections.defaultdict(set)

    def after_layer(name: str, layer: Any, inputs: Tensor, output: Tensor) -> None:
        # A norm works on the second axis.
        has_channels_second = output.dim() == 2 + len(getattr(layer, "kernel_size", ()))
        uses.outputs[id(output)] = _Output(name, output)
        uses.outputs[id(output)].uses += not has_channels_second

    def after_norm(name: str, norm: Any, inputs: Tensor, output: Tensor) -> None:
        source = uses.outputs.get(id(inputs))
        sources[name].add(source.layer if source else None)
        if source:
            source.norm = name

    with watching(layers, after_layer), watching(norms, after_norm), uses:
        result = call(model, batch)
    uses.count(result)
    readers = collections.defaultdict(set)
    for output in uses.outputs.values():
        readers[output.layer].add(output.norm if output.uses == 1 else None)
    return {
        layer: norm
        for norm, (layer, *others) in sources.items()
        if layer is not None and not others and readers[layer] == {norm}
    }


def fold_norms(model: nn.Module, batch: Any) -> dict[nn.Module, nn.Module]:
    """Gives layers new parameters, and returns what must take the place of each of their norms."""
    replacements: dict[nn.Module, nn.Module] = {}
    for layer_name, norm_name in _pairs(model, batch).items():
        layer: Any = model.get_submodule(layer_name)
        norm: Any = model.get_submodule(norm_name)
        statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        layer.weight, layer.bias = fuse_conv_bn_weights(
            layer.weight, layer.bias, *statistics, transpose=is_transposed(layer)
        )
        replacements[norm] = nn.Identity().eval()
    return replacements
