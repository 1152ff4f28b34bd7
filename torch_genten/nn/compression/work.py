"""Counts the work of a call, by following the operators that it runs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ...ops.torch_private import following_operators

_FUSED_RECURRENCES = ("mkldnn_rnn_layer", "_cudnn_rnn", "miopen_rnn")


def _multiply_adds(operator: Any, arguments: Sequence[Any], options: Any, result: Any) -> int:
    from torch.utils.flop_counter import flop_registry  # slow to import

    name = operator.overloadpacket.__name__
    if formula := flop_registry.get(operator.overloadpacket):
        return formula(*arguments, **options, out_val=result) // 2
    # Torch has no formula for the rest.
    if name in _FUSED_RECURRENCES:
        sequence = arguments[0]
        matrices = arguments[1:3] if name == "mkldnn_rnn_layer" else arguments[1]
        return sequence.shape[:-1].numel() * sum(m.numel() for m in matrices if m.dim() == 2)
    if name == "_scaled_dot_product_flash_attention_for_cpu":
        queries, keys, values = arguments[:3]
        return queries.shape[:-1].numel() * keys.shape[-2] * (keys.shape[-1] + values.shape[-1])
    if name == "cp_conv2d":
        images, reduce, depthwise, expand = arguments[:4]
        pixels_in, pixels_out = (t.numel() // max(t.shape[1], 1) for t in (images, result))
        return pixels_in * reduce.numel() + pixels_out * (depthwise.numel() + expand.numel())
    return 0


class Work:
    """What a function does when it is called.

    Attributes:
        multiply_adds: of its matrix products, convolutions, attention and recurrent layers.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        self.multiply_adds = 0
        # The fused path of torch's transformer layers is one operator, which hides its products.
        was_fused = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            with torch.no_grad(), following_operators(self._add):
                function()
        finally:
            torch.backends.mha.set_fastpath_enabled(was_fused)

    def _add(self, operator: Any, arguments: Sequence[Any], options: Any, result: Any) -> None:
        self.multiply_adds += _multiply_adds(operator, arguments, options, result)
