"""The steps of compression that run the model, on batches that are read only once."""

import collections
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from ...support.progress import Bar
from ..attention import leave_fused_paths
from ..layers import CPLayer
from .accounting import Measurements
from .batches import Holdout, count_samples, first_and_rest
from .effects import Gauge, setting_aside
from .inference import relaid
from .outputs import compare, expected_outputs
from .probing import Probe
from .reference import Reference
from .refitting import layer_errors, refit
from .timing import work_and_time

_TIMED_SECONDS = 1.0


class Calibration:
    """The user's batches, and the copy of the original that runs them.

    Attributes:
        first: the first few batches, whole.
    """

    def __init__(self, model: nn.Module, batches: Iterable[Any], names: Sequence[str]) -> None:
        first, rest = first_and_rest("calibration", model, batches)
        self.reference = Reference(model, first[0])
        leave_fused_paths(self.reference.model, names)
        self.first = list(map(self.reference.converted, first))
        converted = itertools.chain(self.first, map(self.reference.converted, rest))
        self._batches = Holdout(self.reference.model, converted)

    def probe(self, names: Sequence[str], bar: Bar) -> tuple[Probe, Gauge]:
        aside: list[Any] = []
        probed = setting_aside(self.reference.model, self._batches.fitted, aside)
        probe = Probe(self.reference.model, names, bar(probed, "probing"))
        return probe, Gauge(self.reference, aside or probe.batches)

    def refit_and_judge(
        self,
        module: nn.Module,
        smaller: nn.Module,
        new: Mapping[str, CPLayer],
        probe: Probe,
        gauge: Gauge,
        effort: int,
        bar: Bar,
    ) -> Measurements:
        """Refits the `new` layers of `smaller` in place. `module` is the user's own model."""
        original, example = self.reference.model, self.first[0]
        working = relaid(self.reference.twin(smaller), example)
        twins: dict[str, Any] = {name: working.get_submodule(name) for name in new}
        fitted = bar(itertools.chain(probe.batches, self._batches.fitted), "refitting")
        refit(working, twins, fitted, count_samples(*probe.batches) // 2, gauge)
        # The held-out batches come last, so read past any batches that the refit did not need.
        collections.deque(fitted, maxlen=0)
        with torch.no_grad():
            for name, layer in new.items():
                for stored, twin in zip(layer.parameters(), twins[name].parameters(), strict=True):
                    # Store the refitted values, and copy them back so their rounding is judged.
                    twin.copy_(stored.copy_(twin))

        held_out = self._batches.held_out
        outputs = compare(working, expected_outputs(original, held_out or probe.batches))
        # Time the user's own model: the reference avoids torch's fused attention, so may be slower.
        rivals = self.reference.twin(module), self.reference.twin(smaller)
        work, seconds = work_and_time(*rivals, example, effort * _TIMED_SECONDS)
        if seconds is not None:
            seconds = seconds._replace(widened=self.reference.is_widened)
        errors = layer_errors(original, working, list(new), gauge.batches)
        samples = count_samples(*held_out)
        return Measurements(errors, probe.positions, work, outputs, samples, seconds)
