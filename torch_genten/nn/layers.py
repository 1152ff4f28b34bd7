"""Convolutions and linear layers whose weight is a CP model."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, no_type_check

import torch
from torch import Tensor, nn

from ..kernels.devices import convolves_faster_channels_last
from ..ops.torch_private import surely_unhooked
from .built_weight import DeferredWeight, drop_placeholder, guarded
from .factorize import balanced, factorize
from .ranks import check_rank
from .weights import (
    current,
    grouped_shape,
    grouped_weight,
    is_linear,
    is_transposed,
    stores_inputs_first,
    trains,
)

Size = int | Sequence[int]

_OPTIONS_OF_THE_MIDDLE_STAGE = ("stride", "padding", "dilation", "padding_mode", "output_padding")


def is_bare(stage: nn.Module) -> bool:
    """Says whether nothing would be lost by using a stage's weight in place of calling it."""
    return type(stage) is nn.Conv2d and surely_unhooked(stage)


class CPLayer(nn.Module):
    """A layer in CP form.

    `reduce` maps the inputs to the components, and `expand` maps those to the outputs.
    """

    # TorchScript would take these for attributes of no known type.
    if TYPE_CHECKING:
        _PLAIN: ClassVar[Any]
        reduce: Any
        expand: Any
    rank: int
    groups: int = 1
    # A parent may ask for the weight's dtype in every call, and that must not build the weight.
    _defers_weight: bool = False
    __jit_unused_properties__: tuple[str, ...] = ("weight",)

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        """Returns the constructor's arguments that describe `layer`: by default, itself."""
        return {"plain": layer}

    @classmethod
    def _replaces(cls, layer: nn.Module) -> bool:
        return isinstance(layer, cls._PLAIN)

    @classmethod
    def _like(cls, layer: nn.Module, rank: int) -> Self:
        """Makes a CP layer with `layer`'s options and flags, and weights that are not set."""
        if not cls._replaces(layer):
            raise TypeError(
                f"{cls.__name__} is made from a {cls._PLAIN.__name__}, not a {type(layer).__name__}"
            )
        weight, bias = current(layer, "weight"), current(layer, "bias")
        if weight is None or nn.parameter.is_lazy(weight):
            raise ValueError("the layer has no weight yet; call it once first")
        # The layer, and the two copies that setting its factors makes.
        entries = 3 * (sum(weight.shape[:2]) + weight.shape[2:].numel())
        check_rank(rank, entries, weight.device, weight.dtype)
        options = {"rank": rank, "bias": bias is not None, "device": "meta", "dtype": weight.dtype}
        new = cls(**cls._arguments(layer), **options).to_empty(device=weight.device)
        for name, parameter in new.named_parameters():
            parameter.requires_grad_(trains(layer, name.rpartition(".")[2]))
        return new.train(layer.training)

    @classmethod
    def _from(cls, layer: nn.Module, rank: int) -> Self:
        new = cls._like(layer, rank)
        new._set_factors(factorize(grouped_weight(layer), new.rank))
        new._copy_bias(layer)
        return new

    @torch.no_grad()
    def _copy_bias(self, layer: nn.Module) -> None:
        if self.bias is not None:
            self.bias.copy_(current(layer, "bias"))

    def _stages(self) -> list[Any]:
        return list(self.children())

    def _views(self) -> list[Tensor]:
        """Views the stages' weights as factors of shape (groups, n, rank), the outputs' first."""
        expand, *others = (stage.weight.flatten(1) for stage in (self.expand, *self._stages()[:-1]))
        by_group = (self.groups, -1)
        return [expand.unflatten(0, by_group), *(w.unflatten(0, by_group).mT for w in others)]

    @torch.no_grad()
    def _set_factors(self, factors: list[Tensor]) -> None:
        views = self._views()
        # A matrix has one tap, and no stage for it.
        first = factors[0] * factors[2] if len(factors) > len(views) else factors[0]
        for view, factor in zip(views, balanced([first, *factors[1 : len(views)]]), strict=True):
            view.copy_(factor)

    def _multiply_adds(self) -> float:
        """Counts the work for one position of the output."""
        # The stages on the far side of a stride see more positions, or fewer.
        stride = math.prod(getattr(self, "stride", ()))
        *inner, last = (stage.weight.numel() for stage in self._stages())
        if is_transposed(self):
            return sum(inner) / stride + last
        return inner[0] * stride + sum(inner[1:]) + last

    def _weight_shape(self) -> tuple[int, ...]:
        outputs, inputs = (view.shape[1] for view in self._views()[:2])
        first, second = (inputs, outputs) if stores_inputs_first(self) else (outputs, inputs)
        return self.groups * first, second, *getattr(self, "kernel_size", ())

    def _built_weight(self) -> Tensor:
        raise NotImplementedError

    @property
    def weight(self) -> Tensor:
        """The weight of the plain layer that this equals, built anew on each reading."""
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            pass  # TorchScript then leaves the other branch uncompiled
        elif (
            self._defers_weight
            and type(self.expand.weight) is nn.Parameter
            and not torch.compiler.is_compiling()
        ):
            return DeferredWeight.of(self._built_weight, self._weight_shape(), self.expand.weight)
        return self._built_weight()

    # TorchScript must infer whether there is a bias, to compile torch's transformer layers.
    @property
    @no_type_check
    def bias(self):  # noqa: ANN201
        return self.expand.bias

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # Code that changes a network's stride sets these, and the middle stage applies them.
        if name in _OPTIONS_OF_THE_MIDDLE_STAGE and hasattr(self, "depthwise"):
            setattr(self.depthwise, name, value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        drop_placeholder(state_dict, f"{prefix}weight")
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        return f"rank={self.rank}"


class _CPConv(CPLayer):
    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        rank: int,
        *,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.rank, self.groups = check_rank(rank, in_channels + out_channels, device, dtype), groups
        self.in_channels, self.out_channels = in_channels, out_channels
        width, where = self.rank * groups, {"device": device, "dtype": dtype}
        # With no bias before it, padding in the middle stage equals padding the input.
        self.reduce = self._PLAIN(in_channels, width, 1, groups=groups, bias=False, **where)
        self.depthwise = self._PLAIN(
            width,
            width,
            kernel_size,
            stride,
            padding,
            dilation,
            width,
            False,
            padding_mode,
            **where,
        )
        self.expand = self._PLAIN(width, out_channels, 1, groups=groups, bias=bias, **where)
        for name in ("kernel_size", "stride", "padding", "dilation", "padding_mode"):
            setattr(self, name, getattr(self.depthwise, name))
        # Torch's default shrinks the signal at each stage. Once, as in a plain layer, is enough.
        for stage in (self.reduce, self.depthwise):
            nn.init.kaiming_uniform_(stage.weight, nonlinearity="linear")

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        names = "in_channels out_channels kernel_size stride padding dilation groups padding_mode"
        return {name: getattr(layer, name) for name in names.split()}

    @classmethod
    def from_conv(cls, conv: nn.Module, rank: int) -> Self:
        """Fits a layer with `rank` components in each group to `conv`, and keeps its options."""
        return cls._from(conv, rank)

    def _built_weight(self) -> Tensor:
        outputs, inputs, taps = self._views()
        full = outputs @ (inputs[:, :, None] * taps[:, None]).flatten(1, 2).mT
        return guarded(full.view(self.out_channels, -1, *self.depthwise.kernel_size))

    def forward(self, input: Tensor) -> Tensor:
        return self.expand(self.depthwise(self.reduce(input)))


class CPConv1d(_CPConv):
    """A `Conv1d` as a pointwise, a depthwise and a pointwise one. `rank` is for each group."""

    _PLAIN = nn.Conv1d


class CPConv2d(_CPConv):
    """A `Conv2d` as a pointwise, a depthwise and a pointwise one. `rank` is for each group."""

    _PLAIN = nn.Conv2d

    def forward(self, input: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            pass  # TorchScript then leaves the other branch uncompiled
        elif self._gains_from_products(input):
            return self._by_products(input)
        return self.expand(self.depthwise(self.reduce(input)))

    def _gains_from_products(self, input: Tensor) -> bool:
        # What traces a model should find the three convolutions.
        traced = torch.jit.is_tracing() or torch.onnx.is_in_onnx_export()  # type: ignore[attr-defined]
        if traced or not isinstance(input, Tensor):
            return False
        suits = input.dim() == 4 and input.is_contiguous() and self.groups == 1
        suits = suits and convolves_faster_channels_last(input.device)
        return suits and is_bare(self.reduce) and is_bare(self.expand)

    def _by_products(self, input: Tensor) -> Tensor:
        # On a CPU the depthwise stage is several times faster with its channels last. As matrix
        # products, the other two change the layout for free.
        first, last = (
            s.weight.flatten(1).expand(input.shape[0], -1, -1) for s in (self.reduce, self.expand)
        )
        middle = self.depthwise(input.flatten(2).mT.bmm(first.mT).mT.unflatten(2, input.shape[2:]))
        out = last.bmm(middle.flatten(2))
        out = out if self.bias is None else out + self.bias[:, None].to(out.dtype)
        return out.unflatten(2, middle.shape[2:])


class CPConv3d(_CPConv):
    """A `Conv3d` as a pointwise, a depthwise and a pointwise one. `rank` is for each group."""

    _PLAIN = nn.Conv3d


class CPLinear(CPLayer):
    """A `Linear` as two, with `rank` features between them."""

    _PLAIN = nn.Linear
    __jit_unused_properties__ = ()

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        *,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.rank = check_rank(rank, in_features + out_features, device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.reduce = nn.Linear(in_features, self.rank, False, device, dtype)
        self.expand = nn.Linear(self.rank, out_features, bias, device, dtype)
        nn.init.kaiming_uniform_(self.reduce.weight, nonlinearity="linear")

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        _, outputs, inputs, _ = grouped_shape(layer)
        return {"in_features": inputs, "out_features": outputs}

    @classmethod
    def _replaces(cls, layer: nn.Module) -> bool:
        return is_linear(layer)

    @classmethod
    def from_linear(cls, linear: nn.Module, rank: int) -> Self:
        """Makes the truncated SVD of `linear`, and keeps its options."""
        return cls._from(linear, rank)

    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_features, self.in_features

    def _built_weight(self) -> Tensor:
        return guarded(self.expand.weight @ self.reduce.weight)

    def forward(self, input: Tensor) -> Tensor:
        return self.expand(self.reduce(input))
