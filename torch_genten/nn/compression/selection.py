"""Which layers to compress."""

import fnmatch
import math
from collections.abc import Callable, Iterable

from torch import nn

from ..layers import CPLayer
from ..weights import is_transposed, plain_class

Choice = str | Iterable[str] | Callable[[str, nn.Module], bool] | None


def plain_layers(module: nn.Module) -> dict[str, nn.Module]:
    return {name: layer for name, layer in module.named_modules() if plain_class(layer)}


def candidates(module: nn.Module) -> dict[str, nn.Module]:
    """Finds the layers of the kinds that can be replaced, except the stages of CP layers."""
    stages = {s for m in module.modules() if isinstance(m, CPLayer) for s in m.modules()}
    return {n: m for n, m in plain_layers(module).items() if m not in stages}


def _is_chosen_by_default(layer: nn.Module) -> bool:
    return math.prod(getattr(layer, "kernel_size", ())) > 1 and not is_transposed(layer)


def _accepts(function: Callable[[str, nn.Module], bool], name: str, layer: nn.Module) -> bool:
    try:
        return function(name, layer)
    except AttributeError:
        # The user's function may expect only linear layers and convolutions. If it fails on another
        # kind of layer, that layer is not chosen.
        if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d):
            raise
        return False


def choose(module: nn.Module, layers: Choice) -> dict[str, nn.Module]:
    found = candidates(module)
    if layers is None:
        chosen = {n: m for n, m in found.items() if _is_chosen_by_default(m)}
    elif callable(layers):
        chosen = {name: layer for name, layer in found.items() if _accepts(layers, name, layer)}
    else:
        names: set[str] = set()
        for pattern in [layers] if isinstance(layers, str) else layers:
            if not isinstance(pattern, str):
                raise TypeError(f"layers must hold names or patterns, but it holds {pattern!r}")
            matches = [
                n
                for n in found
                if n == pattern or any(fnmatch.fnmatchcase(n, p) for p in (pattern, f"{pattern}.*"))
            ]
            if not matches:
                raise ValueError(
                    f"{pattern!r} in layers matches no convolution, linear layer or embedding"
                )
            names.update(matches)
        chosen = {name: layer for name, layer in found.items() if name in names}
    if not chosen:
        raise ValueError(
            "no layer is chosen. By default those are the convolutions with a kernel larger than "
            "1; layers='*' takes linear layers, attention, embeddings and all convolutions"
        )
    return chosen
