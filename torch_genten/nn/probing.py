"""What a few batches show of each layer: its inputs, and how much its outputs matter.

An error E in a weight changes the model's output by about ‖G^½ E A^½‖, where A holds the second
moments of the layer's inputs and G those of the gradients at its outputs, as in K-FAC.
"""

import collections
import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.devices import is_failure_of_the_machine
from ..ops.torch_private import tensors_in, with_tensors_cloned
from ..support import checks
from .factorize import Metric, grouped_weight

# Added to the moments as a share of their mean, for directions that a few batches did not show.
# Less than this fits those batches better, and other inputs worse.
_DAMPING = 1.0
_TAP_PLANES = 256


def call(module: nn.Module, batch: Any) -> Any:
    """Runs the model on a copy of the batch.

    A model may change its input, and autograd refuses tensors that were made in inference mode.
    """
    batch = dict(batch) if isinstance(batch, Mapping) else batch
    batch = with_tensors_cloned(batch)
    if isinstance(batch, dict):
        return module(**batch)
    return module(*batch) if isinstance(batch, tuple | list) else module(batch)


def without_label(module: nn.Module, batch: Any) -> Any:
    """Takes the input out of an (input, label) pair, if the model cannot take both."""
    if isinstance(batch, tuple | list) and len(batch) == 2:
        try:
            inspect.signature(module.forward).bind_partial(*batch)
        except TypeError:
            return batch[0] if isinstance(batch[0], Mapping) else (batch[0],)
        except ValueError:  # TorchScript's methods have no signature
            pass
    return batch


def batch_size(batch: Any) -> int:
    values = list(batch.values()) if isinstance(batch, Mapping) else batch
    return next((len(t) for t in tensors_in(values) if t.dim()), 1)


@contextlib.contextmanager
def watching(
    layers: Mapping[str, nn.Module], hook: Callable[[str, Any, Tensor, Tensor], Any]
) -> Iterator[None]:
    """Calls `hook(name, layer, input, output)`, which may return another output."""

    def relay(name: str, layer: nn.Module, arguments: Any, options: Any, output: Tensor) -> Any:
        return hook(name, layer, next(iter((*arguments, *options.values()))), output)

    with contextlib.ExitStack() as stack:
        for name, layer in layers.items():
            stack.enter_context(
                layer.register_forward_hook(functools.partial(relay, name), with_kwargs=True)
            )
        yield


def channels(layer: Any, tensor: Tensor) -> Tensor:
    """Views a layer's input or output as (groups, channels of a group, positions)."""
    axis = -1 - len(getattr(layer, "kernel_size", ()))
    matrix = tensor.detach().movedim(axis, -1).reshape(-1, tensor.shape[axis])
    return matrix.to(checks.working_dtype(matrix.dtype)).T.unflatten(
        0, (getattr(layer, "groups", 1), -1)
    )


def _taps(layer: Any, inputs: Tensor) -> Tensor:
    """Returns what the kernel sees in some of the input's planes, as (1, taps, positions)."""
    kernel = getattr(layer, "kernel_size", ())
    if math.prod(kernel) == 1:
        return inputs.new_ones(1, 1, 1, dtype=checks.working_dtype(inputs.dtype))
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


def _root(moments: Tensor) -> Tensor:
    """Takes the square root of damped moments, scaled to a mean eigenvalue near 1."""
    values, vectors = torch.linalg.eigh(moments)
    mean = values.mean(1, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
    return (vectors * (values.clamp(min=0) / mean + _DAMPING).sqrt()[:, None]) @ vectors.mT


class Probe:
    """Runs batches through a frozen copy of the model. It knows only the layers that they reach.

    Attributes:
        positions: for each of `layers`, the output positions that it computes for one sample.
    """

    def __init__(
        self,
        model: nn.Module,
        layers: Mapping[str, nn.Module],
        chosen: Sequence[str],
        batches: Iterable[Any],
    ) -> None:
        self._layers, self._chosen = layers, set(chosen)
        self._moments: dict[tuple[str, str], Tensor] = {}
        self._input_count: dict[str, int] = collections.defaultdict(int)
        self.positions: dict[str, float] = collections.defaultdict(float)
        samples = 0
        generator = torch.Generator().manual_seed(0)
        with watching(layers, self._observe), torch.enable_grad():
            for batch in batches:
                result, samples = call(model, batch), samples + batch_size(batch)
                results = list(result.values()) if isinstance(result, Mapping) else result
                outputs = [t for t in tensors_in(results) if t.requires_grad]
                directions = [
                    torch.randn(t.shape, generator=generator, device="cpu").to(t) for t in outputs
                ]
                try:
                    torch.autograd.backward(outputs, directions)
                except RuntimeError as error:
                    # A model need not be differentiable. All its layers then count alike.
                    if is_failure_of_the_machine(error):
                        raise
        self.positions = {name: count / max(samples, 1) for name, count in self.positions.items()}

    def _add(self, name: str, side: str, rows: Tensor) -> None:
        if not rows.isfinite().all():
            raise ValueError(f"a calibration batch gives NaN or infinity at {name or 'the layer'}")
        self._moments[name, side] = self._moments.get((name, side), 0) + rows @ rows.mT

    def _observe(self, name: str, layer: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
        width = getattr(layer, "out_channels", None) or layer.out_features
        self.positions[name] += output.numel() / width
        if name not in self._chosen or not output.numel():
            return None
        rows = channels(layer, inputs)
        self._input_count[name] += rows.shape[2]
        self._add(name, "inputs", rows)
        self._add(name, "taps", _taps(layer, inputs))
        output = output if output.requires_grad else output.detach().requires_grad_()
        output.register_hook(lambda gradient: self._add(name, "outputs", channels(layer, gradient)))
        return output.clone()  # the next module may work in place

    def metric(self, name: str) -> Metric | None:
        if (name, "inputs") not in self._moments:
            return None
        weight = grouped_weight(self._layers[name])
        identity = torch.eye(weight.shape[1]).to(weight).expand(len(weight), -1, -1)
        sides = (self._moments.get((name, side), identity) for side in Metric._fields)
        return Metric(*(_root(moments).to(weight).expand(len(weight), -1, -1) for moments in sides))

    def importance(self, name: str) -> float:
        """Says how much a squared error in the `metric` changes the output's, or 0 if unknown."""
        if (name, "outputs") not in self._moments:
            return 0.0
        inputs, outputs = (
            self._moments[name, side].diagonal(0, 1, 2).mean() for side in ("inputs", "outputs")
        )
        # K-FAC takes positions as independent. The coarser the map, the more their errors add up.
        coherence = self.positions[name] ** -0.5
        return float(inputs) / self._input_count[name] * float(outputs) * coherence
