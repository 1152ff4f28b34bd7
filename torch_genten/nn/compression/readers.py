"""Finds the modules that are the only readers of a layer's output.

They are found by running the model, so its code need not be traceable.
"""

import collections
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...ops.torch_private import tensors_in
from .batches import call
from .watching import watching


class Output:
    """What became of the tensor that one call of a layer returned."""

    def __init__(self, layer: str, tensor: Tensor) -> None:
        self.layer = layer
        self.axes = tensor.dim()
        self.tensor = weakref.ref(tensor)
        self.uses = 0
        self.reader: str | None = None


class _Uses(TorchFunctionMode):
    """Counts the functions that compute something from each of `outputs`."""

    def __init__(self) -> None:
        self.outputs: list[Output] = []
        self._by_id: dict[int, Output] = {}

    def add(self, name: str, layer: Any, inputs: Tensor, tensor: Tensor) -> None:
        self.outputs.append(Output(name, tensor))
        self._by_id[id(tensor)] = self.outputs[-1]

    def find(self, tensor: Tensor) -> Output | None:
        output = self._by_id.get(id(tensor))
        # The id may be that of a tensor that no longer exists.
        return output if output and output.tensor() is tensor else None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        # Count the calls that return tensors, and writes, which return None. A query of the shape
        # does not use the values.
        if result is None or tensors_in(result):
            for output in filter(None, map(self.find, tensors_in((args, kwargs)))):
                output.uses += 1
        return result


def sole_readers(
    model: nn.Module, batch: Any, layers: Mapping[str, nn.Module], readers: Mapping[str, nn.Module]
) -> dict[str, list[Output]]:
    """Finds the `readers` that read only outputs of `layers` which nothing else reads or keeps.

    Returns each such reader's name, with the outputs that it read.
    """
    if not readers:
        return {}
    uses = _Uses()
    read = collections.defaultdict(list)

    def after_reader(name: str, reader: Any, inputs: Tensor, result: Tensor) -> None:
        output = uses.find(inputs)
        read[name].append(output)
        if output:
            output.reader = name

    with watching(layers, uses.add), watching(readers, after_reader), uses:
        result = call(model, batch)
    served = collections.defaultdict(set)
    for output in uses.outputs:
        # A tensor that still exists has been returned, or stored somewhere.
        has_one_use = output.uses == 1 and output.tensor() is None
        served[output.layer].add(output.reader if has_one_use else None)
    del result
    return {
        name: [*filter(None, outputs)]
        for name, outputs in read.items()
        if all(output and served[output.layer] == {name} for output in outputs)
    }
