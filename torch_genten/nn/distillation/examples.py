"""The batches that distillation trains on, and the others on which it is judged."""

import itertools
import random
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ...ops.torch_private import tensors_in, with_tensors_mapped
from ..compression.batches import count_samples, split

# Keep up to this many bytes of batches, to use again when the user's have run out.
_KEPT_BYTES = 1 << 30
# One sample in this many is held out.
_ONE_IN = 8
# The largest number of samples to hold out.
_HELD_OUT_SAMPLES = 32
# A crop has at least this share of a picture's height and width.
_LEAST_CROP = 0.5
# A tensor counts as a batch of pictures only if it has at most this many channels.
_MOST_CHANNELS = 4
# Pictures must also be at least this many pixels high and wide.
_LEAST_SIDE = 24


class Examples:
    """Reads the batches once, and no further than `steps` need.

    Attributes:
        held_out: batches drawn at random from those in memory. They are never trained on.
    """

    def __init__(self, model: nn.Module, batches: Iterator[Any], steps: int) -> None:
        self._kept = []
        size = 0
        for batch in itertools.islice(batches, steps + _HELD_OUT_SAMPLES):
            self._kept.append(batch)
            size += sum(tensor.nbytes for tensor in tensors_in(batch))
            if size >= _KEPT_BYTES and len(self._kept) > 1:
                break
        self._unread = batches
        self._random = random.Random(0)
        self._random.shuffle(self._kept)
        self.held_out = self._hold_out(model)

    def _hold_out(self, model: nn.Module) -> list[Any]:
        wanted = min(max(count_samples(*self._kept) // _ONE_IN, 1), _HELD_OUT_SAMPLES)
        held_out: list[Any] = []
        while (missing := wanted - count_samples(*held_out)) > 0:
            if parts := split(model, self._kept[-1], missing):
                held_out.append(parts[0])
                self._kept[-1] = parts[1]
            elif len(self._kept) > 1:
                held_out.append(self._kept.pop())
            else:
                break
        if not held_out:
            raise ValueError(
                "batches holds one batch that cannot be split, but distill needs one to train on "
                "and another to judge on"
            )
        return held_out

    def __iter__(self) -> Iterator[Any]:
        """Yields batches for ever. Pictures that come round again are cropped and mirrored."""
        yield from self._kept
        yield from self._unread
        generator = torch.Generator().manual_seed(0)
        while True:
            self._random.shuffle(self._kept)
            for batch in self._kept:
                yield _varied(batch, generator)


def _are_pictures(tensor: Tensor) -> bool:
    if tensor.dim() != 4 or not tensor.is_floating_point():
        return False
    return tensor.shape[1] <= _MOST_CHANNELS and min(tensor.shape[2:]) >= _LEAST_SIDE


def _varied(batch: Any, generator: torch.Generator) -> Any:
    # Other tensors in the batch may be masks or boxes, which would not match cropped pictures.
    tensors = tensors_in(batch)
    if len(tensors) > 1 or not all(map(_are_pictures, tensors)):
        return batch
    return with_tensors_mapped(lambda pictures: _cropped(pictures, generator), batch)


def _cropped(pictures: Tensor, generator: torch.Generator) -> Tensor:
    """Enlarges a random part of each picture to its full size, and mirrors half of them."""
    size, across, down, side = torch.rand(4, len(pictures), generator=generator, device="cpu")
    size = _LEAST_CROP + (1 - _LEAST_CROP) * size
    maps = size.new_zeros(len(pictures), 2, 3)
    maps[:, 0, 0] = size.where(side < 0.5, -size)
    maps[:, 1, 1] = size
    maps[:, 0, 2] = (2 * across - 1) * (1 - size)
    maps[:, 1, 2] = (2 * down - 1) * (1 - size)
    grid = nn.functional.affine_grid(maps.to(pictures), list(pictures.shape), align_corners=False)
    return nn.functional.grid_sample(pictures, grid, padding_mode="border", align_corners=False)
