"""The index in which a report's search looks up a label's components."""

import json
from typing import Any

import torch
from torch import Tensor

from ...results import CPModel
from ...results.labels import mode_names, printable, shortened
from ...support.arithmetic import as_divisor, largest_magnitude
from ...tensors.coo import without

_LABEL_CHARACTERS = 200
# The most bytes that the index may add to the page. About 60,000 short labels fit.
_BYTES = 2_000_000
_LEAST_BYTES_OF_A_LABEL = 10
# The most components that are listed for one label.
_COMPONENTS_OF_A_LABEL = 3
# A component is listed only if it makes up this percentage of the label's slice.
_LEAST_PERCENT = 5


def shown(label: object) -> str:
    """Returns a label as the page and its index both write it."""
    return shortened(printable(str(label)), _LABEL_CHARACTERS)


def search_index(model: CPModel) -> list[dict[str, Any]]:
    """For each mode, lists its name, its length, and as many rows as fit, the heaviest first.

    A row is its label, and then for each of its main components the number, the percentage of
    the row's slice that it makes up, and the factor's entry.
    """
    names, order = mode_names(model.labels, len(model.factors)), len(model.factors)
    factors = [factor.cpu().double() for factor in model.factors]
    weights = model.weights.cpu().double()
    weights = weights / (largest_magnitude(weights) or 1.0)
    found, left = {}, _BYTES
    # Short modes go first, and leave what they do not need to the long ones.
    for done, mode in enumerate(sorted(range(order), key=lambda mode: len(factors[mode]))):
        sizes = weights
        if model._counts_events:
            sizes = weights * torch.stack([f.sum(0) for f in without(factors, mode)]).prod(0)
        rows, used = _rows(model, mode, factors[mode], sizes, left // (order - done))
        found[mode] = {"name": printable(names[mode]), "length": len(factors[mode]), "rows": rows}
        left -= used
    return [found[mode] for mode in range(order)]


def _rows(
    model: CPModel, mode: int, factor: Tensor, sizes: Tensor, budget: int
) -> tuple[list[list[Any]], int]:
    """Returns the rows, and the bytes that they take."""
    count = min(len(factor), budget // _LEAST_BYTES_OF_A_LABEL)
    chosen = factor.abs().amax(1).topk(count).indices
    parts = (factor[chosen] * sizes).abs() ** (1 if model._counts_events else 2)
    percents = 100 * parts / as_divisor(parts.sum(1, keepdim=True))
    percents, numbers = percents.topk(min(_COMPONENTS_OF_A_LABEL, len(sizes)))
    columns = chosen, numbers + 1, percents.round().long(), factor[chosen].gather(1, numbers)
    names, rows, used = model._row_names(mode), [], 0
    for row, *components in zip(*(column.tolist() for column in columns), strict=True):
        listed: list[Any] = [shown(names[row])]
        for number, percent, entry in zip(*components, strict=True):
            listed += [number, percent, float(f"{entry:.2g}")] * (percent >= _LEAST_PERCENT)
        size = len(as_script_data(listed).encode()) + 1
        if used + size > budget:
            break
        rows.append(listed)
        used += size
    return rows, used


def as_script_data(item: Any) -> str:
    """Writes JSON that cannot end the script element which holds it."""
    return json.dumps(item, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
