"""How far the outputs of one model lie from another's."""

import dataclasses
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.devices import is_failure_of_the_machine
from ...ops.torch_private import tensors_in
from ...support import checks
from ..report import OutputReport
from .batches import answer

# What transformers' models return beside their answer.
_BESIDE_THE_ANSWER = ("loss", "past_key_values", "cache_params")
_NOT_LOGITS = re.compile("hidden|state|embed|pool|feature|attention|box")
# If an output may be logits, its mean is discounted when it holds over this share of its squares.
_NOTABLE_MEAN = 0.1


def named_tensors(result: Any) -> dict[str, Tensor]:
    """Names each floating-point tensor that a model has returned, by its key or its place."""
    if isinstance(result, tuple) and hasattr(result, "_asdict"):
        result = result._asdict()
    parts = result if isinstance(result, Mapping) else {"output": result}
    found = {}
    for key, part in parts.items():
        for place, tensor in enumerate(tensors_in(part)):
            if tensor.is_floating_point():
                found[str(key) if tensor is part else f"{key}[{place}]"] = tensor
    answers = {n: t for n, t in found.items() if n.partition("[")[0] not in _BESIDE_THE_ANSWER}
    return answers or found


def _sum_of_squares(values: Tensor) -> float:
    """Adds the rows' sums in float64, since one long sum in float32 would lose digits."""
    return float(torch.linalg.vector_norm(values.flatten(-1), dim=-1).double().square().sum())


class Output:
    """One tensor that the original model returned, and how each of its entries counts.

    Logits count less their mean, which softmax ignores. Those of a sequence also count by their
    probability, so that a squared difference is about twice the Kullback-Leibler divergence.

    A tensor may be logits without being named so. A large mean would then hide the error in the
    rest. So the rest is judged against its own size, and the mean against the whole tensor's.

    Attributes:
        class_axis: the axis along which the top class is found, or None if there are no classes.
        square: the tensor's weighted sum of squares, by which a squared difference is divided.
    """

    def __init__(self, name: str, tensor: Tensor, mask: Any) -> None:
        self.tensor = tensor.detach().to(checks.working_dtype(tensor.dtype))
        is_masked = isinstance(mask, Tensor) and tensor.dim() == 3
        self._mask = mask[..., None] != 0 if is_masked and mask.shape == tensor.shape[:2] else None
        # Logits that are ruled out may be infinite.
        self._ignored = None if math.isfinite(self.tensor.sum()) else ~self.tensor.isfinite()
        self._roots: Tensor | None = None
        self._mean_weight = 1.0

        are_logits = "logit" in name
        self.class_axis = {2: -1, 3: -1, 4: 1 if are_logits else None}.get(tensor.dim())
        if self.class_axis is None or tensor.shape[self.class_axis] < 2:
            self.class_axis = None
        elif are_logits:
            self._mean_weight = 0.0
            if tensor.dim() == 3:
                # The floor keeps products clear of subnormal numbers, which are slow.
                self._roots = self.tensor.softmax(-1).clamp_(min=1e-12).sqrt_()
        elif _NOT_LOGITS.search(name):
            self.class_axis = None
        self.square = _sum_of_squares(self._weighted(self.tensor.clone()))
        if self.class_axis is not None and not are_logits:
            self._discount_the_mean()

    def _discount_the_mean(self) -> None:
        self._mean_weight = 0.0
        centred = _sum_of_squares(self._weighted(self.tensor.clone()))
        if 0 < centred < (1 - _NOTABLE_MEAN) * self.square:
            self._mean_weight = (centred / self.square) ** 0.5
            self.square = centred
        else:
            self._mean_weight = 1.0

    def _without_mean(self, values: Tensor) -> Tensor:
        if self._roots is not None:
            along = values.unsqueeze(-2) @ self._roots.unsqueeze(-1)
            return values.addcmul_(along.squeeze(-1), self._roots, value=-1)
        if self._mean_weight == 1:
            return values
        return values.sub_(values.mean(self.class_axis, keepdim=True), alpha=1 - self._mean_weight)

    def _masked(self, values: Tensor) -> Tensor:
        if self._ignored is not None:
            values.masked_fill_(self._ignored, 0)
        return values if self._mask is None else values.masked_fill_(~self._mask, 0)

    def _weighted(self, values: Tensor) -> Tensor:
        """Weights a difference in place, so that its plain sum of squares is the error."""
        self._masked(values)
        return self._without_mean(values if self._roots is None else values.mul_(self._roots))

    def _weighted_transposed(self, values: Tensor) -> Tensor:
        self._without_mean(values)
        return self._masked(values if self._roots is None else values.mul_(self._roots))

    def squared_difference(self, other: Tensor) -> float:
        return _sum_of_squares(self._weighted(other.detach() - self.tensor))

    def agreements(self, other: Tensor) -> Tensor:
        """Says for each sample or unmasked position whether its top class stays."""
        if self.class_axis is None:
            return other.new_zeros(0, dtype=torch.bool)
        same = other.argmax(self.class_axis) == self.tensor.argmax(self.class_axis)
        return same.flatten() if self._mask is None else same[self._mask[..., 0]]

    def gradient(self, other: Tensor) -> Tensor:
        """Returns half the gradient of the relative squared difference from `other`."""
        difference = self._weighted(other.detach() - self.tensor)
        return self._weighted_transposed(difference).div_(self.square or 1)

    def random_gradient(self, generator: torch.Generator) -> Tensor:
        """Draws a random gradient, for estimating the size of a change in this output.

        Its squared inner product with a change is on average that change's relative squared error.
        """
        values = torch.randn(self.tensor.shape, generator=generator, device="cpu").to(self.tensor)
        return self._weighted_transposed(values).mul_(self.square**-0.5 if self.square else 1)


def _mask_of(name: str, names: Iterable[str], batch: Any) -> Any:
    """Returns the mask of an output's positions. An encoder's says nothing about a decoder's."""
    if not isinstance(batch, dict):
        return None
    has_decoder = any(key.startswith(("encoder_", "decoder_")) for key in names)
    has_decoder = has_decoder or any(key.startswith("decoder_") for key in batch)
    is_decoded = has_decoder and not name.startswith("encoder_")
    return batch.get("decoder_attention_mask" if is_decoded else "attention_mask")


def outputs_of(result: Any, batch: Any) -> dict[str, Output]:
    tensors = named_tensors(result)
    return {name: Output(name, t, _mask_of(name, tensors, batch)) for name, t in tensors.items()}


def backward_at_random(
    result: Any, outputs: Mapping[str, Output], square: float, generator: torch.Generator
) -> None:
    """Sends a random gradient back from each output, scaled by the root of `square`."""
    reached = {name: t for name, t in named_tensors(result).items() if t.requires_grad}
    gradients = [
        outputs[name].random_gradient(generator).mul_(square**0.5).to(tensor)
        for name, tensor in reached.items()
    ]
    try:
        torch.autograd.backward(list(reached.values()), gradients, retain_graph=True)
    except RuntimeError as error:
        # A model need not be differentiable.
        if is_failure_of_the_machine(error):
            raise


Expected = tuple[Any, dict[str, Output]]


def expected_outputs(model: nn.Module, batches: Iterable[Any]) -> Iterator[Expected]:
    """Yields each batch with the model's outputs for it."""
    return ((batch, outputs_of(answer(model, batch), batch)) for batch in batches)


@dataclasses.dataclass
class _Tally:
    difference: float = 0.0
    square: float = 0.0
    agreeing: int = 0
    compared: int = 0

    def report(self, name: str) -> OutputReport:
        error = math.sqrt(self.difference / self.square)
        agreement = self.agreeing / self.compared if self.compared else None
        return OutputReport(
            name, math.inf if math.isnan(error) else error, agreement, self.compared
        )


def compare(model: nn.Module, expected: Iterable[Expected]) -> tuple[OutputReport, ...]:
    """Returns the error of each output tensor, skipping any whose shape is not as expected."""
    tallies: dict[str, _Tally] = {}
    for batch, outputs in expected:
        for name, tensor in named_tensors(answer(model, batch)).items():
            if name in outputs and tensor.shape == outputs[name].tensor.shape:
                tally = tallies.setdefault(name, _Tally())
                tally.difference += outputs[name].squared_difference(tensor)
                tally.square += outputs[name].square
                agreements = outputs[name].agreements(tensor)
                tally.agreeing += int(agreements.sum())
                tally.compared += len(agreements)
    return tuple(tally.report(name) for name, tally in tallies.items() if tally.square)


def mean_squared_error(outputs: Sequence[OutputReport]) -> float:
    """Returns what compression and distillation minimise, or 0 if it is not known."""
    return statistics.fmean([output.error**2 for output in outputs] or [0.0])
