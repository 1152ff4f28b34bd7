"""A CP convolution that runs as one operator."""

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.plain.convolution import CpConv
from ..kernels.precision import under_autocast
from ..ops.convolution import convolve
from .built_weight import guarded
from .layers import CPConv2d


def has_fused_form(layer: Any) -> bool:
    """Says whether the fused kernel covers the options of a `CPConv2d`."""
    return (
        layer.groups == 1
        and layer.padding_mode == "zeros"
        and (layer.padding != "same" or all(size % 2 for size in layer.kernel_size))
    )


def _padding_in_pixels(conv: Any) -> tuple[int, ...]:
    if not isinstance(conv.padding, str):
        return conv.padding
    axes = zip(conv.kernel_size, conv.dilation, strict=True)
    return tuple(size // 2 * dilation * (conv.padding == "same") for size, dilation in axes)


def _may_fuse(input: Tensor) -> bool:
    """Says whether the fused operator may run. Exporters, tracers and autocast need torch's own."""
    if not isinstance(input, Tensor) or torch.jit.is_tracing() or torch.compiler.is_exporting():  # type: ignore[attr-defined]
        return False
    return input.dim() == 4 and not under_autocast(input.device)


class FusedCPConv2d(nn.Module):
    """Computes what a `CPConv2d` does, and holds its weights as the kernel reads them.

    It has no modules for the stages, since looking them up would take a tenth of a small call.
    """

    __jit_unused_properties__ = ("weight",)

    def __init__(self, layer: CPConv2d) -> None:
        super().__init__()
        middle = layer.depthwise
        self.rank = layer.rank
        self.in_channels, self.out_channels = layer.in_channels, layer.out_channels
        self.kernel_size = middle.kernel_size
        self.stride = middle.stride
        self.padding = _padding_in_pixels(middle)
        self.dilation = middle.dilation
        weights = layer.reduce.weight, middle.weight, layer.expand.weight, layer.bias
        conv = CpConv(*weights, self.stride, self.padding, self.dilation).laid_out()
        self.reduce = nn.Parameter(conv.reduce, requires_grad=False)
        self.depthwise = nn.Parameter(conv.depthwise, requires_grad=False)
        self.expand = nn.Parameter(conv.expand, requires_grad=False)
        self.bias = layer.bias
        self.train(layer.training)

    @property
    def weight(self) -> Tensor:
        """The weight of the plain convolution that this equals, built anew on each reading."""
        return guarded(torch.tensordot(self.expand.flatten(1), self.reduce * self.depthwise, 1))

    def forward(self, input: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            pass  # TorchScript then leaves the other branch uncompiled
        elif _may_fuse(input):
            return self._fused(input)
        components = torch.conv2d(input, self.reduce)
        filtered = torch.conv2d(
            components, self.depthwise, None, self.stride, self.padding, self.dilation, self.rank
        )
        return torch.conv2d(filtered, self.expand, self.bias)

    def _fused(self, input: Tensor) -> Tensor:
        weights = self.reduce, self.depthwise, self.expand, self.bias
        return convolve(input, CpConv(*weights, self.stride, self.padding, self.dilation))

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {self.kernel_size}, rank={self.rank}"


def made_contiguous(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    """A forward hook, for a convolution whose output the model flattens with `view`."""
    return output.contiguous()
