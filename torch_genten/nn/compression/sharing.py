"""Tries CP with factors shared between heads, projections or blocks, against each layer's SVD."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ...support.progress import Bar
from ..factorize import Metric, affordable_iterations, balanced, factorize
from ..layers import CPLayer
from ..report import Comparison
from ..sliced import sliced_like
from ..weights import grouped_weight, is_linear
from .accounting import count_parameters, weight_error
from .allocation import Allotment
from .bundles import Bundle, families
from .effects import Gauge
from .moments import diagonal, root, summed
from .probing import Probe

# Shared factors cost more multiply-adds, so their error must be below this share of the SVDs'.
_MARGIN = 0.95
# SVDs with a smaller error leave nothing to gain.
_EXACT = 1e-4
# The limit on ALS's iterations. Each is costly at these ranks, and more seldom change the verdict.
_ITERATIONS = 30
# A stack may have this many times the iterations that a single weight of its size would get.
_EFFORT = 2
# No slice counts for less than this share of the mean, so that none is given up altogether.
_LEAST_WEIGHT = 0.01


def _blocks(moments: Tensor, width: int) -> Tensor:
    """Cuts the moments of a layer's outputs into those of each slice."""
    if moments.dim() == 2:
        return moments.reshape(-1, width)
    count = moments.shape[1] // width
    return moments.reshape(count, width, count, width).diagonal(0, 0, 2).movedim(2, 0)


def _common_metric(members: Sequence[Allotment], width: int, probe: Probe | None) -> Metric:
    """Averages the members' moments. How much each slice matters goes into the third mode."""
    total = sum(member.scale for member in members)
    outputs, inputs, slices = [], [], []
    for member in members:
        if probe is None:
            like = grouped_weight(member.candidate.layer)
            of_outputs, of_inputs = (like.new_ones(1, size) for size in like.shape[1:3])
        else:
            of_outputs, of_inputs, _ = probe.moments(member.candidate.name)
        blocks = _blocks(of_outputs, width) * (member.scale / total)
        outputs.append(blocks.mean(0, keepdim=True))
        inputs.append(of_inputs * (member.scale / total))
        slices.append(diagonal(blocks).mean(1))
    weights = torch.cat(slices)[None]
    weights.clamp_(min=_LEAST_WEIGHT * float(weights.mean()))
    return Metric(*map(root, (summed(outputs), summed(inputs), weights)))


@torch.no_grad()
def _fitted(
    members: Sequence[Allotment], width: int, probe: Probe | None
) -> dict[str, CPLayer] | None:
    """Fits the highest rank that the members' own parameters pay for, if there is one."""
    plain = {member.candidate.name: member.candidate.layer for member in members}
    weights = [
        grouped_weight(layer)[0, ..., 0].unflatten(0, (-1, width)) for layer in plain.values()
    ]
    tensor = torch.cat(weights).movedim(0, 2)[None]
    budget = sum(m.candidate.curve.cost(m.rank) - m.candidate.curve.bias for m in members)
    if (rank := budget // sum(tensor.shape[1:])) < 1:
        return None
    iterations = min(affordable_iterations(tensor, rank, _EFFORT), _ITERATIONS)
    factors = factorize(tensor, rank, _common_metric(members, width, probe), iterations)
    outputs, inputs, scales = (factor[0] for factor in balanced(factors))
    new = sliced_like(plain, width, rank)
    first = next(iter(new.values()))
    first.expand.weight.copy_(outputs)
    first.reduce.weight.copy_(inputs.T)
    for (name, layer), scale in zip(new.items(), scales.chunk(len(new)), strict=True):
        layer.scale.copy_(scale)
        layer._copy_bias(plain[name])
    return dict(new)


class Trials:
    """Compares each bundle with its members' SVDs, at no more parameters than those.

    Attributes:
        layers: the new layers of the bundles that won.
        comparisons: the result of every bundle that was tried.
    """

    def __init__(
        self,
        model: nn.Module,
        allotments: Sequence[Allotment],
        probe: Probe | None,
        gauge: Gauge | None,
    ) -> None:
        self._model, self._probe, self._gauge = model, probe, gauge
        self._members = {
            allotment.candidate.name: allotment
            for allotment in allotments
            if is_linear(allotment.candidate.layer)
        }
        self.layers: dict[str, CPLayer] = {}
        self.comparisons: list[Comparison] = []

    def run(self, bar: Bar) -> None:
        """Tries each family's bundles, and gives a family up once it has lost more than won."""
        linear = {name: member.candidate.layer for name, member in self._members.items()}
        for family in bar(families(self._model, linear), "sharing factors"):
            middle = len(family) // 2
            lead = 0
            is_first = True
            # Start from the middle block, since the first and last blocks are the least typical.
            for place in sorted(range(len(family)), key=lambda place: abs(place - middle)):
                if (comparison := self._try(family[place], is_first)) is not None:
                    self.comparisons.append(comparison)
                    is_first = False
                    lead += 1 if comparison.kept else -1
                if lead < 0:
                    break

    def _error(self, new: Mapping[str, CPLayer], count: int) -> float:
        """Estimates the output's error, or without calibration returns that of the weights."""
        if self._gauge is not None:
            members = ((self._members[name], layer) for name, layer in new.items())
            return sum(m.scale * m.candidate.error_of(layer) for m, layer in members) ** 0.5
        squares = (weight_error(self._model.get_submodule(n), m) ** 2 for n, m in new.items())
        return (sum(squares) / count) ** 0.5

    def _try(self, bundle: Bundle, is_first: bool) -> Comparison | None:
        if any(name in self.layers for name in bundle.names):
            return None
        members = [self._members[name] for name in bundle.names]
        separate: dict[str, CPLayer] = {}
        for member in members:
            separate |= {} if member.rank is None else member.candidate.draft(member.rank)
        svd_error = self._error(separate, len(members)) if separate else 0.0
        if svd_error < _EXACT or (shared := _fitted(members, bundle.width, self._probe)) is None:
            return None
        cp_error = self._error(shared, len(members))
        # Running the model for every trial would be slow, so only a family's first is measured.
        if is_first and self._gauge is not None and cp_error < _MARGIN * svd_error:
            cp_error, svd_error = (self._gauge.effect(new) ** 0.5 for new in (shared, separate))
        if kept := cp_error < _MARGIN * svd_error:
            self.layers |= shared
        svd_size = sum(member.candidate.curve.cost(member.rank) for member in members)
        sizes = count_parameters(*shared.values()), svd_size
        return Comparison(bundle.mode, bundle.names, *sizes, cp_error, svd_error, kept)
