"""Measures what replacing some layers does to the model's output."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .batches import count_samples, split
from .layers import CPLayer
from .outputs import expected_outputs, squared_error
from .probing import watching
from .weights import is_transposed

# Each measurement runs the whole model, on this share of the probed samples, or so many.
_SHARE, _MIN_SAMPLES = 1 / 8, 4


def _some_of(model: nn.Module, batches: Sequence[Any]) -> list[Any]:
    wanted, taken = max(int(_SHARE * count_samples(*batches)), _MIN_SAMPLES), []
    for batch in batches:
        parts = split(model, batch, wanted)
        taken.append(batch if parts is None else parts[0])
        if (wanted := wanted - count_samples(taken[-1])) <= 0:
            break
    return taken


def _with_errors_of_any_rows(table: Any, new: CPLayer, tokens: Tensor, output: Tensor) -> Tensor:
    """Gives half of the tokens the error of a random row, to stand for those that were not seen."""
    generator = torch.Generator().manual_seed(0)
    where: Any = {"generator": generator, "device": "cpu"}
    others = torch.randint(table.num_embeddings, tokens.shape, **where).to(tokens)
    rows = tokens.where(torch.rand(tokens.shape, **where).to(tokens.device) < 0.5, others)
    return output + new(rows) - table.forward(rows)


class Gauge:
    """Keeps a model's outputs on a few samples, to compare others with."""

    def __init__(self, model: nn.Module, batches: Sequence[Any]) -> None:
        self._model = model
        self.batches = _some_of(model, batches)
        self._expected = list(expected_outputs(model, self.batches))

    def error_of(self, other: nn.Module) -> float:
        """Returns another model's relative squared error, or 0 if it is unknown."""
        return squared_error(other, self._expected) or 0.0

    def effect(self, new: Mapping[str, CPLayer]) -> float:
        """Returns the output's relative squared error with these layers, or 0 if it is unknown."""

        def exchange(name: str, plain: Any, inputs: Tensor, output: Tensor) -> Tensor:
            if isinstance(plain, nn.Embedding):
                return _with_errors_of_any_rows(plain, new[name], inputs, output)
            if is_transposed(plain):
                return new[name](inputs, list(output.shape[-len(plain.kernel_size) :]))
            return new[name](inputs)

        with watching({name: self._model.get_submodule(name) for name in new}, exchange):
            return self.error_of(self._model)
