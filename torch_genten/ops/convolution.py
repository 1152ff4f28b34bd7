"""Registers `torch.ops._genten.cp_conv2d`, the three stages of a CP convolution as one operator.

Its definition is three of torch's convolutions. They also run wherever a derivative is wanted, so
that the backward pass is theirs.
"""

from typing import Any

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.plain.convolution import CpConv, cp_conv2d
from .autograd import BELOW_AUTOGRAD, is_differentiated, may_skip_dispatcher
from .torch_private import hidden_from_compiler, register_before_transforms

_library = torch.library.Library("_genten", "FRAGMENT")
_library.define(
    "cp_conv2d(Tensor input, Tensor reduce, Tensor depthwise, Tensor expand, Tensor? bias, "
    "int[2] stride, int[2] padding, int[2] dilation) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
_operator = torch.ops._genten.cp_conv2d.default


def _definition(input: Tensor, *arguments: Any) -> Tensor:
    return cp_conv2d(input, CpConv(*arguments))


def _kernel(input: Tensor, *arguments: Any) -> Tensor:
    return kernels_for(input.device).cp_conv2d(input, CpConv(*arguments))


def _autograd_kernel(keys: torch.DispatchKeySet, *arguments: Any) -> Tensor:
    if is_differentiated([item for item in arguments if isinstance(item, Tensor)]):
        return _definition(*arguments)
    return _operator.redispatch(keys & BELOW_AUTOGRAD, *arguments)


def convolve(input: Tensor, conv: CpConv) -> Tensor:
    """Runs the fused convolution, and skips the dispatcher if nothing traces the call."""
    if not torch.compiler.is_compiling() and may_skip_dispatcher((input, *conv[:4])):
        return kernels_for(input.device).cp_conv2d(input, conv)
    return _operator(input, *conv)


for _key in ("CPU", "CUDA", "CompositeExplicitAutograd"):
    _library.impl(_operator, hidden_from_compiler(_kernel), _key)
_library.impl(_operator, hidden_from_compiler(_autograd_kernel), "Autograd", with_keyset=True)
torch.library.register_fake(_operator, _definition, lib=_library)
register_before_transforms(_library, _operator, _definition)
