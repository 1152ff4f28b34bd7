"""The copy of the compressed model that is trained, and one step of its training."""

import collections
import contextlib
import functools
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...ops.torch_private import tensors_in
from ..compression.batches import call
from ..compression.outputs import named_tensors, outputs_of
from ..compression.selection import candidates
from ..layers import CPLayer
from ..table import CPTable

_BETAS = (0.9, 0.97)
# The weight of the blocks' mean squared error in the loss, where the output's has a weight of 1.
_BLOCK_WEIGHT = 3.0


def trained_names(model: nn.Module) -> list[str]:
    """Names the parameters of the CP layers, and the model's scales and biases.

    A table is left alone, since it would fit the tokens that were seen at the others' cost.
    """
    layers = [module for module in model.modules() if isinstance(module, CPLayer)]
    tables = {p for layer in layers if isinstance(layer, CPTable) for p in layer.parameters()}
    factors = {p for layer in layers for p in layer.parameters()} - tables
    if not factors:
        raise ValueError(
            "smaller has no CP layer to train. Pass the result of compress, before for_inference."
        )
    wanted = {n: p for n, p in model.named_parameters() if p in factors or p.dim() == 1}
    # Parameters that the user froze stay frozen, unless all the CP layers' factors are frozen.
    has_choice = any(p.requires_grad for p in factors)
    return [
        n
        for n, p in wanted.items()
        if p.is_floating_point() and (p.requires_grad or not has_choice)
    ]


def _blocks(student: nn.Module, teacher: nn.Module) -> list[str]:
    """Names the blocks: the innermost members of lists and sequences that hold a CP layer.

    A member that only wraps one layer, with its norm and its activation, is no block.
    """
    in_teacher = dict(teacher.named_modules())
    names = [
        f"{prefix}.{name}".lstrip(".")
        for prefix, parent in student.named_modules()
        if isinstance(parent, nn.Sequential | nn.ModuleList)
        for name, child in parent.named_children()
        if len(candidates(child)) + sum(isinstance(m, CPLayer) for m in child.modules()) > 1
        and any(isinstance(m, CPLayer) for m in child.modules())
    ]
    innermost = (n for n in names if not any(other.startswith(f"{n}.") for other in names))
    return [name for name in innermost if name in in_teacher]


class Student:
    """Trains `model`, whose parameters that need gradients are the ones to train."""

    def __init__(self, model: nn.Module, teacher: nn.Module) -> None:
        self.model, self._teacher = model, teacher
        self._parameters = [p for p in model.parameters() if p.requires_grad]
        self._blocks = _blocks(model, teacher)
        # Each parameter's step size is scaled by its root mean square, as layers differ widely.
        sizes = [float(p.detach().square().mean().sqrt()) for p in self._parameters]
        self._sizes = [size or statistics.median(sizes) for size in sizes]
        self.restore(self.snapshot())

    def snapshot(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._parameters]

    @torch.no_grad()
    def restore(self, snapshot: list[Tensor]) -> None:
        """Goes back to earlier parameters, and forgets the optimizer's momentum."""
        for parameter, values in zip(self._parameters, snapshot, strict=True):
            parameter.copy_(values)
        groups = [{"params": [parameter]} for parameter in self._parameters]
        self._optimizer = torch.optim.Adam(groups, betas=_BETAS, eps=1e-15)

    def step(self, batch: Any, rate: float) -> None:
        """Moves each entry by about `rate` times the size of its parameter's entries."""
        with torch.no_grad():
            wanted, wanted_inside = self._run(self._teacher, batch)
        with torch.enable_grad():
            found, found_inside = self._run(self.model, batch)
        outputs = outputs_of(wanted, batch)
        slopes = [
            (tensor, outputs[name].gradient(tensor) / len(outputs))
            for name, tensor in named_tensors(found).items()
            if name in outputs and tensor.shape == outputs[name].tensor.shape
        ]
        slopes += _slopes_inside(found_inside, wanted_inside)
        slopes = [(tensor, slope.to(tensor)) for tensor, slope in slopes if tensor.requires_grad]
        if not slopes:
            raise ValueError("no output of smaller can be differentiated, so it cannot be trained")
        self._optimizer.zero_grad()
        torch.autograd.backward([t for t, _ in slopes], [slope for _, slope in slopes])
        # One batch that overflows must not spoil the momentum for all later ones.
        gradients = [p.grad for p in self._parameters if p.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            return
        for group, size in zip(self._optimizer.param_groups, self._sizes, strict=True):
            group["lr"] = rate * size
        self._optimizer.step()

    def _run(self, model: nn.Module, batch: Any) -> tuple[Any, dict[str, list[Tensor]]]:
        """Returns the model's result, and the first tensor from each call of each block."""
        inside = collections.defaultdict(list)

        def keep(name: str, output: Any) -> None:
            for tensor in tensors_in(output)[:1]:
                inside[name].append(tensor.clone())  # the next module may work in place

        with contextlib.ExitStack() as stack:
            for name in self._blocks:
                hook = functools.partial(lambda name, _, inputs, output: keep(name, output), name)
                stack.enter_context(model.get_submodule(name).register_forward_hook(hook))
            return call(model, batch), inside


def _slopes_inside(
    found: Mapping[str, list[Tensor]], wanted: Mapping[str, list[Tensor]]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each block's output, and the gradient there of its share of the loss."""
    for name, tensors in found.items():
        for tensor, target in zip(tensors, wanted.get(name, ()), strict=False):
            if tensor.is_floating_point() and tensor.shape == target.shape:
                square = torch.linalg.vector_norm(target).square().clamp(min=1e-30)
                weight = _BLOCK_WEIGHT / len(found) / len(tensors)
                yield tensor, (tensor.detach() - target).mul_(weight / square)
