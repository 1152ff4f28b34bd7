"""Changes the input's values as the flags ask: `--log1p`, `--center`, `--scale`, and gaps."""

import argparse
import math

from torch import Tensor

from ..io.contents import Contents
from ..io.transforms import Centering, offset_of, transform
from ..results import Fitted
from ..results.labels import numbered_labels
from ..support.process_group import ProcessGroup
from ..tensors.coo import Coo, cells_of
from ..tensors.disk.tensor import DiskTensor
from .named_modes import mode_named


def with_gaps_as_zeros(x: Tensor, arguments: argparse.Namespace) -> Tensor:
    """Zeroes a dense tensor's NaNs under `--missing-value`, unless `--complete` keeps them unknown.

    The reader has put NaN in each cell that held the missing value.
    """
    if arguments.missing_value is None or getattr(arguments, "complete", False):
        return x
    return x.masked_fill(x.isnan(), 0)


def asks_for_transform(arguments: argparse.Namespace) -> bool:
    return arguments.log1p or arguments.scale is not None or _center(arguments) is not None


def _center(arguments: argparse.Namespace) -> str | None:
    return getattr(arguments, "center", None)  # only `cp` has this flag


def apply_transform(contents: Contents, arguments: argparse.Namespace, group: ProcessGroup) -> None:
    """Changes the values in `contents`, and records how in its labels."""
    item = contents.item
    if isinstance(item, Fitted):
        raise ValueError("--log1p and --scale are for a tensor or a table, and this is a model")
    labels = contents.labels or numbered_labels(item.shape, contents.index_base or 0)
    scale, center = (
        None
        if given is None
        else list(labels)[mode_named(flag, given, arguments, labels, len(labels))]
        for flag, given in [("--scale", arguments.scale), ("--center", _center(arguments))]
    )
    centering = None
    if center is not None:
        if isinstance(item, Tensor):
            item = with_gaps_as_zeros(item, arguments)
            centering = Centering(center)
        else:
            is_full = sum(group.gather(item.nnz)) == math.prod(item.shape)
            centering = Centering(center, counts_zeros=not arguments.complete and not is_full)
    entries: Coo | DiskTensor = cells_of(item) if isinstance(item, Tensor) else item
    contents.item, contents.labels = transform(
        entries, labels, arguments.log1p, scale, group=group, centering=centering
    )
    contents.given_dtype = None
    if centering and centering.counts_zeros:
        contents.offset = offset_of(contents.labels)
    if isinstance(item, Tensor) and isinstance(contents.item, Coo):
        contents.item = contents.item.values.view(item.shape)
