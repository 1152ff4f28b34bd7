"""The copy of the original model that is run, in the form in which it runs soonest.

Most CPUs multiply float32 many times faster than half precision.
"""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.devices import is_slow_in_half_precision
from ...ops.torch_private import with_tensors_mapped
from .batches import runs, two_samples
from .copying import copied, frozen
from .inference import relaid


def _is_half(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float16, torch.bfloat16)


def _half_tensors(model: nn.Module) -> list[Tensor]:
    return list(filter(_is_half, itertools.chain(model.parameters(), model.buffers())))


class Reference:
    """A frozen copy of the original model, which other models are measured against.

    Args:
        example: a batch, which shows whether the model can run in float32.
        always: whether to try float32 also on a device that is fast in half precision.

    Attributes:
        model: the copy, in eval mode, and channels-last if it can be.
        is_widened: whether that is in float32, though the original is not.
    """

    def __init__(self, original: nn.Module, example: Any, always: bool = False) -> None:
        self.is_widened = any(
            always or is_slow_in_half_precision(tensor.device) for tensor in _half_tensors(original)
        )
        # A model may write to its own parameters, and the user's must stay as they are.
        private = copied(original, {})
        self.model = self.twin(private)
        # The model's own code may require half precision, and then fails in float32.
        if self.is_widened and not runs(
            self.model, two_samples(self.model, self.converted(example))
        ):
            self.is_widened = False
            self.model = self.twin(private)
        self.model = relaid(self.model, self.converted(example))

    def twin(self, model: nn.Module) -> nn.Module:
        """Returns a frozen copy in the reference's precision, sharing the unconverted tensors."""
        copy = frozen(model)
        for tensor in _half_tensors(copy) if self.is_widened else ():
            tensor.data = tensor.data.float()
        return copy

    def converted(self, batch: Any) -> Any:
        """Converts a batch to the reference's precision."""
        if not self.is_widened:
            return batch
        return with_tensors_mapped(
            lambda tensor: tensor.float() if _is_half(tensor) else tensor, batch
        )
