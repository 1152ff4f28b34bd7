"""What an update reports of the slices that it took in."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..support.arithmetic import as_divisor, largest_magnitude


class Stream(NamedTuple):
    """What a model keeps of its last update. Files store these fields by their names.

    Attributes:
        mode: the mode that grew.
        discounts: the weight of each slice in the loss, as `[count, weight]` for each run of them.
        errors: the old model's error on each new slice.
        baselines: the same errors for a model that knows nothing.
    """

    mode: int
    discounts: list[list[Any]]
    errors: list[float]
    baselines: list[float]


class NewSlices(NamedTuple):
    """How well a model explained new slices, with nothing but their own rows fitted to them.

    Attributes:
        explained: the share of their sum of squares, or under the Poisson loss of their deviance
            from one rate for each slice.
        by_slice: that share for each slice.
        errors: for each slice, the norm of its residual, or its deviance.
    """

    explained: float
    by_slice: Tensor
    errors: Tensor

    @classmethod
    def of(cls, stream: Stream, deviances: bool) -> Self:
        both = [stream.errors, stream.baselines]
        stored = torch.tensor(both, dtype=torch.float64, device="cpu")
        errors, baselines = (stored / (largest_magnitude(stored) or 1.0)) ** (1 if deviances else 2)
        explained = 1 - errors.sum() / as_divisor(baselines.sum())
        return cls(float(explained), 1 - errors / as_divisor(baselines), stored[0])
