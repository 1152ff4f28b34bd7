"""The depthwise and the last stage of a CP convolution, with no trip to memory between them."""

from typing import TYPE_CHECKING

import triton
import triton.language as tl
from torch import Tensor

from .launch import launch_untuned

if TYPE_CHECKING:
    from torch_genten.kernels.plain.convolution import CpConv

# A program computes a tile of `_PIXELS` pixels by `_OUTPUTS` output channels. It sums over
# `_COMPONENTS` components at a time, and has `_WARPS` warps.
_PIXELS, _OUTPUTS, _COMPONENTS, _WARPS = 32, 64, 16, 4


@triton.jit(do_not_specialize=("pixels", "height", "width", "out_height", "out_width"))
def filter_and_expand_kernel(
    components: tl.tensor,
    taps: tl.tensor,
    expand: tl.tensor,
    bias: tl.tensor,
    out: tl.tensor,
    pixels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    out_height: tl.tensor,
    out_width: tl.tensor,
    rank: tl.tensor,
    channels: tl.tensor,
    KERNEL: tl.constexpr,
    STRIDE: tl.constexpr,
    PADDING: tl.constexpr,
    DILATION: tl.constexpr,
    PIXELS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
) -> None:
    # Neighbouring programs read the same components, so those come from the cache.
    panels = tl.cdiv(channels, OUTPUTS)
    pixel = (tl.program_id(0) // panels).to(tl.int64) * PIXELS + tl.arange(0, PIXELS)[:, None]
    channel = tl.program_id(0) % panels * OUTPUTS + tl.arange(0, OUTPUTS)[None, :]
    image = pixel // out_width // out_height
    top = (pixel // out_width % out_height).to(tl.int32) * STRIDE[0] - PADDING[0]
    left = (pixel % out_width).to(tl.int32) * STRIDE[1] - PADDING[1]

    sums = tl.zeros((PIXELS, OUTPUTS), tl.float32)
    for first in range(0, rank, COMPONENTS):
        r = first + tl.arange(0, COMPONENTS)
        filtered = tl.zeros((PIXELS, COMPONENTS), tl.float32)
        for tap in range(KERNEL[0] * KERNEL[1]):
            row = top + tap // KERNEL[1] * DILATION[0]
            column = left + tap % KERNEL[1] * DILATION[1]
            inside = (pixel < pixels) & (row >= 0) & (row < height)
            inside &= (column >= 0) & (column < width)
            source = components + ((image * height + row) * width + column) * rank + r[None, :]
            weight = tl.load(taps + tap * rank + r, r < rank, other=0)
            filtered += tl.load(source, inside & (r[None, :] < rank), other=0) * weight[None, :]
        held = (r[:, None] < rank) & (channel < channels)
        panel = tl.load(expand + r[:, None] * channels + channel, held, other=0)
        sums = tl.dot(filtered, panel, sums, input_precision="ieee")
    if bias is not None:
        sums += tl.load(bias + channel, channel < channels, other=0)
    tl.store(out + pixel * channels + channel, sums, (pixel < pixels) & (channel < channels))


def filter_and_expand(components: Tensor, conv: "CpConv", out: Tensor) -> None:
    """Takes `components` and `out` as contiguous (images, height, width, channels).

    `conv` must be laid out for the kernels.
    """
    pixels, channels = out.shape[:3].numel(), out.shape[3]
    launch_untuned(
        filter_and_expand_kernel,
        triton.cdiv(pixels, _PIXELS) * triton.cdiv(channels, _OUTPUTS),
        _WARPS,
        out.device,
        components=components,
        taps=conv.depthwise,
        expand=conv.expand,
        bias=conv.bias,
        out=out,
        pixels=pixels,
        height=components.shape[1],
        width=components.shape[2],
        out_height=out.shape[1],
        out_width=out.shape[2],
        rank=components.shape[3],
        channels=channels,
        KERNEL=tuple(conv.depthwise.shape[2:]),
        STRIDE=tuple(conv.stride),
        PADDING=tuple(conv.padding),
        DILATION=tuple(conv.dilation),
        PIXELS=_PIXELS,
        OUTPUTS=_OUTPUTS,
        COMPONENTS=_COMPONENTS,
    )
