"""Measures what replacing some layers does to the model's output."""

import collections
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import CPLayer
from ..weights import is_transposed
from .batches import call, count_samples, split
from .outputs import backward_at_random, compare, expected_outputs, mean_squared_error, outputs_of
from .reference import Reference
from .watching import watching

# One sample in this many is set aside for these measurements.
_ONE_IN = 8
# An effect is estimated from about this many random projections of the output, which leaves it
# uncertain by a quarter.
_PROJECTIONS = 32
# The largest number of backward passes for a batch. Each gives one projection for each sample.
_MOST_PASSES = 6

Layers = Mapping[str, CPLayer]


def setting_aside(model: nn.Module, batches: Iterable[Any], aside: list[Any]) -> Iterator[Any]:
    """Yields the batches, less the samples that it moves to `aside` for a `Gauge`.

    A layer that sees few positions, such as a classifier's last, fits the probed samples at a tiny
    rank. Only other samples show what that costs.
    """
    seen = 0
    for batch in batches:
        seen += count_samples(batch)
        owed = seen // _ONE_IN - count_samples(*aside)
        if owed >= count_samples(batch):
            aside.append(batch)
        elif parts := split(model, batch, owed):
            aside.append(parts[0])
            yield parts[1]
        else:
            yield batch


def _with_errors_of_any_rows(table: Any, new: CPLayer, tokens: Tensor, output: Tensor) -> Tensor:
    """Gives half of the tokens the error of a random row, to stand for those that were not seen."""
    generator = torch.Generator().manual_seed(0)
    where: Any = {"generator": generator, "device": "cpu"}
    others = torch.randint(table.num_embeddings, tokens.shape, **where).to(tokens)
    rows = tokens.where(torch.rand(tokens.shape, **where).to(tokens.device) < 0.5, others)
    return output + new(rows) - table.forward(rows)


def _output_of(new: CPLayer, plain: Any, inputs: Tensor, output: Tensor) -> Tensor:
    """Returns what a CP layer gives where the `plain` one has given `output`."""
    if isinstance(plain, nn.Embedding):
        return _with_errors_of_any_rows(plain, new, inputs, output)
    if is_transposed(plain):
        return new(inputs, list(output.shape[-len(plain.kernel_size) :]))
    return new(inputs)


class Gauge:
    """Keeps a model's outputs on a few samples, to compare others with.

    Every error is relative and squared, and is 0 if it is unknown.
    """

    def __init__(self, reference: Reference, batches: Sequence[Any]) -> None:
        self.reference = reference
        self.original = reference.model
        self.batches = batches
        self._expected = list(expected_outputs(self.original, batches))

    def _originals(self, names: Iterable[str]) -> dict[str, nn.Module]:
        return {name: self.original.get_submodule(name) for name in names}

    def _twins(self, new: Layers) -> dict[str, Any]:
        return {name: self.reference.twin(layer) for name, layer in new.items()}

    def error_of(self, other: nn.Module) -> float:
        """Returns the error of another model, which must have the reference's precision."""
        return mean_squared_error(compare(other, self._expected))

    def effect(self, new: Layers) -> float:
        """Returns the output's error with these layers in place of the original's."""
        twins = self._twins(new)
        with watching(self._originals(new), lambda name, *call: _output_of(twins[name], *call)):
            return self.error_of(self.original)

    def effects(self, changes: Sequence[Layers]) -> list[float]:
        """Returns the `effect` of each change by itself. Many changes are estimated together."""
        passes = min(math.ceil(_PROJECTIONS / count_samples(*self.batches)), _MOST_PASSES)
        if len(changes) <= passes + 2:
            return list(map(self.effect, changes))
        sums = [0.0] * len(changes)
        generator = torch.Generator().manual_seed(0)
        twins = list(map(self._twins, changes))
        for batch in self.batches:
            for place, square in self._projected(twins, batch, passes, generator):
                sums[place] += square / passes / count_samples(*self.batches)
        # A total of 0 may mean that no gradient reaches the layer, so measure its effect directly.
        return [total or self.effect(new) for total, new in zip(sums, changes, strict=True)]

    def _projected(
        self, changes: Sequence[Layers], batch: Any, passes: int, generator: torch.Generator
    ) -> Iterator[tuple[int, float]]:
        """Yields the place of a change, and the square of a random projection of its effect.

        To first order, the projection is the change in a layer's output times the gradient there.
        """
        places = {name: place for place, new in enumerate(changes) for name in new}
        samples = count_samples(batch)
        projections: dict[int, Any] = collections.defaultdict(float)

        def observe(name: str, plain: Any, inputs: Tensor, output: Tensor) -> Tensor:
            with torch.no_grad():
                change = _output_of(changes[places[name]][name], plain, inputs, output) - output
            parts = samples if change.dim() and len(change) % samples == 0 else 1

            def on_gradient(gradient: Tensor) -> None:
                by_sample = (change * gradient).reshape(parts, -1).sum(1, dtype=torch.float32)
                projections[places[name]] += nn.functional.pad(
                    by_sample.cpu(), (0, samples - parts)
                )

            output = output if output.requires_grad else output.detach().requires_grad_()
            if output.numel():
                output.register_hook(on_gradient)
            return output.clone()  # the next module may work in place

        with watching(self._originals(places), observe), torch.enable_grad():
            result = call(self.original, batch)
        outputs = outputs_of(result, batch)
        for _ in range(passes):
            projections.clear()
            backward_at_random(result, outputs, samples / max(len(outputs), 1), generator)
            for place, by_sample in projections.items():
                yield place, float(by_sample.square().sum().nan_to_num(math.inf))
