"""Why some layers cannot be replaced."""

import collections
from collections.abc import Collection
from typing import Any

from torch import nn
from torch.nn.utils import prune

from ...ops.torch_private import hooks_of
from ..weights import is_linear, plain_class
from .device_map import is_placed
from .weight_reads import WeightReaders


def would_lose_code(layer: nn.Module, plain: type | None) -> str | None:
    """Says what a layer does beyond the `plain` class, if anything."""
    for name in ("forward", "_conv_forward", "__call__"):
        is_inherited = getattr(type(layer), name, None) is getattr(plain, name, None)
        is_wrapped = name in vars(layer) and not (name == "forward" and is_placed(layer))
        if is_wrapped or not is_inherited:
            return f"{type(layer).__name__} has a {name.removeprefix('_conv_')} of its own"
    if not all(isinstance(hook, prune.BasePruningMethod) for hook in hooks_of(layer)):
        return "it has hooks, which would be lost"
    return None


def attention_obstacle(attention: nn.MultiheadAttention) -> str | None:
    """Gives the reason why `Attention` cannot stand for this module, if there is one."""
    if attention.bias_k is not None or attention.add_zero_attn:
        return "add_bias_kv and add_zero_attn are not supported"
    if hooks_of(attention) or hooks_of(attention.out_proj):
        return "it has hooks, which would be lost"
    return would_lose_code(attention, nn.MultiheadAttention)


def tied_groups(layers: dict[str, nn.Module]) -> list[dict[str, nn.Module]]:
    """Groups each embedding table with the layers that have the same weight, the table first."""
    users = collections.defaultdict(list)
    for name, layer in layers.items():
        if isinstance(layer, nn.Embedding | nn.Linear):
            users[dict(layer.named_parameters()).get("weight", name)].append(name)
    groups = (sorted(names, key=lambda name: is_linear(layers[name])) for names in users.values())
    tied = {names[0]: names for names in groups if not is_linear(layers[names[0]])}
    followers = {name for names in tied.values() for name in names[1:]}
    in_order = (tied.get(name, [name]) for name in layers if name not in followers)
    return [{name: layers[name] for name in names} for names in in_order]


def obstacles(module: nn.Module, chosen: dict[str, nn.Module]) -> dict[str, str]:
    """Gives the reason for each layer that cannot be replaced."""
    holders = collections.defaultdict(list)
    readers = WeightReaders(module)
    for name, holder in module.named_modules():
        for parameter in holder.parameters(recurse=False):
            if not nn.parameter.is_lazy(parameter):
                holders[parameter.data_ptr(), parameter.device].append(name)

    def obstacle(name: str, group: Collection[str]) -> str | None:
        layer: Any = chosen[name]
        if hasattr(layer, "_hf_hook") and any(p.is_meta for p in layer.parameters()):
            return "device_map has offloaded its weight; load the model without offloading"
        if any(nn.parameter.is_lazy(p) or p.is_meta for p in layer.parameters()):
            return "its weight has no values yet"
        if any(p.is_complex() for p in layer.parameters()):
            return "its weight is complex"
        own = {inner for inner, _ in layer.named_modules(prefix=name)}
        for key, parameter in layer.named_parameters():
            # A language model may keep the bias of its output layer under a second name.
            if key != "bias" or len(group) == 1:
                for other in set(holders[parameter.data_ptr(), parameter.device]) - {*own, *group}:
                    return f"its weight is tied to {other or 'the model'}"
        if (parent := readers.of(name)) is not None:
            return f"its parent, {type(parent).__name__}, reads .weight directly"
        if isinstance(layer, nn.Embedding) and (layer.sparse or layer.max_norm is not None):
            return "sparse and max_norm are not supported"
        return would_lose_code(layer, plain_class(layer))

    found: dict[str, str] = {}
    for group in tied_groups(chosen):
        reasons = {name: reason for name in group if (reason := obstacle(name, group))}
        for blocked in list(reasons)[:1]:
            found |= dict.fromkeys(group, f"its weight is tied to {blocked}") | reasons
    return found
