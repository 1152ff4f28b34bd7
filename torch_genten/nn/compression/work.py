"""Counts the work of a call, and estimates its time, by following the operators that it runs.

A cost is in units of the time that a large convolution takes for one multiply-add. The constants
were fitted to two cores of an x86 CPU. Nothing is timed, so the same call gives the same ranks.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...ops.torch_private import following_operators, tensors_in

_FUSED_RECURRENCES = ("mkldnn_rnn_layer", "_cudnn_rnn", "miopen_rnn")

# The fixed cost of calling an operator.
_CALL = 1.5e6
# The cost of an operator that only makes a view.
_VIEW = 3e5


class _Rates(NamedTuple):
    """What a product costs for each multiply-add, each weight, and each entry of its data."""

    multiply_add: float
    weight: float
    entry: float


_CONVOLUTION = _Rates(1.0, 70, 30)
_DEPTHWISE = _Rates(4.0, 70, 30)
_FUSED = _Rates(1.25, 25, 30)
_PRODUCT = _Rates(1.5, 25, 45)
_ATTENTION = _Rates(3.0, 0, 30)
# Any other operator costs this for each entry that it reads or writes.
_ENTRY = 15
# The cost for each entry if the operator works in place.
_ENTRY_IN_PLACE = 6
# Operators with these names do slow arithmetic, which adds `_SLOW_ENTRY` for each entry computed.
_SLOW = re.compile(r"tanh|gelu|silu|sigmoid|elu|mish|exp|log|erf|sin|cos|softmax|softplus|norm")
_SLOW_ENTRY = 40
# A result with more entries than this gets new pages of memory from the system.
_LARGE = 2**21
# The cost of those new pages, for each entry.
_FRESH_ENTRY = 50
# These operators read only as much of their first argument as they return.
_LOOKUPS = ("embedding", "index", "index_select", "gather")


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


def _entries(nest: Any) -> int:
    return sum(tensor.numel() for tensor in tensors_in(nest))


def _cost_of_a_pass(name: str, operands: list[Tensor], output: Tensor) -> float:
    """Prices an operator that multiplies no matrices, and so mostly waits on memory."""
    is_slow = any(map(_SLOW.fullmatch, name.split("_")))
    arithmetic = _SLOW_ENTRY * output.numel() * is_slow
    if name.endswith("_"):
        return arithmetic + _ENTRY_IN_PLACE * _entries(operands)
    read = output.numel() if name in _LOOKUPS else _entries(operands)
    return arithmetic + _ENTRY * (read + output.numel())


def _cost_of_a_product(
    name: str, operands: list[Tensor], output: Tensor, multiply_adds: int
) -> float:
    weights = operands[1:]
    if name == "cp_conv2d":
        rates = _FUSED
    elif "conv" in name:
        rates = _DEPTHWISE if weights[0].shape[1] == 1 else _CONVOLUTION
    elif "attention" in name:
        rates = _ATTENTION
        weights = []
    else:
        rates = _PRODUCT
        weights = weights if name in _FUSED_RECURRENCES else operands[-1:]
    data = _entries(operands) - _entries(weights) + output.numel()
    return (
        rates.multiply_add * multiply_adds + rates.weight * _entries(weights) + rates.entry * data
    )


def _cost(operator: Any, arguments: Sequence[Any], result: Any, multiply_adds: int) -> float:
    name = operator.overloadpacket.__name__
    operands, outputs = tensors_in(arguments), tensors_in(result)
    if operator.is_view or name == "_unsafe_view" or not outputs:
        return _VIEW
    output = outputs[0]
    is_fresh = output.numel() > _LARGE and not name.endswith("_")
    cost = _CALL + _FRESH_ENTRY * output.numel() * is_fresh
    if multiply_adds:
        return cost + _cost_of_a_product(name, operands, output, multiply_adds)
    return cost + _cost_of_a_pass(name, operands, output)


class Work:
    """Calls a function, and counts the work of the operators that it runs.

    Attributes:
        multiply_adds: those of its matrix products, convolutions, attention and recurrent layers.
        cost: the estimated time of all its operators.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        self.multiply_adds = 0
        self.cost = 0.0
        # The fused path of torch's transformer layers is one operator, which hides its products.
        was_fused = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            with torch.no_grad(), following_operators(self._add):
                function()
        finally:
            torch.backends.mha.set_fastpath_enabled(was_fused)

    def _add(self, operator: Any, arguments: Sequence[Any], options: Any, result: Any) -> None:
        multiply_adds = _multiply_adds(operator, arguments, options, result)
        self.multiply_adds += multiply_adds
        self.cost += _cost(operator, arguments, result, multiply_adds)
