"""The record in which every reader returns a file's tensor or model."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..results import Fitted
from ..results.labels import Labels
from ..tensors import PreparedTensor, prepare_in_memory
from ..tensors.coo import Coo, as_torch, torch_can_hold
from ..tensors.disk.tensor import DiskTensor


@dataclass
class Contents:
    """What a file held.

    Attributes:
        item: a sparse tensor, a dense one or a model.
        index_base: the number that the file gives to a mode's first row. None counts as 0.
        merged: how many entries repeated another's coordinate.
        notes: sentences on the choices that the reader made, which the command prints.
        inferred: the orders of dates and the decimal mark that the reader worked out, so that later
            files can be read alike.
        given_dtype: for a tensor on disk, the dtype of its values before they were widened.
        offset: for a centred sparse tensor, a column for each mode. The solver must add their outer
            product to the item, which would become dense if that were done here.
    """

    item: Coo | DiskTensor | Tensor | Fitted
    format: str
    labels: Labels | None = None
    index_base: int | None = None
    merged: int = 0
    notes: list[str] = field(default_factory=list)
    inferred: dict[str, Any] = field(default_factory=dict)
    given_dtype: torch.dtype | None = None
    offset: list[Tensor] | None = None

    def for_user(self, *, summed_unasked: bool = False) -> Any:
        """Returns the item. A sparse one is a torch tensor, or prepared if torch cannot hold it.

        `summed_unasked` says that repeated readings were added up only because that is the default.
        """
        x: Any
        if isinstance(self.item, DiskTensor):
            # A table's repeats have merged as was asked, but `prepare` only adds them up.
            summed = 0 if self.format == "table" else self.merged
            x = PreparedTensor._on_disk(self.item, self.given_dtype or self.item.dtype, summed)
        elif isinstance(self.item, Coo):
            x = (as_torch if torch_can_hold(self.item.shape) else prepare_in_memory)(self.item)
        else:
            return self.item
        if summed_unasked and self.merged and not getattr(x, "_summed_repeats", 0):
            x._summed_readings = self.merged
        return x
