"""A model's components as text."""

import torch

from ..analysis.frames import LEAST_SHARE, shown_factors
from ..results import CPModel
from ..results.labels import heaviest, mode_names, printable


def what_is_shared(model: CPModel) -> str:
    return "the events" if model._counts_events else "the explained sum of squares"


def describe_components(model: CPModel, count: int) -> str:
    """Lists each component's share, and its heaviest rows in each mode."""
    names = list(map(printable, mode_names(model.labels, len(model.factors))))
    width, whole, lines = max(map(len, names)), what_is_shared(model), []
    factors, form = shown_factors(model)
    for r, (weight, share) in enumerate(torch.stack([model.weights, model.shares], 1).tolist()):
        lines.append(f"\ncomponent {r + 1}, weight {weight:.4g}, {share:.1%} of {whole}")
        for mode, (name, factor) in enumerate(zip(names, factors, strict=True)):
            top = heaviest(factor[:, r], model._row_names(mode), count, LEAST_SHARE)
            listed = "; ".join(f"{label} ({value:{form}})" for label, value in top)
            lines.append(f"  {name:{width}}  {listed}")
    return "\n".join(lines)
