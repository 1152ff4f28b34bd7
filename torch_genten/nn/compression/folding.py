"""Folds batch norms into the layers before them, and lets activations work in place."""

from typing import Any

from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from ..weights import is_transposed, plain_class
from .obstacles import would_lose_code
from .readers import sole_readers
from .selection import plain_layers

_ACTIVATIONS = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.SiLU, nn.Hardswish)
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


def _layers(model: nn.Module) -> dict[str, Any]:
    return {name: layer for name, layer in plain_layers(model).items() if _can_take_a_norm(layer)}


def _pairs(model: nn.Module, batch: Any) -> dict[str, str]:
    """Maps each layer to its norm, if that is all that reads its outputs, and reads no others."""
    norms = {name: module for name, module in model.named_modules() if _is_foldable_norm(module)}
    layers = _layers(model)
    pairs = {}
    for norm, outputs in sole_readers(model, batch, layers, norms).items():
        layer = outputs[0].layer
        # A norm works on the second axis, which holds the channels only at this number of axes.
        axes = 2 + len(getattr(layers[layer], "kernel_size", ()))
        if all((output.layer, output.axes) == (layer, axes) for output in outputs):
            pairs[layer] = norm
    return pairs


def fold_norms(model: nn.Module, batch: Any) -> dict[nn.Module, nn.Module]:
    """Folds batch norms into their layers, and maps each folded norm to an `nn.Identity`."""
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


def may_work_in_place(model: nn.Module, batch: Any) -> list[str]:
    """Names the activations that could overwrite their input, and so spare new pages of memory."""
    activations = {
        name: module
        for name, module in model.named_modules()
        if type(module) in _ACTIVATIONS
        and not module.inplace
        and not would_lose_code(module, type(module))
    }
    return list(sole_readers(model, batch, _layers(model), activations))
