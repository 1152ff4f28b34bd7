"""The weight that a CP layer builds from its factors, which warns when it is written to."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..support.alerts import warn

# The attributes of a weight's form, which can be read without computing its values.
FORM = ("dtype", "device", "shape", "size", "ndim", "dim", "numel", "is_cuda", "is_meta")

_WRITING_OPERATORS = {
    f"__{name}__"
    for name in ("iadd", "isub", "imul", "idiv", "itruediv", "ipow", "imod", "setitem", "set")
}


def _written_by(name: str, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Returns the argument that torch's function of this name changes, or None."""
    is_in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    if is_in_place or name in _WRITING_OPERATORS or options.get("inplace"):
        return arguments[0] if arguments else options.get("tensor", options.get("input"))
    return options.get("out")


def _is_temporary(value: Any) -> bool:
    # A built weight that was wrapped in a parameter belongs to another layer, and may be written.
    return type(value) is BuiltWeight and not isinstance(value, nn.Parameter)


class _RelatedToParameters(type(Tensor)):  # type: ignore[misc]
    """Lets `torch.testing.assert_close`, which refuses unrelated classes, take a parameter too."""

    def __instancecheck__(cls, value: Any) -> bool:
        return type(value) in (cls, nn.Parameter)


class BuiltWeight(Tensor, metaclass=_RelatedToParameters):
    """A built weight, which warns on a write. So do its views, but other results are plain."""

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if _is_temporary(_written_by(getattr(func, "__name__", ""), args, kwargs or {})):
            warn(
                "a CP layer builds .weight anew on each reading, so this write does not change "
                "the layer. Write to its stages, such as .reduce.weight and .expand.weight."
            )
        result = Tensor.__torch_function__(func, (), args, kwargs)
        is_view = (
            type(result) is Tensor
            and result.layout == torch.strided
            and any(map(_is_temporary, args[:1]))
            and result.untyped_storage() is args[0].untyped_storage()
        )
        return result.as_subclass(cls) if is_view else result

    def _as_stored(self) -> Tensor:
        plain = self.as_subclass(Tensor).detach().requires_grad_(self.requires_grad)
        return plain if _is_temporary(self) else nn.Parameter(plain, self.requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(self._as_stored(), memo)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._as_stored().__reduce_ex__(protocol)


class DeferredWeight(Tensor):
    """Has a weight's shape, dtype and device, and builds the values only when they are used."""

    _build: Callable[[], Tensor]

    @classmethod
    def of(cls, build: Callable[[], Tensor], shape: Sequence[int], like: Tensor) -> Tensor:
        # The placeholder holds NaN, so that code which reads its memory directly fails visibly.
        weight = like.new_full((), torch.nan).expand(*shape).as_subclass(cls)
        weight._build = functools.cache(build)
        return weight

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        # The function for an attribute is the `__get__` of its descriptor.
        if getattr(getattr(func, "__self__", func), "__name__", "") in FORM:
            return Tensor.__torch_function__(func, (), args, kwargs)

        def built(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(built, value))
            return value._build() if type(value) is cls else value

        return func(*built(tuple(args)), **{k: built(v) for k, v in (kwargs or {}).items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(self._build(), memo)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._build().__reduce_ex__(protocol)


def drop_placeholder(state_dict: dict[str, Any], name: str) -> None:
    """Removes the empty tensor that `save_pretrained` stores under a built weight's name."""
    if name in state_dict and not state_dict[name].numel():
        del state_dict[name]


def guarded(weight: Tensor) -> Tensor:
    """Makes a weight that was just built warn when it is written to."""
    if torch.jit.is_scripting():  # type: ignore[attr-defined]
        pass  # TorchScript then leaves the other branch uncompiled
    elif type(weight) is Tensor and not torch.compiler.is_compiling():
        return weight.as_subclass(BuiltWeight)
    return weight
