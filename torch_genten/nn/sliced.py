"""Linear layers that are slices of one CP model."""

import zlib
from collections.abc import Mapping
from typing import Any, no_type_check

import torch
from torch import Tensor, nn

from .built_weight import guarded
from .layers import CPLinear
from .shared_stage import SharedStage
from .weights import current, grouped_shape, trains


class SlicedLinear(CPLinear):
    """Each slice of the outputs is `expand(scale[slice] * reduce(input))`, plus its bias.

    Layers with the same `bundle` number share `reduce` and `expand`. That number is a buffer, so
    that a state dict records which layers belong together.
    """

    bundle: Tensor

    def __init__(self, plain: Any, reduce: SharedStage, expand: SharedStage, bundle: int) -> None:
        nn.Module.__init__(self)
        _, self.out_features, self.in_features, _ = grouped_shape(plain)
        width, self.rank = expand.weight.shape
        self.reduce, self.expand = reduce, expand
        scale = expand.weight.new_empty(self.out_features // width, self.rank)
        self.scale = nn.Parameter(scale, expand.weight.requires_grad)
        bias = current(plain, "bias")
        self.offset = (
            None if bias is None else nn.Parameter(torch.empty_like(bias), trains(plain, "bias"))
        )
        self.register_buffer("bundle", torch.tensor(bundle, device=scale.device))
        self.train(plain.training)

    def _multiply_adds(self) -> float:
        return self.rank * (self.in_features + self.out_features)

    # TorchScript must infer whether there is a bias, to compile torch's transformer layers.
    @property
    @no_type_check
    def bias(self):  # noqa: ANN201
        return self.offset

    def _built_weight(self) -> Tensor:
        outputs = (self.scale.unsqueeze(1) * self.expand.weight).flatten(0, 1)
        return guarded(outputs @ self.reduce.weight)

    def forward(self, input: Tensor) -> Tensor:
        components = self.reduce(input).unsqueeze(-2)
        output = self.expand(components * self.scale).flatten(-2)
        return output if self.offset is None else output + self.offset.to(output.dtype)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, slices={len(self.scale)}"


def sliced_like(layers: Mapping[str, nn.Module], width: int, rank: int) -> dict[str, SlicedLinear]:
    """Makes uninitialised layers that share factors, with `width` outputs in each slice."""
    first_name, first = next(iter(layers.items()))
    like = current(first, "weight")
    assert like is not None
    reduce, expand = (
        nn.Parameter(like.new_empty(shape), trains(first, "weight"))
        for shape in ((rank, grouped_shape(first)[2]), (width, rank))
    )

    def sliced(name: str, plain: nn.Module) -> SlicedLinear:
        stages = (SharedStage(weight, None, name != first_name) for weight in (reduce, expand))
        return SlicedLinear(plain, next(stages), next(stages), zlib.crc32(first_name.encode()))

    return {name: sliced(name, plain) for name, plain in layers.items()}
