"""Why some layers cannot be replaced."""

import collections
import dis
import functools
import inspect
import itertools
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.nn.utils import prune

from ..ops.torch_private import hooks_of
from .layers import counterpart

_Reads = tuple[set[str], set[str]]

_SETS_UP = re.compile(r"init|reset|load|tie|resize|prune|repr|^[gs]et_|setstate")


def _code_of(kind: type) -> Iterator[types.CodeType]:
    """Yields the methods that may run in a forward pass, with the functions inside them."""
    pending = [
        inspect.unwrap(function).__code__
        for base in kind.__mro__
        if base not in nn.Module.__mro__
        for name, member in vars(base).items()
        if inspect.isfunction(function := getattr(member, "fget", member))
        and not _SETS_UP.search(name)
        if hasattr(inspect.unwrap(function), "__code__")
    ]
    while pending:
        code = pending.pop()
        yield code
        pending += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]


def _weight_reads(kind: type) -> _Reads:
    """Finds each X in `….X.weight`, and all attributes beside a `.weight` of unknown owner."""
    direct: set[str] = set()
    vague: set[str] = set()
    for code in _code_of(kind):
        steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
        for before, step in itertools.pairwise(steps):
            if (step.opname, step.argval) == ("LOAD_ATTR", "weight"):
                if before.opname == "LOAD_ATTR":
                    direct.add(before.argval)
                elif before.argval != "self":
                    vague.update(code.co_names)
    return direct, vague


def _reader(module: nn.Module, name: str, reads: Callable[[Any], _Reads]) -> nn.Module | None:
    path = name.split(".") if name else []
    for depth, first in enumerate(path):
        parent = module.get_submodule(".".join(path[:depth]))
        direct, vague = reads(type(parent))
        if path[-1] in direct or (first in vague and len(path) - depth <= 2):
            return parent
    return None


def _overrides_forward(layer: nn.Module) -> bool:
    kind = counterpart(layer)
    assert kind is not None
    plain = kind._PLAIN
    return any(
        name in vars(layer) or getattr(type(layer), name, None) is not getattr(plain, name, None)
        for name in ("forward", "_conv_forward")
    )


def obstacles(module: nn.Module, chosen: dict[str, nn.Module]) -> dict[str, str]:
    """Gives the reason for each layer that cannot be replaced."""
    holders, reads = collections.defaultdict(list), functools.cache(_weight_reads)
    for name, holder in module.named_modules():
        for parameter in holder.parameters(recurse=False):
            if not nn.parameter.is_lazy(parameter):
                holders[parameter.data_ptr(), parameter.device].append(name)

    def obstacle(name: str, layer: Any) -> str | None:
        if any(nn.parameter.is_lazy(p) or p.is_meta for p in layer.parameters()):
            return "its weight has no values yet"
        if any(p.is_complex() for p in layer.parameters()):
            return "its weight is complex"
        own = {inner for inner, _ in layer.named_modules(prefix=name)}
        for parameter in layer.parameters():
            for other in set(holders[parameter.data_ptr(), parameter.device]) - own:
                return f"its weight is tied to {other or 'the model'}"
        if (parent := _reader(module, name, reads)) is not None:
            return f"its parent, {type(parent).__name__}, reads .weight directly"
        if _overrides_forward(layer):
            return f"{type(layer).__name__} has a forward of its own"
        if not all(isinstance(hook, prune.BasePruningMethod) for hook in hooks_of(layer)):
            return "it has hooks, which would be lost"
        return None

    return {name: reason for name, layer in chosen.items() if (reason := obstacle(name, layer))}
