"""MTTKRP on a dense tensor, along one mode after another, with few passes over the tensor.

A pass contracts the tensor with the factors of a *span* of neighbouring modes. Its partial result
gives the MTTKRP of every mode outside the span, until a factor within the span is updated. If the
span is the mode that was updated last, an order-3 tensor is read once for every two modes, or 1.5
times in a sweep. This is the multi-sweep dimension tree of Ma and Solomonik (2021).

Where the partial result would take too much memory, it is made for a panel of columns at a time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import kernels_for
from ..kernels.allocation import new_empty
from ..kernels.sweep import BoundKernel, Pass
from .base import Workspace

# A pass may use extra memory up to this share of the tensor's size, or up to the factors' size.
_ROOM_SHARE = 0.2
# It may always use this many bytes.
_LEAST_ROOM_BYTES = 32 << 20
# The cost of multiplying one entry of the tensor by one column. The unit of cost is the reading of
# one entry of the tensor.
_PRODUCT_COST = 0.1
# The cost of writing or reading one entry of a partial result, in the same unit.
_PARTIAL_COST = 2.0


class Span(NamedTuple):
    """A pass sums over the modes from `first` up to `stop`, for `width` columns at a time."""

    first: int
    stop: int
    width: int

    def serves(self, mode: int) -> bool:
        return not self.first <= mode < self.stop


def room_entries(shape: Sequence[int], rank: int, itemsize: int) -> float:
    """Returns how many numbers a pass may hold beside the tensor and the factors."""
    return max(_ROOM_SHARE * math.prod(shape), _LEAST_ROOM_BYTES / itemsize, sum(shape) * rank)


def _span(shape: Sequence[int], rank: int, itemsize: int, first: int, stop: int) -> Span:
    """Returns the span of these modes, with the fewest equal panels that there is room for."""
    cells, depth = math.prod(shape), math.prod(shape[first:stop])
    room = room_entries(shape, rank, itemsize)
    panels = math.ceil(rank / max(room // (depth + cells // depth), 1))
    return Span(first, stop, math.ceil(rank / panels))


@functools.lru_cache
def choose_span(shape: tuple[int, ...], rank: int, itemsize: int, mode: int) -> Span:
    """Returns the span with the least cost per mode served, among those that serve `mode`.

    A span serves the modes from `mode` on, in cyclic order, until the first of its own.
    """
    order, cells = len(shape), math.prod(shape)

    def cost(span: Span) -> float:
        depth, panels = math.prod(shape[span.first : span.stop]), math.ceil(rank / span.width)
        partial_cost, served = _PARTIAL_COST * rank / depth, (span.first - mode) % order
        one_pass = panels + rank * (_PRODUCT_COST + _PARTIAL_COST * depth / cells) + partial_cost
        # The buffer keeps only the last panel, so each further mode recomputes the others.
        passes = served - (served - 1) / panels
        return passes * one_pass / served + partial_cost

    spans = (
        _span(shape, rank, itemsize, first, stop)
        for first in range(order)
        for stop in range(first + 1, order + 1)
    )
    return min((span for span in spans if span.serves(mode)), key=cost)


class _Panel(NamedTuple):
    """The kernels that compute the MTTKRPs for one panel of columns.

    Attributes:
        contract: contracts the tensor with the span's factors, and writes `partial`.
        reductions: for each mode outside the span, in order, makes its MTTKRP from `partial`.
    """

    columns: slice
    contract: BoundKernel
    reductions: list[BoundKernel]
    partial: Tensor


class DimensionTree(Workspace):
    """The workspace of a dense tensor."""

    def __init__(self, entries: Tensor, factors: Sequence[Tensor]) -> None:
        """Takes a contiguous tensor, and factors that it may overwrite."""
        super().__init__(factors, factors[0].shape[1], [None] * len(factors))
        self._entries, self._kernels = entries, kernels_for(entries.device)
        self._sizes = tuple(entries.shape), self._rank, entries.itemsize
        self._span: Span | None = None
        self._buffer = entries.new_empty(0)
        self._panels: dict[Span, list[_Panel]] = {}
        # The number of the panel whose partial result is in the buffer.
        self._held: int | None = None

    @property
    def phase(self) -> Any:
        # Plans that were made for a smaller buffer must not be used again.
        return self._span, self._held, self._buffer.numel()

    @phase.setter
    def phase(self, phase: Any) -> None:
        self._span, self._held, _ = phase

    def forget_partial_products(self) -> None:
        self._held = None

    def _plan(self, mode: int, out: Tensor) -> list[Pass]:
        if self._span is None or not self._span.serves(mode):
            self._span, self._held = choose_span(*self._sizes, mode), None
        first, stop, _ = self._span
        position = mode if mode < first else mode - (stop - first)
        panels = self._panels_of(self._span)
        passes: list[Pass] = []
        for number in sorted(range(len(panels)), key=lambda number: number != self._held):
            panel = panels[number]
            if number != self._held:
                passes.append((panel.contract, panel.partial))
                self._held = number
            target = out if len(panels) == 1 else out[:, panel.columns]
            passes.append((panel.reductions[position], target))
        return passes

    def _panels_of(self, span: Span) -> list[_Panel]:
        if span in self._panels:
            return self._panels[span]
        first, stop, width = span
        shape = self._entries.shape
        x = self._entries.view(math.prod(shape[:first]), -1, math.prod(shape[stop:]))
        cells = x.shape[0] * x.shape[2]
        if len(self._buffer) < cells * width:
            # Free the smaller buffer and all its views first, so that the two never coexist.
            del self._buffer
            self._panels.clear()
            self._buffer = new_empty(x, cells * width)
        panels = self._panels[span] = []
        for start in range(0, self._rank, width):
            columns = slice(start, start + width)
            parts = [factor[:, columns] for factor in self.factors]
            partial = self._buffer[: cells * parts[0].shape[1]].view(cells, -1)
            kept = parts[:first] + parts[stop:]
            contract = self._kernels.bind_contract_modes(x, parts[first:stop])
            reductions = [
                self._kernels.bind_reduce_partial(partial, kept, k) for k in range(len(kept))
            ]
            panels.append(_Panel(columns, contract, reductions, partial))
        return panels

    def state(self) -> dict[str, Tensor]:
        # A resumed run must use the same span, since another one would round differently.
        return {} if self._span is None else {"span": torch.tensor(self._span[:2], device="cpu")}

    def restore(self, state: dict[str, Tensor]) -> None:
        if "span" not in state:
            return
        modes, order = state["span"].flatten().tolist(), len(self.factors)
        spans = [[first, stop] for stop in range(order + 1) for first in range(stop)]
        if modes not in spans or modes == [0, order]:
            raise ValueError(f"the checkpoint is damaged: span is {modes}")
        self._span = _span(*self._sizes, *map(int, modes))
