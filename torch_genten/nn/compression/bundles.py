"""Finds the linear layers whose weights may be stacked into a tensor with a third mode."""

import collections
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import nn

from ..weights import grouped_shape, is_linear, trains

# The names under which attention modules keep the number of their heads, or the width of one.
_HEAD_COUNTS = ("num_heads", "num_attention_heads", "n_heads", "n_head")
_HEAD_WIDTHS = ("head_dim", "attention_head_size")
# Matches a block's number within a layer's name, such as "3." in "encoder.layer.3.output.dense".
_BLOCK_NUMBERS = re.compile(r"\b\d+\.")


class Bundle(NamedTuple):
    """Layers that may share factors. Their weights are cut into slices of `width` outputs.

    `mode` names what the slices are: projections, heads, or blocks along the depth.
    """

    mode: str
    names: tuple[str, ...]
    width: int


def _role(name: str) -> str:
    """Returns a layer's name without its block numbers, which is the same in every block."""
    return _BLOCK_NUMBERS.sub("*.", name)


def _form(layer: Any) -> tuple[Any, ...]:
    """Returns what must be the same in layers that share factors."""
    return grouped_shape(layer), layer.weight.dtype, layer.weight.device, trains(layer, "weight")


def _head_width(attention: nn.Module, outputs: int) -> int | None:
    for name in (*_HEAD_WIDTHS, *_HEAD_COUNTS):
        if isinstance(value := getattr(attention, name, None), int) and value > 0:
            return value if name in _HEAD_WIDTHS else max(outputs // value, 1)
    return None


def _in_attention(model: nn.Module, layers: Mapping[str, nn.Module]) -> Iterator[Bundle]:
    """Guesses which layers make queries, keys and values. A wrong guess only loses its trial."""
    for prefix, attention in model.named_modules():
        children = [(n, m) for n, m in attention.named_children() if is_linear(m)][:3]
        alike = collections.defaultdict(list)
        for child, layer in children:
            name, (_, outputs, inputs, _) = f"{prefix}.{child}".lstrip("."), grouped_shape(layer)
            is_fused = outputs == 3 * inputs
            width = _head_width(attention, inputs if is_fused else outputs)
            if width is None or name not in layers or not (is_fused or len(children) == 3):
                continue
            if is_fused:
                yield Bundle("projections", (name,), inputs)
            else:
                alike[outputs, _form(layer)].append(name)
            if width < outputs and outputs % width == 0:
                yield Bundle("heads", (name,), width)
        for (outputs, _), names in alike.items():
            if len(names) > 1:
                yield Bundle("projections", tuple(names), outputs)


def _along_depth(layers: Mapping[str, nn.Module]) -> Iterator[Bundle]:
    """Pairs each layer with the same one in the next block. Longer stacks would add more work."""
    alike = collections.defaultdict(list)
    for name, layer in layers.items():
        alike[_role(name), _form(layer)].append(name)
    for names in alike.values():
        for pair in zip(names[::2], names[1::2], strict=False):
            yield Bundle("depth", pair, grouped_shape(layers[pair[0]])[1])


def families(model: nn.Module, layers: Mapping[str, nn.Module]) -> list[list[Bundle]]:
    """Groups the bundles that differ only in their block, the most promising mode first."""
    bundles = [*_in_attention(model, layers), *_along_depth(layers)]
    found = collections.defaultdict(list)
    for mode in ("projections", "heads", "depth"):
        for bundle in (bundle for bundle in bundles if bundle.mode == mode):
            found[mode, _role(bundle.names[0])].append(bundle)
    return list(found.values())
