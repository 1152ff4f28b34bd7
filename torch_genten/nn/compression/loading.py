"""`load_compressed`, which rebuilds a compressed model from its state dict."""

import collections
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..kinds import counterpart
from ..layers import CPLayer
from ..sliced import sliced_like
from ..weights import grouped_shape
from .candidates import with_tied_layers
from .copying import Opened
from .obstacles import tied_groups
from .selection import candidates


def _stored(state_dict: Mapping[str, Any], name: str, key: str) -> Any:
    return state_dict.get(f"{name}.{key}".lstrip("."))


def _stored_rank(state_dict: Mapping[str, Any], name: str, layer: nn.Module) -> int | None:
    first = _stored(state_dict, name, "reduce.weight")
    if first is None:
        return None
    if isinstance(layer, nn.Embedding):
        return first.shape[1]
    return len(first) // getattr(layer, "groups", 1)


def _blank_bundles(
    layers: Mapping[str, nn.Module], state_dict: Mapping[str, Any]
) -> dict[str, CPLayer]:
    bundles: dict[int, dict[str, nn.Module]] = collections.defaultdict(dict)
    for name, layer in layers.items():
        if (number := _stored(state_dict, name, "bundle")) is not None:
            bundles[int(number)][name] = layer
    new: dict[str, CPLayer] = {}
    for members in bundles.values():
        name, layer = next(iter(members.items()))
        if (scale := _stored(state_dict, name, "scale")) is not None:
            slices, rank = scale.shape
            new |= sliced_like(members, grouped_shape(layer)[1] // slices, rank)
    return new


def _blank_layers(model: nn.Module, state_dict: Mapping[str, Any]) -> dict[str, CPLayer]:
    """Makes the CP layers that a state dict describes, with uninitialised weights."""
    found = candidates(model)
    new = _blank_bundles(found, state_dict)
    for group in tied_groups({n: layer for n, layer in found.items() if n not in new}):
        first = next(iter(group.values()))
        ranks = (_stored_rank(state_dict, name, layer) for name, layer in group.items())
        if rank := next(filter(None, ranks), None):
            new |= with_tied_layers(counterpart(first)._like(first, rank), group)
    return new


def _with_ties(module: nn.Module, state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """Gives all names of a tied parameter one object, so that loading keeps them tied."""
    names = collections.defaultdict(list)
    for name, parameter in module.named_parameters(remove_duplicate=False):
        names[parameter].append(name)
    state = collections.OrderedDict(state_dict)
    # Keep the state dict's `_metadata` attribute, in which torch records each module's version.
    vars(state).update(getattr(state_dict, "__dict__", {}))
    for parameter, tied in names.items():
        stored = [state[name] for name in tied if name in state]
        if len(tied) > 1 and stored:
            state.update(dict.fromkeys(tied, nn.Parameter(stored[-1], parameter.requires_grad)))
    return state


def load_compressed(module: nn.Module, state_dict: Mapping[str, Tensor]) -> nn.Module:
    """Rebuilds a compressed model from its state dict and the original architecture.

    The state dict shows which layers were replaced and at which ranks, so nothing is decomposed.

    Args:
        module: an uncompressed model of the same architecture, whose weights do not matter. It is
            not changed. Build it on the meta device to avoid allocating the full-size weights: the
            result then uses the tensors of `state_dict` themselves, in place of copies.
        state_dict: the `state_dict()` of a result of `compress`, taken before `for_inference`. A
            tied weight need be stored under only one of its names.

    Returns:
        A copy of `module` with the CP layers and the weights of `state_dict`.

    Raises:
        RuntimeError: if the keys or the shapes of `state_dict` do not fit the architecture.
        ValueError: if a buffer of `module` is on the meta device, and `state_dict` lacks it.

    Example:
        >>> smaller = torch.nn.Sequential(genten.nn.CPLinear(64, 32, rank=4))
        >>> with torch.device("meta"):
        ...     architecture = torch.nn.Sequential(torch.nn.Linear(64, 32))
        >>> restored = genten.nn.load_compressed(architecture, smaller.state_dict())
        >>> restored[0].rank, torch.equal(restored[0].weight, smaller[0].weight)
        (4, True)
    """
    opened = Opened(module)
    smaller = opened.with_layers(_blank_layers(opened.model, state_dict))
    is_skeleton = any(parameter.is_meta for parameter in smaller.parameters())
    smaller.load_state_dict(_with_ties(smaller, state_dict), assign=is_skeleton)
    for name, buffer in smaller.named_buffers():
        if buffer.is_meta:
            raise ValueError(
                f"{name} is on the meta device and in no checkpoint, so it has no values; "
                "build at least that buffer on a real device"
            )
    return smaller
