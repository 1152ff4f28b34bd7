"""Functions that a module holds as attributes, such as a compiled or wrapped `forward`.

`deepcopy` does not copy functions. One that refers to the original would go on running and training
it from within the copy.
"""

import contextlib
import functools
import types
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn


def _refers_to(value: Any, copies: Mapping[int, Any]) -> bool:
    """Says whether a value is a copied module or parameter, or a method of one."""
    owner = value.__self__ if isinstance(value, types.MethodType) else value
    return isinstance(owner, nn.Module | nn.Parameter) and id(owner) in copies


def _rebound(value: Any, copies: Mapping[int, Any], within: tuple[Any, ...] = ()) -> Any:
    """Returns a value that refers to the copied model, or `value` if it never used the model."""
    if any(value is outer for outer in within):
        return value
    rebind = functools.partial(_rebound, copies=copies, within=(*within, value))
    if isinstance(value, types.MethodType):
        function, owner = rebind(value.__func__), rebind(value.__self__)
        is_same = function is value.__func__ and owner is value.__self__
        return value if is_same else types.MethodType(function, owner)
    if _refers_to(value, copies):
        return copies[id(value)]
    if isinstance(value, functools.partial):
        parts = [value.func, *value.args]
        new_parts = list(map(rebind, parts))
        is_same = all(new is old for new, old in zip(new_parts, parts, strict=True))
        function, *arguments = new_parts
        return value if is_same else functools.partial(function, *arguments, **value.keywords)
    if not isinstance(value, types.FunctionType):
        return value

    held = [*(value.__defaults__ or ())]
    cells = list(value.__closure__ or ())
    defaults = tuple(map(rebind, held))
    has_changed = any(new is not old for new, old in zip(defaults, held, strict=True))
    for place, cell in enumerate(cells):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            if (new := rebind(cell.cell_contents)) is not cell.cell_contents:
                cells[place] = types.CellType(new)
                has_changed = True
    scope = value.__globals__
    names = [name for name in value.__code__.co_names if _refers_to(scope.get(name), copies)]
    if names:
        scope = scope | {name: rebind(scope[name]) for name in names}
    elif not has_changed:
        return value
    function = types.FunctionType(value.__code__, scope, value.__name__, defaults, tuple(cells))
    function.__kwdefaults__ = value.__kwdefaults__
    vars(function).update({name: rebind(item) for name, item in vars(value).items()})
    return function


def rebind_functions(modules: Iterable[nn.Module], copies: Mapping[int, Any]) -> None:
    """Makes the functions in copied modules refer to copies. `copies` is the memo of `deepcopy`."""
    for module in modules:
        for name, value in vars(module).items():
            if isinstance(value, types.FunctionType | types.MethodType | functools.partial):
                vars(module)[name] = _rebound(value, copies)
