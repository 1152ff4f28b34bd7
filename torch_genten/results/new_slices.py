"""What an update reports of the slices that it took in, and what a model keeps for the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..support.arithmetic import as_divisor, largest_magnitude
from .fitted import Fitted

# For each slice of a mode, the numbers that `analysis/slice_measures.py` takes of it. An unknown
# slice has None.
Measures = list[list[float] | None]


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


class Watch:
    """What a model knows of its latest slices, by which it can tell an unusual one.

    Attributes:
        suspects: for each slice of the last update, the labels and cells that fitted worst.
    """

    def __init__(
        self,
        measures: dict[int, Measures] | Callable[[], dict[int, Measures]],
        suspects: list[Any] | None = None,
    ) -> None:
        """A function is called only once the measures are needed, which for most fits is never."""
        self._measures = measures
        self.suspects = suspects or []

    @property
    def measures(self) -> dict[int, Measures]:
        """By mode, those of its last slices."""
        if callable(self._measures):
            self._measures = self._measures()
        return self._measures

    def as_json(self) -> dict[str, Any]:
        stored = {"measures": list(map(list, self.measures.items())), "suspects": self.suspects}
        return {key: part for key, part in stored.items() if part}

    @classmethod
    def from_json(cls, stored: Any, order: int) -> Self:
        measures = {
            int(mode): [row and list(map(float, row)) for row in rows]
            for mode, rows in stored.get("measures", ())
        }
        if any(row and len(row) != order + 1 for rows in measures.values() for row in rows):
            raise ValueError("the model's measures of its slices do not fit its modes")
        return cls(measures, list(stored.get("suspects", ())))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Watch) and self.as_json() == other.as_json()


class _Shares(NamedTuple):
    explained: float
    by_slice: Tensor
    errors: Tensor


class NewSlices(_Shares):
    """How well a model explained new slices, with nothing but their own rows fitted to them.

    As a tuple it is `(explained, by_slice, errors)`. `CPModel.new_slices` gives one.

    Attributes:
        explained: the share of their sum of squares, or under the Poisson loss of their deviance
            from one rate for each slice. It is negative if that rate does better than the model.
        by_slice: that share for each slice. It is 0 for an empty one.
        errors: for each slice, the norm of its residual. Under the Poisson loss, it is the squared
            error as a multiple of what chance would give, and so about 1 at any volume. A stored
            model that has no p-values has deviances here, until its next update.

    Example:
        >>> days = torch.poisson(torch.full((5, 4, 31), 20.0), torch.Generator().manual_seed(0))
        >>> days[2, :, 30] *= 3
        >>> new = genten.update(genten.gcp(days[..., :30], 1), days[..., 30:], 2).new_slices
        >>> bool(new.p_values[0] < 0.01), new.culprits[0][0]["labels"]
        (True, {'mode 0': 2})
    """

    # What the alarms follow from. A pickle of an earlier release has none.
    _evidence: Any = None

    @classmethod
    def _of(cls, stream: Stream, deviances: bool) -> Self:
        both = [stream.errors, stream.baselines]
        stored = torch.tensor(both, dtype=torch.float64, device="cpu")
        errors, baselines = (stored / (largest_magnitude(stored) or 1.0)) ** (1 if deviances else 2)
        # A slice in which there was nothing to explain must not pass for a perfect one.
        by_slice = (1 - errors / as_divisor(baselines)).where(baselines > 0, 0)
        explained = 1 - errors.sum() / baselines.sum() if baselines.any() else 0
        return cls(float(explained), by_slice, stored[0])

    @functools.cached_property
    def _alarms(self) -> Any:
        return Fitted._analysis.alarms(self._evidence, len(self.errors))

    @property
    def p_values(self) -> Tensor:
        """For each slice, the chance that one like those before it would look as unusual.

        It covers the slice's volume, its error, and the total of each of its labels. It is NaN,
        with a warning, if fewer than eight slices before it have been measured.
        """
        return self._alarms.p_values

    @property
    def culprits(self) -> list[list[dict[str, Any]]]:
        """For each slice, the parts of it that are furthest from what was expected.

        Each part is a dict. Its `kind` is `"volume"`, `"label"` or `"cell"`, its `labels` map
        modes' names to labels, and it has the `observed` and the `expected` total. The first part
        is the one behind the p-value.
        """
        return self._alarms.culprits
