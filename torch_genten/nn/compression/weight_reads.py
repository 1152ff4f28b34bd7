"""Finds the parents whose code reads a layer's `.weight`, by looking at that code."""

import dis
import functools
import inspect
import re
import types
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import nn

from ..attention import Attention
from ..built_weight import FORM

_WEIGHTS = ("weight", "in_proj_weight")
# Methods with these names set a model up, and do not run in a forward pass.
_SETS_UP = re.compile(r"init|reset|load|tie|resize|prune|repr|^[gs]et_|setstate")
# These read their layers' weights only for a fused kernel, which compression turns off.
_READ_ONLY_WHEN_FUSED = (nn.TransformerEncoder, nn.TransformerEncoderLayer, Attention)


class _Reads(NamedTuple):
    """The attributes whose `.weight` a class's code may read.

    Attributes:
        direct: each X for which the code has `….X.weight`.
        vague: all the names in any method that reads `.weight` from a variable, since that variable
            could hold any of them.
    """

    direct: set[str]
    vague: set[str]


def _code_of(kind: type) -> Iterator[types.CodeType]:
    """Yields the methods that may run in a forward pass, with the functions inside them."""
    pending = [
        inspect.unwrap(function).__code__
        for base in kind.__mro__
        if base not in (*nn.Module.__mro__, *_READ_ONLY_WHEN_FUSED)
        for name, member in vars(base).items()
        if inspect.isfunction(function := getattr(member, "fget", member))
        and not _SETS_UP.search(name)
        if hasattr(inspect.unwrap(function), "__code__")
    ]
    while pending:
        code = pending.pop()
        yield code
        pending += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]


def _asks_only_for_the_form(steps: Sequence[dis.Instruction], place: int) -> bool:
    """Says whether a read needs no values, as in `x.weight.dtype` or `isinstance(x.weight, …)`."""
    following = steps[place + 1]
    if following.opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return following.argval in FORM
    owner = next(k for k in range(place, -1, -1) if steps[k].opname != "LOAD_ATTR")
    return following.opname == "LOAD_GLOBAL" and steps[owner - 1].argval == "isinstance"


def _weight_reads(kind: type, of_the_form: bool) -> _Reads:
    reads = _Reads(set(), set())
    for code in _code_of(kind):
        steps = [
            s for s in dis.get_instructions(code) if s.opname not in ("EXTENDED_ARG", "PUSH_NULL")
        ]
        for place, step in enumerate(steps):
            is_read = step.opname == "LOAD_ATTR" and step.argval in _WEIGHTS
            if is_read and _asks_only_for_the_form(steps, place) == of_the_form:
                owner = steps[place - 1]
                if owner.opname == "LOAD_ATTR":
                    reads.direct.add(owner.argval)
                elif owner.argval != "self":
                    reads.vague.update(code.co_names)
    return reads


class WeightReaders:
    """Finds parents in `model` that use a weight's values, or with `of_the_form` only its form."""

    def __init__(self, model: nn.Module, of_the_form: bool = False) -> None:
        self._model = model
        self._reads: Callable[[type], _Reads] = functools.cache(
            functools.partial(_weight_reads, of_the_form=of_the_form)
        )

    def of(self, name: str) -> nn.Module | None:
        """Returns the first such parent of the named layer."""
        path = name.split(".") if name else []
        for depth, first in enumerate(path):
            parent = self._model.get_submodule(".".join(path[:depth]))
            direct, vague = self._reads(type(parent))
            if path[-1] in direct or (first in vague and len(path) - depth <= 2):
                return parent
        return None
