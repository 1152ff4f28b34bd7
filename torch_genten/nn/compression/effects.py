"""Measures what replacing some layers does to the model's output."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import CPLayer
from ..weights import is_transposed
from .batches import count_samples, split
from .outputs import compare, expected_outputs, mean_squared_error
from .watching import watching

# Each measurement runs the whole model, on one sample in so many.
_ONE_IN = 8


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


class Gauge:
    """Keeps a model's outputs on a few samples, to compare others with."""

    def __init__(self, original: nn.Module, batches: Sequence[Any]) -> None:
        self.original = original
        self.batches = batches
        self._expected = list(expected_outputs(original, batches))

    def error_of(self, other: nn.Module) -> float:
        """Returns another model's relative squared error, or 0 if it is unknown."""
        return mean_squared_error(compare(other, self._expected))

    def effect(self, new: Mapping[str, CPLayer]) -> float:
        """Returns the output's relative squared error with these layers, or 0 if it is unknown."""

        def exchange(name: str, plain: Any, inputs: Tensor, output: Tensor) -> Tensor:
            if isinstance(plain, nn.Embedding):
                return _with_errors_of_any_rows(plain, new[name], inputs, output)
            if is_transposed(plain):
                return new[name](inputs, list(output.shape[-len(plain.kernel_size) :]))
            return new[name](inputs)

        with watching({name: self.original.get_submodule(name) for name in new}, exchange):
            return self.error_of(self.original)
