"""Plain SVD, and SVD whitened by the inputs as in SVD-LLM.

Both give every layer the same ratio, and share no code with `compress`. A
convolution is a matrix of outputs by patches. A table gets a plain SVD, since whitening would drop
the tokens that were not seen.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Batch = dict[str, Tensor]


def size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _matrix(layer: Any) -> Tensor:
    """Returns the weight as (outputs, inputs)."""
    is_transposed = isinstance(layer, nn.Embedding) or type(layer).__name__ == "Conv1D"
    return (layer.weight.T if is_transposed else layer.weight.flatten(1)).detach()


def _input_rows(layer: Any, inputs: Tensor, mask: Tensor | None) -> Tensor:
    if isinstance(layer, nn.Conv2d):
        padding: Any = layer.padding
        inputs = nn.functional.unfold(
            inputs, layer.kernel_size, layer.dilation, padding, layer.stride
        ).mT
    elif mask is not None and inputs.shape[:-1] == mask.shape:
        inputs = inputs[mask.bool()]
    return inputs.flatten(0, -2)


def _input_moments(
    model: nn.Module, names: Sequence[str], batches: Sequence[Batch]
) -> dict[str, Tensor]:
    moments: dict[str, Tensor] = {}

    def recorder(name: str) -> Callable[..., None]:
        def record(layer: nn.Module, inputs: Any) -> None:
            rows = _input_rows(layer, inputs[0], batch.get("attention_mask"))
            moments[name] = moments.get(name, 0) + (rows.T @ rows).double()

        return record

    layers = {name: model.get_submodule(name) for name in names}
    hooks = [
        layer.register_forward_pre_hook(recorder(name))
        for name, layer in layers.items()
        if not isinstance(layer, nn.Embedding)
    ]
    for batch in batches:
        model(**batch)
    for hook in hooks:
        hook.remove()
    return moments


def _root(moments: Tensor) -> Tensor:
    """As in SVD-LLM, adds no more to the diagonal than makes the moments positive definite."""
    mean = float(moments.diagonal().mean()) or 1.0
    for power in range(-6, 1):
        moments.diagonal().add_(mean * 10.0**power)
        lower, failed = torch.linalg.cholesky_ex(moments)
        if not failed:
            return lower
    raise ValueError("the moments of a layer's inputs are not finite")


def _two_layers(layer: Any, left: Tensor, right: Tensor) -> nn.Module:
    """Makes the modules that multiply by `right`, and then by `left`."""
    bias, (outputs, rank) = getattr(layer, "bias", None), left.shape
    first: nn.Module
    second: nn.Module = nn.Linear(rank, outputs, bias is not None)
    if isinstance(layer, nn.Conv2d):
        options = {n: getattr(layer, n) for n in ("kernel_size", "stride", "padding", "dilation")}
        first = nn.Conv2d(layer.in_channels, rank, bias=False, **options)
        second = nn.Conv2d(rank, outputs, 1, bias=bias is not None)
    elif isinstance(layer, nn.Embedding):
        first, right = nn.Embedding(layer.num_embeddings, rank), right.T
    else:
        first = nn.Linear(right.shape[1], rank, bias=False)
    pair = nn.Sequential(first, second)
    values = [right, left] if bias is None else [right, left, bias]
    for parameter, value in zip(pair.parameters(), values, strict=True):
        parameter.copy_(value.reshape(parameter.shape))
    pair.weight = first.weight  # a parent may ask for its dtype
    return pair


class Svd:
    """Decomposes the named layers once, and makes a model of any size from that."""

    @torch.no_grad()
    def __init__(
        self, model: nn.Module, names: Sequence[str], batches: Sequence[Batch] = ()
    ) -> None:
        """With `batches`, it is whitened."""
        self._model, self._bases = model, {}
        moments = _input_moments(model, names, batches)
        for name in names:
            weight = _matrix(model.get_submodule(name)).double()
            if name in moments:
                weight = weight @ _root(moments.pop(name))
            self._bases[name] = torch.linalg.svd(weight, full_matrices=False).U.float()

    def _ranks(self, share: float) -> dict[str, int]:
        shapes = {name: _matrix(self._model.get_submodule(name)).shape for name in self._bases}
        return {n: math.ceil(share * shape.numel() / sum(shape)) for n, shape in shapes.items()}

    def _size(self, share: float) -> int:
        weights = {name: _matrix(self._model.get_submodule(name)) for name in self._bases}
        return size(self._model) + sum(
            rank * sum(weights[name].shape) - weights[name].numel()
            for name, rank in self._ranks(share).items()
        )

    def of_size(self, parameters: int) -> nn.Module:
        """Returns the smallest model that has at least so many parameters."""
        return self.of_share(
            next(k / 1000 for k in range(1, 1001) if self._size(k / 1000) >= parameters)
        )

    @torch.no_grad()
    def of_share(self, share: float, step: int = 1) -> nn.Module:
        """Keeps this share of each layer's parameters, at ranks that are multiples of `step`."""
        smaller = copy.deepcopy(self._model)
        for name, rank in self._ranks(share).items():
            rank = max(round(rank / step), 1) * step
            layer, left = smaller.get_submodule(name), self._bases[name][:, :rank]
            smaller.set_submodule(name, _two_layers(layer, left, left.T @ _matrix(layer)))
        return smaller.eval()
