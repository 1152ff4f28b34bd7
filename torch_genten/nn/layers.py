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
    """Says whether a stage is a plain `Conv2d` without hooks, so that calling it can be skipped."""
    return type(stage) is nn.Conv2d and surely_unhooked(stage)


class CPLayer(nn.Module):
    """A layer in CP form.

    `reduce` maps the inputs to the components, and `expand` maps those to the outputs.
    """

    # These annotations are hidden at run time, since TorchScript cannot resolve their types.
    if TYPE_CHECKING:
        _PLAIN: ClassVar[Any]
        reduce: Any
        expand: Any
    rank: int
    groups: int = 1
    # Whether `weight` returns a `DeferredWeight`. It is set if a parent asks for the weight's
    # dtype or shape in every call, which must not build the weight.
    _defers_weight: bool = False
    __jit_unused_properties__: tuple[str, ...] = ("weight",)

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        """Returns the constructor's arguments that describe `layer`. The default is the layer."""
        return {"plain": layer}

    @classmethod
    def _replaces(cls, layer: nn.Module) -> bool:
        return isinstance(layer, cls._PLAIN)

    @classmethod
    def _like(cls, layer: nn.Module, rank: int) -> Self:
        """Makes a CP layer with `layer`'s options and flags, and uninitialised weights."""
        if not cls._replaces(layer):
            raise TypeError(
                f"{cls.__name__} is made from a {cls._PLAIN.__name__}, not a {type(layer).__name__}"
            )
        weight, bias = current(layer, "weight"), current(layer, "bias")
        if weight is None or nn.parameter.is_lazy(weight):
            raise ValueError("the layer has no weight yet; call it once first")
        # Memory is needed for the layer, and for the two copies that setting its factors makes.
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
        # A linear layer has no stage for the taps, so their factor is folded into the outputs'.
        first = factors[0] * factors[2] if len(factors) > len(views) else factors[0]
        for view, factor in zip(views, balanced([first, *factors[1 : len(views)]]), strict=True):
            view.copy_(factor)

    def _multiply_adds(self) -> float:
        """Counts the multiply-adds for one position of the output."""
        # With a stride, the input has more positions than the output, or fewer if transposed.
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
        """The weight of the equivalent plain layer, built anew each time it is read."""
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
        """The bias that is added to the output, or None if the layer has none."""
        return self.expand.bias

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # Code that changes a network's stride sets it on the layer, so pass it to the middle stage.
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
        # Torch's default initialisation shrinks the signal. Only the last stage keeps that default,
        # so that the output has the scale of a plain layer's.
        for stage in (self.reduce, self.depthwise):
            nn.init.kaiming_uniform_(stage.weight, nonlinearity="linear")

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        names = "in_channels out_channels kernel_size stride padding dilation groups padding_mode"
        return {name: getattr(layer, name) for name in names.split()}

    @classmethod
    def from_conv(cls, conv: nn.Module, rank: int) -> Self:
        """Makes a CP layer that approximates a trained convolution.

        The weight is decomposed by alternating least squares, so as to minimise the error in the
        weight itself. To fit a layer to its outputs on real inputs, which is usually more accurate,
        use `compress` with `calibration`.

        Args:
            conv: a `torch.nn.Conv1d`, `Conv2d` or `Conv3d`, whichever matches this class. It is not
                changed. If it has been pruned, the pruned weight is decomposed.
            rank: the number of components in each group, at least 1.

        Returns:
            A new layer with the stride, padding, padding mode, dilation, groups, bias, dtype,
            device, `requires_grad` and training mode of `conv`.

        Raises:
            TypeError: if `conv` is another kind of layer, its weight is complex, or `rank` is not
                an integer.
            ValueError: if `rank` is below 1, the weight holds NaN or infinity, or `conv` is a lazy
                layer that has not been called yet.
            MemoryError: if the factors would not fit in the machine's memory.

        Example:
            >>> conv = torch.nn.Conv2d(8, 16, 3, stride=2)
            >>> layer = genten.nn.CPConv2d.from_conv(conv, rank=6)
            >>> layer.stride, layer.weight.shape == conv.weight.shape
            ((2, 2), True)
            >>> [sum(p.numel() for p in each.parameters()) for each in (conv, layer)]
            [1168, 214]
        """
        return cls._from(conv, rank)

    def _built_weight(self) -> Tensor:
        outputs, inputs, taps = self._views()
        full = outputs @ (inputs[:, :, None] * taps[:, None]).flatten(1, 2).mT
        return guarded(full.view(self.out_channels, -1, *self.depthwise.kernel_size))

    def forward(self, input: Tensor) -> Tensor:
        """Convolves the input, by running the three stages in turn.

        Args:
            input: a tensor of shape (batch, in_channels, ...) or (in_channels, ...), where the dots
                stand for one spatial axis for each axis of the kernel.

        Returns:
            A tensor with `out_channels` channels, of the shape that the plain convolution returns.

        Raises:
            RuntimeError: if the input's shape, dtype or device does not suit the layer.

        Example:
            >>> genten.nn.CPConv1d(4, 6, 3, rank=2)(torch.randn(5, 4, 20)).shape
            torch.Size([5, 6, 18])
        """
        return self.expand(self.depthwise(self.reduce(input)))


class CPConv1d(_CPConv):
    """A 1-D convolution whose weight is a CP model: a smaller stand-in for `torch.nn.Conv1d`.

    The layer runs three convolutions, called its stages. `reduce` is pointwise, and mixes the input
    channels into `rank` channels. `depthwise` filters each of those with a kernel of its own.
    `expand` is pointwise, and mixes them into the output channels. With one group and a kernel of
    `k` entries, that takes `rank * (in_channels + k + out_channels)` weights in place of
    `in_channels * k * out_channels`.

    The constructor draws random weights, for training from scratch. `from_conv` approximates a
    trained convolution, and `compress` does so for a whole network.

    Args:
        in_channels: the number of channels of the input.
        out_channels: the number of channels of the output.
        kernel_size: the length of the kernel.
        rank: the number of components in each group, at least 1. A higher rank can represent more
            weights, and costs more parameters and time.
        stride: the step between positions of the kernel.
        padding: the number of entries added at both ends of the input. `"valid"` adds none,
            and `"same"` keeps the input's size, which needs a stride of 1.
        dilation: the spacing of the kernel's entries.
        groups: the number of independent groups into which the channels are split. It must divide
            both `in_channels` and `out_channels`.
        bias: whether to add a trainable bias to the output.
        padding_mode: what the padding holds: `"zeros"`, `"reflect"`, `"replicate"` or `"circular"`.
        device: the device of the parameters. None means torch's default device.
        dtype: the dtype of the parameters. None means torch's default dtype.

    Attributes:
        reduce (torch.nn.Conv1d): the first stage, from `in_channels` to `groups * rank` channels.
        depthwise (torch.nn.Conv1d): the middle stage, which applies the kernel. If you assign to
            the layer's `stride`, `padding`, `dilation` or `padding_mode`, this stage follows.
        expand (torch.nn.Conv1d): the last stage, from `groups * rank` to `out_channels` channels.
        rank (int): the number of components in each group.
        weight (Tensor): the weight of the equivalent plain convolution. It is built anew each time
            you read it, and `forward` never builds it. Writing to it does not change the layer, and
            warns: write to the stages' weights instead.
        bias (Tensor | None): the bias of `expand`, or None if the layer has no bias.

    Raises:
        TypeError: if `rank` is not an integer.
        ValueError: if `rank` is below 1, `groups` does not divide the numbers of channels, or
            `padding` or `padding_mode` is not valid.
        MemoryError: if the parameters would not fit in the machine's memory.

    Example:
        >>> layer = genten.nn.CPConv1d(16, 32, kernel_size=3, rank=8, padding=1)
        >>> x = torch.randn(4, 16, 10)
        >>> layer(x).shape
        torch.Size([4, 32, 10])
        >>> plain = torch.nn.functional.conv1d(x, layer.weight, layer.bias, padding=1)
        >>> torch.allclose(layer(x), plain, atol=1e-4)
        True
    """

    _PLAIN = nn.Conv1d


class CPConv2d(_CPConv):
    """A 2-D convolution whose weight is a CP model: a smaller stand-in for `torch.nn.Conv2d`.

    The layer runs three convolutions, called its stages. `reduce` is pointwise, and mixes the input
    channels into `rank` channels. `depthwise` filters each of those with a kernel of its own.
    `expand` is pointwise, and mixes them into the output channels. With one group and a kernel of
    `k` entries, that takes `rank * (in_channels + k + out_channels)` weights in place of
    `in_channels * k * out_channels`.

    The constructor draws random weights, for training from scratch. `from_conv` approximates a
    trained convolution, and `compress` does so for a whole network.

    Args:
        in_channels: the number of channels of the input.
        out_channels: the number of channels of the output.
        kernel_size: the size of the kernel: one number, or (height, width).
        rank: the number of components in each group, at least 1. A higher rank can represent more
            weights, and costs more parameters and time.
        stride: the step between positions of the kernel: one number, or one for each axis.
        padding: the number of entries added at both ends of the input: one number, or one for each
            axis. `"valid"` adds none, and `"same"` keeps the input's size, which needs a stride
            of 1.
        dilation: the spacing of the kernel's entries: one number, or one for each axis.
        groups: the number of independent groups into which the channels are split. It must divide
            both `in_channels` and `out_channels`.
        bias: whether to add a trainable bias to the output.
        padding_mode: what the padding holds: `"zeros"`, `"reflect"`, `"replicate"` or `"circular"`.
        device: the device of the parameters. None means torch's default device.
        dtype: the dtype of the parameters. None means torch's default dtype.

    Attributes:
        reduce (torch.nn.Conv2d): the first stage, from `in_channels` to `groups * rank` channels.
        depthwise (torch.nn.Conv2d): the middle stage, which applies the kernel. If you assign to
            the layer's `stride`, `padding`, `dilation` or `padding_mode`, this stage follows.
        expand (torch.nn.Conv2d): the last stage, from `groups * rank` to `out_channels` channels.
        rank (int): the number of components in each group.
        weight (Tensor): the weight of the equivalent plain convolution. It is built anew each time
            you read it, and `forward` never builds it. Writing to it does not change the layer, and
            warns: write to the stages' weights instead.
        bias (Tensor | None): the bias of `expand`, or None if the layer has no bias.

    Raises:
        TypeError: if `rank` is not an integer.
        ValueError: if `rank` is below 1, `groups` does not divide the numbers of channels, or
            `padding` or `padding_mode` is not valid.
        MemoryError: if the parameters would not fit in the machine's memory.

    Example:
        >>> layer = genten.nn.CPConv2d(16, 32, kernel_size=3, rank=8, padding=1)
        >>> x = torch.randn(4, 16, 10, 10)
        >>> layer(x).shape
        torch.Size([4, 32, 10, 10])
        >>> plain = torch.nn.functional.conv2d(x, layer.weight, layer.bias, padding=1)
        >>> torch.allclose(layer(x), plain, atol=1e-4)
        True
    """

    _PLAIN = nn.Conv2d

    def forward(self, input: Tensor) -> Tensor:
        """Convolves a batch of images, or a single one, by running the three stages in turn.

        Args:
            input: a tensor of shape (batch, in_channels, height, width) or
                (in_channels, height, width).

        Returns:
            A tensor with `out_channels` channels, of the shape that `torch.nn.Conv2d` returns.

        Raises:
            RuntimeError: if the input's shape, dtype or device does not suit the layer.

        Example:
            >>> genten.nn.CPConv2d(4, 6, 3, rank=2, stride=2)(torch.randn(5, 4, 9, 9)).shape
            torch.Size([5, 6, 4, 4])
        """
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            pass  # TorchScript then leaves the other branch uncompiled
        elif self._gains_from_products(input):
            return self._by_products(input)
        return self.expand(self.depthwise(self.reduce(input)))

    def _gains_from_products(self, input: Tensor) -> bool:
        # Tracers and exporters should record three convolutions, and not matrix products.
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
    """A 3-D convolution whose weight is a CP model: a smaller stand-in for `torch.nn.Conv3d`.

    The layer runs three convolutions, called its stages. `reduce` is pointwise, and mixes the input
    channels into `rank` channels. `depthwise` filters each of those with a kernel of its own.
    `expand` is pointwise, and mixes them into the output channels. With one group and a kernel of
    `k` entries, that takes `rank * (in_channels + k + out_channels)` weights in place of
    `in_channels * k * out_channels`.

    The constructor draws random weights, for training from scratch. `from_conv` approximates a
    trained convolution, and `compress` does so for a whole network.

    Args:
        in_channels: the number of channels of the input.
        out_channels: the number of channels of the output.
        kernel_size: the size of the kernel: one number, or (depth, height, width).
        rank: the number of components in each group, at least 1. A higher rank can represent more
            weights, and costs more parameters and time.
        stride: the step between positions of the kernel: one number, or one for each axis.
        padding: the number of entries added at both ends of the input: one number, or one for each
            axis. `"valid"` adds none, and `"same"` keeps the input's size, which needs a stride
            of 1.
        dilation: the spacing of the kernel's entries: one number, or one for each axis.
        groups: the number of independent groups into which the channels are split. It must divide
            both `in_channels` and `out_channels`.
        bias: whether to add a trainable bias to the output.
        padding_mode: what the padding holds: `"zeros"`, `"reflect"`, `"replicate"` or `"circular"`.
        device: the device of the parameters. None means torch's default device.
        dtype: the dtype of the parameters. None means torch's default dtype.

    Attributes:
        reduce (torch.nn.Conv3d): the first stage, from `in_channels` to `groups * rank` channels.
        depthwise (torch.nn.Conv3d): the middle stage, which applies the kernel. If you assign to
            the layer's `stride`, `padding`, `dilation` or `padding_mode`, this stage follows.
        expand (torch.nn.Conv3d): the last stage, from `groups * rank` to `out_channels` channels.
        rank (int): the number of components in each group.
        weight (Tensor): the weight of the equivalent plain convolution. It is built anew each time
            you read it, and `forward` never builds it. Writing to it does not change the layer, and
            warns: write to the stages' weights instead.
        bias (Tensor | None): the bias of `expand`, or None if the layer has no bias.

    Raises:
        TypeError: if `rank` is not an integer.
        ValueError: if `rank` is below 1, `groups` does not divide the numbers of channels, or
            `padding` or `padding_mode` is not valid.
        MemoryError: if the parameters would not fit in the machine's memory.

    Example:
        >>> layer = genten.nn.CPConv3d(16, 32, kernel_size=3, rank=8, padding=1)
        >>> x = torch.randn(4, 16, 5, 5, 5)
        >>> layer(x).shape
        torch.Size([4, 32, 5, 5, 5])
        >>> plain = torch.nn.functional.conv3d(x, layer.weight, layer.bias, padding=1)
        >>> torch.allclose(layer(x), plain, atol=1e-4)
        True
    """

    _PLAIN = nn.Conv3d


class CPLinear(CPLayer):
    """A linear layer whose weight has a low rank: a smaller stand-in for `torch.nn.Linear`.

    The layer runs two linear layers, called its stages, with `rank` features between them. That
    takes `rank * (in_features + out_features)` weights in place of `in_features * out_features`.

    The constructor draws random weights, for training from scratch. `from_linear` approximates a
    trained layer, and `compress` does so for a whole network.

    Args:
        in_features: the length of the input's last axis.
        out_features: the length of the output's last axis.
        rank: the number of features between the two stages, at least 1.
        bias: whether to add a trainable bias to the output.
        device: the device of the parameters. None means torch's default device.
        dtype: the dtype of the parameters. None means torch's default dtype.

    Attributes:
        reduce (torch.nn.Linear): the first stage, from `in_features` to `rank` features.
        expand (torch.nn.Linear): the second stage, from `rank` to `out_features` features.
        rank (int): the number of features between the stages.
        weight (Tensor): the (out_features, in_features) weight of the equivalent plain layer. It is
            built anew each time you read it, and `forward` never builds it. Writing to it does not
            change the layer, and warns: write to the stages' weights instead.
        bias (Tensor | None): the bias of `expand`, or None if the layer has no bias.

    Raises:
        TypeError: if `rank` is not an integer.
        ValueError: if `rank` is below 1.
        MemoryError: if the parameters would not fit in the machine's memory.

    Example:
        >>> layer = genten.nn.CPLinear(100, 50, rank=4, bias=False)
        >>> sum(p.numel() for p in layer.parameters()), layer.weight.shape
        (600, torch.Size([50, 100]))
    """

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
        """Makes a layer that approximates a trained linear layer, by a truncated SVD.

        No weight of this rank is closer to the original. To fit a layer to its outputs on real
        inputs instead, use `compress` with `calibration`.

        Args:
            linear: a `torch.nn.Linear`, or the `Conv1D` that GPT-2 uses in the transformers
                library. It is not changed. If it has been pruned, the pruned weight is decomposed.
            rank: the number of singular values to keep, at least 1.

        Returns:
            A new layer with the bias, dtype, device, `requires_grad` and training mode of `linear`.
            Its `weight` is (out_features, in_features), even if it was made from a `Conv1D`.

        Raises:
            TypeError: if `linear` is another kind of layer, its weight is complex, or `rank` is not
                an integer.
            ValueError: if `rank` is below 1, the weight holds NaN or infinity, or `linear` is a
                lazy layer that has not been called yet.
            MemoryError: if the factors would not fit in the machine's memory.

        Example:
            >>> linear = torch.nn.Linear(20, 10)
            >>> linear.weight.data = torch.rand(10, 2) @ torch.rand(2, 20)  # a weight of rank 2
            >>> layer = genten.nn.CPLinear.from_linear(linear, rank=2)
            >>> torch.allclose(layer.weight, linear.weight, atol=1e-4)
            True
        """
        return cls._from(linear, rank)

    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_features, self.in_features

    def _built_weight(self) -> Tensor:
        return guarded(self.expand.weight @ self.reduce.weight)

    def forward(self, input: Tensor) -> Tensor:
        """Applies the layer to the last axis of the input.

        Args:
            input: a tensor of shape (..., in_features).

        Returns:
            A tensor of shape (..., out_features).

        Raises:
            RuntimeError: if the input's shape, dtype or device does not suit the layer.

        Example:
            >>> genten.nn.CPLinear(8, 3, rank=2)(torch.randn(5, 7, 8)).shape
            torch.Size([5, 7, 3])
        """
        return self.expand(self.reduce(input))
