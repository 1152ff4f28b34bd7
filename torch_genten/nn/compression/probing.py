"""What a few batches show of each layer: its inputs, and how much its outputs matter.

An error E in a weight changes the model's output by about ‖G^½ E A^½‖, where A holds the second
moments of the layer's inputs and G those of the gradients at its outputs, as in K-FAC.
"""

import collections
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...support import checks
from ..factorize import Metric
from ..weights import grouped_shape, is_linear, is_transposed
from .batches import call, count_samples
from .moments import MomentSum, diagonal, ordinary_share, root, summed
from .outputs import backward_at_random, outputs_of
from .selection import plain_layers
from .watching import watching

# Probing takes at least this many samples, if the calibration has them.
_MIN_SAMPLES = 32
# It goes on until the layers have seen this many positions (pixels or tokens) on average.
_POSITIONS = 8192
# It stops at this many samples in any case.
_MAX_SAMPLES = 4096
# Damping is added to the moments' diagonal, as a share of its mean, to cover directions that a few
# batches did not show. Less damping fits those batches better, and other inputs worse. This default
# was measured on ResNet-50.
_DAMPING = 1.0
# The damping of a convolution's inputs and taps, also measured on ResNet-50.
_CONVOLUTION_DAMPING = 0.3
# The damping of a linear layer's inputs, measured on distilgpt2.
_LINEAR_DAMPING = 0.1
# A matrix of moments is kept in full if it has at most this many entries.
_FULL_MOMENTS = 4096**2
# A larger one is cut to its diagonal if it also has over this many times the weight's entries.
_TIMES_THE_WEIGHT = 5
# The taps' moments are sampled from about this many planes (one channel of one sample each).
_TAP_PLANES = 256
# Neighbouring pixels are alike, so only some positions of a feature map are used: half as many as
# it has channels, but at least this many.
_LEAST_POSITIONS = 256


def _channel_axis(layer: nn.Module) -> int:
    return -1 - len(getattr(layer, "kernel_size", ()))


def channels(layer: Any, tensor: Tensor) -> Tensor:
    """Views a layer's input or output as (groups, channels of a group, positions)."""
    axis = _channel_axis(layer)
    matrix = tensor.detach().movedim(axis, -1).reshape(-1, tensor.shape[axis])
    return matrix.to(checks.working_dtype(matrix.dtype)).T.unflatten(
        0, (getattr(layer, "groups", 1), -1)
    )


def _taps(layer: Any, inputs: Tensor) -> Tensor:
    """Returns what the kernel sees in some of the input's planes, as (1, taps, positions)."""
    kernel = layer.kernel_size
    planes = inputs.detach().flatten(0, -len(kernel) - 1)
    windows = planes[:: len(planes) // _TAP_PLANES | 1].to(checks.working_dtype(inputs.dtype))
    for axis, (size, stride, dilation) in enumerate(
        zip(kernel, layer.stride, layer.dilation, strict=True), 1
    ):
        span = (size - 1) * dilation + 1
        short = [0, 0] * (windows.dim() - 1 - axis) + [0, max(span - windows.shape[axis], 0)]
        step = max(stride, windows.shape[axis] // 16)
        windows = nn.functional.pad(windows, short).unfold(axis, span, step)[..., ::dilation]
    return windows.reshape(1, -1, math.prod(kernel)).mT


class Probe:
    """Runs the first batches through a frozen copy of the model.

    It collects moments only for the layers that those batches reach.

    Attributes:
        batches: the batches that were probed.
        positions: for each plain layer, the output positions that it computes for one sample.
    """

    def __init__(self, model: nn.Module, chosen: Sequence[str], batches: Iterable[Any]) -> None:
        self._layers = plain_layers(model)
        self._shapes = {name: grouped_shape(self._layers[name]) for name in chosen}
        self._moments: dict[tuple[str, str], MomentSum] = {}
        self._input_count: dict[str, int] = collections.defaultdict(int)
        self._weighty_positions: dict[str, float] = collections.defaultdict(float)
        self._waiting: dict[object, tuple[str, Tensor]] = {}
        self._seen: dict[str, float] = collections.defaultdict(float)
        self.batches: list[Any] = []
        self._generator = torch.Generator().manual_seed(0)
        samples = 0
        for batch in batches:
            self._run(model, batch)
            self.batches.append(batch)
            samples += count_samples(batch)
            seen = statistics.fmean(
                [self._seen[n] for n in chosen if n in self._seen] or [math.inf]
            )
            if samples >= (_MIN_SAMPLES if seen >= _POSITIONS else _MAX_SAMPLES):
                break
        self.positions = {name: count / max(samples, 1) for name, count in self._seen.items()}

    def _run(self, model: nn.Module, batch: Any) -> None:
        with watching(self._layers, self._observe), torch.enable_grad():
            result = call(model, batch)
        backward_at_random(result, outputs_of(result, batch), count_samples(batch), self._generator)
        while self._waiting:
            self._add_inputs(*self._waiting.popitem()[1], None)

    def _add(self, name: str, side: str, rows: Tensor) -> None:
        if (name, side) not in self._moments:
            largest = max(_FULL_MOMENTS, _TIMES_THE_WEIGHT * math.prod(self._shapes[name][1:]))
            is_table = side == "inputs" and isinstance(self._layers[name], nn.Embedding)
            is_full = rows.shape[1] ** 2 <= largest and not is_table
            self._moments[name, side] = MomentSum(rows, is_full)
        self._moments[name, side].add(rows)
        if not self._moments[name, side].diagonal().isfinite().all():
            cause = "NaN or infinity"
            if side == "outputs":
                cause += ", or an output that is all but zero, to judge by the gradient"
            raise ValueError(f"a calibration batch gives {cause} at {name or 'the layer'}")

    def _some_positions(self, layer: Any, tensor: Tensor) -> tuple[Tensor, float]:
        """Returns `channels` at a sample of the positions, and that sample's share of them all."""
        planes = len(getattr(layer, "kernel_size", ()))
        if not planes or tensor.dim() < planes + 2:
            return channels(layer, tensor), 1.0
        flat = tensor.flatten(2)
        wanted = max(flat.shape[1] // layer.groups // 2, _LEAST_POSITIONS)
        if flat.shape[2] <= wanted:
            return channels(layer, tensor), 1.0
        places = torch.randperm(flat.shape[2], generator=self._generator, device="cpu")[:wanted]
        picked = flat[..., places.sort().values.to(flat.device)]
        return channels(
            layer, picked.view(*picked.shape, *[1] * (planes - 1))
        ), wanted / flat.shape[2]

    def _add_inputs(self, name: str, inputs: Tensor, gradients: Tensor | None) -> None:
        """Weighs each position by the size of its gradient, so that padding counts for nothing."""
        layer = self._layers[name]
        weights = None
        if gradients is not None and gradients.any():
            weights = gradients[0].norm(dim=0).square()
            weights /= weights.mean()
        if isinstance(layer, nn.Embedding):
            tokens = inputs.flatten()
            counts = tokens.bincount(weights, layer.num_embeddings)[None].float()
            self._add(name, "inputs", counts.sqrt()[..., None])
            self._input_count[name] += len(tokens)
        else:
            rows = self._some_positions(layer, inputs)[0]
            self._add(name, "inputs", rows if weights is None else rows * weights.sqrt())
            self._input_count[name] += rows.shape[2]
            unevenness = 1 if weights is None else float(weights.square().mean())
            self._weighty_positions[name] += rows.shape[2] / unevenness

    def _observe(self, name: str, layer: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
        self._seen[name] += output.numel() / max(output.shape[_channel_axis(layer)], 1)
        if name not in self._shapes or not output.numel():
            return None
        ticket = object()
        if hasattr(layer, "kernel_size"):
            self._add_inputs(name, inputs, None)
            if self._shapes[name][3] > 1 and not is_transposed(layer):
                self._add(name, "taps", _taps(layer, inputs))
        else:
            self._waiting[ticket] = name, inputs.detach().clone()

        def on_gradient(gradient: Tensor) -> None:
            rows, share = self._some_positions(layer, gradient)
            self._add(name, "outputs", rows if share == 1 else rows / share**0.5)
            if ticket in self._waiting:
                self._add_inputs(*self._waiting.pop(ticket), rows)

        output = output if output.requires_grad else output.detach().requires_grad_()
        output.register_hook(on_gradient)
        return output.clone()  # the next module may work in place

    def moments(self, name: str) -> list[Tensor]:
        """Returns the damped moments of outputs, inputs and taps, each scaled to a mean near 1."""
        layer, (groups, *sizes), found = self._layers[name], self._shapes[name], []
        like = next(layer.parameters())
        where: Any = {"device": like.device, "dtype": checks.working_dtype(like.dtype)}
        for side, size in zip(Metric._fields, sizes, strict=True):
            known = self._moments.get((name, side))
            moments = (torch.ones(1, size) if known is None else known.moments()).to(**where)
            mean = diagonal(moments).mean(1).clamp(min=torch.finfo(moments.dtype).tiny)
            moments = moments / mean.view(-1, *[1] * (moments.dim() - 1))
            damping = (
                _CONVOLUTION_DAMPING
                if side != "outputs" and hasattr(layer, "kernel_size")
                else _DAMPING
            )
            if side == "inputs" and is_linear(layer):
                # With fewer positions than inputs, most directions have not been seen.
                scarcity = size / max(self._weighty_positions[name], 1)
                damping = min(_LINEAR_DAMPING * max(scarcity, 1), _DAMPING)
                damping *= ordinary_share(diagonal(moments))
            diagonal(moments).add_(damping)
            found.append(moments.expand(groups, *moments.shape[1:]))
        return found

    def metric(self, names: Sequence[str]) -> Metric | None:
        """Returns the metric of a layer, or the common one of a table and the layers tied to it."""
        reached = [name for name in names if (name, "inputs") in self._moments]
        if not reached:
            return None
        total, parts = sum(map(self.importance, reached)), []
        for name in reached:
            outputs, inputs, taps = self.moments(name)
            # An output layer uses the table transposed.
            is_transpose = name != names[0] and is_linear(self._layers[name])
            share = self.importance(name) / total if total else 1 / len(reached)
            sides = (inputs, outputs, taps) if is_transpose else (outputs, inputs, taps)
            parts.append([share * side for side in sides])
        return Metric(*(root(summed(side)) for side in zip(*parts, strict=True)))

    def importance(self, name: str) -> float:
        """Says how much a squared error in the `metric` changes the output's, or 0 if unknown."""
        if (name, "outputs") not in self._moments:
            return 0.0
        inputs, outputs = (
            float(self._moments[name, side].diagonal().mean()) for side in ("inputs", "outputs")
        )
        return inputs / self._input_count[name] * outputs
