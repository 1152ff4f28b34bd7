"""A model's loadings as people read them: as shares for counts, and in a tidy table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..results import CPModel, Fitted
from ..results.labels import mode_names
from ..support.arithmetic import as_divisor
from ..support.extras import require

# Labels lighter than this share of a column's heaviest are not shown.
LEAST_SHARE = 0.05


def label_shares(factor: Tensor) -> Tensor:
    """Returns each label's part of its component's events, for a factor of a Poisson model."""
    return factor / as_divisor(factor.sum(0))


def shown_factors(model: CPModel) -> tuple[list[Tensor], str]:
    """Returns the numbers to show beside the labels, and their format. Counts get shares."""
    if model._counts_events:
        return [label_shares(factor) for factor in model.factors], ".1%"
    return model.factors, ".2f"


def to_frame(model: Fitted, more: Mapping[str, Sequence[Tensor]] | None = None) -> Any:
    """`more` names further columns, each as matrices that are shaped like the factors."""
    pandas = require("pandas", "to_frame")
    numbers = {"loading": model.factors, **(more or {})}
    if isinstance(model, CPModel) and model._counts_events:
        numbers["share"] = [label_shares(factor.cpu().double()) for factor in model.factors]
    parts = []
    for mode, name in enumerate(mode_names(model.labels, len(model.factors))):
        length, rank = model.factors[mode].shape
        columns = {
            "mode": name,
            "label": np.tile(np.array(model._row_names(mode), object), rank),
            "component": np.arange(1, rank + 1).repeat(length),
        }
        for column, matrices in numbers.items():
            columns[column] = matrices[mode].detach().cpu().double().T.flatten().numpy()
        parts.append(pandas.DataFrame(columns))
    return pandas.concat(parts, ignore_index=True).infer_objects()
