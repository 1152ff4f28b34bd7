"""A 2-D convolution whose weight is a CP model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class CpConv(NamedTuple):
    """The weights of the three stages, shaped as in `nn.Conv2d`, and the middle one's options."""

    reduce: Tensor
    depthwise: Tensor
    expand: Tensor
    bias: Tensor | None
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]

    def output_length(self, input: Tensor, axis: int) -> int:
        """Returns the output's height for axis 0, and its width for axis 1."""
        span = (self.depthwise.shape[2 + axis] - 1) * self.dilation[axis] + 1
        return (input.shape[2 + axis] + 2 * self.padding[axis] - span) // self.stride[axis] + 1

    def is_covered(self, input: Tensor) -> bool:
        """Says whether a call suits the faster kernels, once the weights are laid out."""
        device = input.device
        bias = () if self.bias is None else (self.bias,)
        for tensor in (input, *self[:3], *bias):
            if tensor.dtype != torch.float32 or tensor.device != device or not tensor.numel():
                return False
        if not input.dim() == self.depthwise.dim() == self.expand.dim() == 4:
            return False
        rank, outputs = self.depthwise.shape[0], self.expand.shape[0]
        return (
            self.reduce.shape == (rank, input.shape[1], 1, 1)
            and self.depthwise.shape[1] == 1
            and self.expand.shape == (outputs, rank, 1, 1)
            and (self.bias is None or self.bias.shape == (outputs,))
            and len(self.stride) == len(self.padding) == len(self.dilation) == 2
            and min(*self.stride, *self.dilation) > 0
            and min(self.padding) >= 0
            and min(self.output_length(input, 0), self.output_length(input, 1)) > 0
        )

    def laid_out(self) -> "CpConv":
        """Stores each weight with its output channels side by side, copying only if need be."""
        reduce, depthwise, expand = (
            weight.permute(1, 2, 3, 0).contiguous().permute(3, 0, 1, 2) for weight in self[:3]
        )
        bias = None if self.bias is None else self.bias.contiguous()
        return self._replace(reduce=reduce, depthwise=depthwise, expand=expand, bias=bias)


def cp_conv2d(input: Tensor, conv: CpConv) -> Tensor:
    """Convolves a batch of images, and returns it channels-last. It can be differentiated."""
    components = torch.conv2d(input, conv.reduce)
    options = conv.stride, conv.padding, conv.dilation, len(conv.depthwise)
    filtered = torch.conv2d(components, conv.depthwise, None, *options)
    out = torch.conv2d(filtered, conv.expand, conv.bias)
    # vmap refuses to be asked for that memory format by name.
    return out.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


class ConvolutionKernels:
    """The kernel of a CP layer for inference."""

    def cp_conv2d(self, input: Tensor, conv: CpConv) -> Tensor:
        """Convolves with any arguments. If the fast kernels do not cover them, torch runs them."""
        return cp_conv2d(input, conv)
