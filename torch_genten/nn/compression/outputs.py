"""How far one output of a model lies from another."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...ops.torch_private import tensors_in
from ...support import checks
from .batches import answer, count_samples

# What transformers' models return beside their answer.
_BESIDE_THE_ANSWER = ("loss", "past_key_values")


def _named_tensors(result: Any) -> list[tuple[Any, Tensor]]:
    parts = result.items() if isinstance(result, Mapping) else [(None, result)]
    found = [(key, t) for key, part in parts for t in tensors_in(part) if t.is_floating_point()]
    return [(key, t) for key, t in found if key not in _BESIDE_THE_ANSWER] or found


class _Output:
    """One tensor that the original model returned, and how each of its entries counts.

    Logits count less their mean, which softmax ignores. Those of a sequence also count by their
    probability, so that a squared difference is about twice the Kullback-Leibler divergence.
    """

    def __init__(self, key: Any, tensor: Tensor, mask: Any) -> None:
        self.tensor = tensor.detach().to(checks.working_dtype(tensor.dtype))
        self._is_centred = key == "logits" and tensor.dim() in (2, 3) and tensor.shape[-1] > 1
        self._roots: Tensor | None = None
        if self._is_centred and tensor.dim() == 3:
            # The floor keeps products clear of subnormal numbers, which are slow.
            self._roots = self.tensor.softmax(-1).clamp_(min=1e-12).sqrt_()
        is_masked = isinstance(mask, Tensor) and tensor.dim() == 3
        self._mask = mask[..., None] != 0 if is_masked and mask.shape == tensor.shape[:2] else None
        self.square = self._square(self.tensor.clone())

    def _square(self, values: Tensor) -> float:
        if not math.isfinite(self.tensor.sum()):
            values.masked_fill_(~self.tensor.isfinite(), 0)  # such as logits that are ruled out
        if self._roots is not None:
            self._without_mean(values.mul_(self._roots))
        elif self._is_centred:
            self._without_mean(values)
        if self._mask is not None:
            values.masked_fill_(~self._mask, 0)
        return float(torch.linalg.vector_norm(values.flatten(-1), dim=-1).double().square().sum())

    def _without_mean(self, values: Tensor) -> Tensor:
        if self._roots is None:
            return values.sub_(values.mean(-1, keepdim=True))
        along = values.unsqueeze(-2) @ self._roots.unsqueeze(-1)
        return values.addcmul_(along.squeeze(-1), self._roots, value=-1)

    def squared_difference(self, other: Tensor) -> float:
        return self._square(other.detach() - self.tensor)

    def random_gradient(self, generator: torch.Generator) -> Tensor:
        """Draws a tensor whose product with a change has on average that change's relative size."""
        values = torch.randn(self.tensor.shape, generator=generator, device="cpu").to(self.tensor)
        if self._is_centred:
            self._without_mean(values)
        if self._roots is not None:
            values.mul_(self._roots)
        if self._mask is not None:
            values.masked_fill_(~self._mask, 0)
        return values.mul_(self.square**-0.5 if self.square else 1)


def _outputs(result: Any, batch: Any) -> list[_Output]:
    mask = batch.get("attention_mask") if isinstance(batch, dict) else None
    return [_Output(key, tensor, mask) for key, tensor in _named_tensors(result)]


def backward_at_random(result: Any, batch: Any, generator: torch.Generator) -> None:
    """Sends a random gradient back from each output."""
    pairs = zip(_named_tensors(result), _outputs(result, batch), strict=True)
    reached = [(tensor, output) for (_, tensor), output in pairs if tensor.requires_grad]
    scale = count_samples(batch) ** 0.5
    gradients = [output.random_gradient(generator).mul_(scale).to(t) for t, output in reached]
    torch.autograd.backward([tensor for tensor, _ in reached], gradients)


Expected = tuple[Any, list[_Output]]


def expected_outputs(model: nn.Module, batches: Iterable[Any]) -> Iterator[Expected]:
    """Yields each batch with the model's outputs for it."""
    return ((batch, _outputs(answer(model, batch), batch)) for batch in batches)


def squared_error(model: nn.Module, expected: Iterable[Expected]) -> float | None:
    """Returns the relative squared error, averaged over the tensors that the model returns.

    It is None if none of them can be compared, as when their shapes depend on the answer.
    """
    sums: dict[int, list[float]] = {}
    for batch, outputs in expected:
        found = _named_tensors(answer(model, batch))
        for number, (output, (_, tensor)) in enumerate(zip(outputs, found, strict=False)):
            if tensor.shape == output.tensor.shape:
                totals = sums.setdefault(number, [0.0, 0.0])
                totals[0] += output.squared_difference(tensor)
                totals[1] += output.square
    errors = [difference / square for difference, square in sums.values() if square]
    if not errors:
        return None
    return math.inf if any(map(math.isnan, errors)) else statistics.fmean(errors)
