"""`for_inference`, which rewrites a model so that it computes the same thing sooner."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.devices import is_failure_of_the_machine
from ...ops.torch_private import hooks_of, tensors_in
from ...support.alerts import warn
from ..fused import FusedCPConv2d, has_fused_form, made_contiguous
from ..layers import CPConv2d, is_bare
from .batches import Batch, answer, as_arguments, call, check_module, not_a_lone_sample, two_samples
from .copying import copied, sharing_tensors
from .folding import fold_norms, may_work_in_place
from .watching import uncompiled, watching

# The relative error that rounding may explain. A GPU convolves float32 with 10 bits of precision.
_TOLERANCE = 3e-3
# The same for a model in half precision.
_HALF_TOLERANCE = 0.1

# A rewrite returns a changed copy, which shares the tensors that it keeps, or the model itself.
_Rewrite = Callable[[nn.Module, Any], nn.Module]


def for_inference(model: nn.Module, example: Batch) -> nn.Module:
    """Makes a frozen copy of a model that computes the same outputs in less time.

    It takes any model, so apply it to the original too before you compare times. It takes these
    steps:

    - Each batch norm with running statistics is folded into the layer before it, if nothing else
      reads or keeps that layer's output.
    - Each `ReLU`, `ReLU6`, `LeakyReLU`, `SiLU` or `Hardswish` module works in place, on the same
      condition.
    - 2-D convolutions work channels-last, and so return that memory layout. If the model flattens
      with `view`, the last convolution's output is made contiguous.
    - Each `CPConv2d` becomes one fused operator, if it is in float32 and has zeros for its padding,
      one group and no hooks. The others remain three of torch's convolutions.

    After each step, the outputs for `example` are compared with the model's. A branch of the model
    that `example` does not take is not checked.

    The copy compiles and exports, and exporters see only torch's own operators. Its state dict no
    longer fits the architecture, so save `model` instead, and call `for_inference` after loading.

    Args:
        model: any module, compressed or not. It is not changed.
        example: one batch on the model's device: a tensor, a tuple of arguments, or a dict of
            keyword arguments. The copy also takes inputs of other shapes.

    Returns:
        The copy, in eval mode, with parameters that do not require gradients.

    Raises:
        TypeError: if `model` is not a module.

    Warns:
        UserWarning: if a step is left out because it breaks the model, or changes an output by over
            0.3% (10% in half precision). It also warns, and takes no step, if the model returns no
            tensor to compare.

    Example:
        >>> layers = genten.nn.CPConv2d(8, 16, 3, rank=8), torch.nn.BatchNorm2d(16)
        >>> model, images = torch.nn.Sequential(*layers).eval(), torch.randn(2, 8, 12, 12)
        >>> fast = genten.nn.for_inference(model, images)
        >>> torch.allclose(fast(images), model(images), atol=1e-5)
        True
    """
    check_module("model", model)
    with torch.inference_mode(False), uncompiled():
        frozen = copied(model, {}).eval().requires_grad_(False)
        batch = not_a_lone_sample(frozen, as_arguments(frozen, example))
        fast, doubts = rewritten(frozen, batch)
    for doubt in doubts:
        warn(doubt)
    return fast


def rewritten(model: nn.Module, batch: Any) -> tuple[nn.Module, list[str]]:
    """Applies the steps of `for_inference` to a frozen model. Also returns any warnings."""
    steps: dict[str, Sequence[_Rewrite]] = {
        "the batch norms are not folded": [_with_norms_folded],
        "the activations do not work in place": [_with_activations_in_place],
        "the convolutions are neither channels-last nor fused": [
            lambda *both: _fused(_channels_last(*both)),
            lambda *both: _fused(_channels_last_but_for_the_end(*both)),
        ],
    }
    return _apply(steps, model, batch)


def relaid(model: nn.Module, batch: Any) -> nn.Module:
    """Makes a frozen model work channels-last if it can. Its parameters keep their names."""
    if not _convolutions(model):
        return model
    steps: dict[str, Sequence[_Rewrite]] = {
        "": [
            lambda *both: _with_inputs_relaid(_channels_last(*both)),
            lambda *both: _with_inputs_relaid(_channels_last_but_for_the_end(*both)),
        ]
    }
    return _apply(steps, model, two_samples(model, batch))[0]


@torch.no_grad()
def _apply(
    steps: Mapping[str, Sequence[_Rewrite]], model: nn.Module, batch: Any
) -> tuple[nn.Module, list[str]]:
    """Applies the first rewrite of each step that keeps the outputs, and also returns warnings.

    A step's key begins the warning that is given if none of its rewrites works.
    """
    expected = tensors_in(answer(model, batch))
    if not expected:
        return model, ["the model returns no tensor to check, so for_inference has not changed it"]
    is_half = any(p.is_floating_point() and p.itemsize < 4 for p in model.parameters())
    tolerance = _HALF_TOLERANCE if is_half else _TOLERANCE
    doubts = []
    for omission, rewrites in steps.items():
        for rewrite in rewrites:
            changed = rewrite(model, batch)
            fault = None if changed is model else _fault(changed, batch, expected, tolerance)
            if fault is None:
                model = changed
                break
        else:
            doubts.append(f"{omission}, since the model would then {fault}")
    return model.requires_grad_(False), doubts


def _fault(model: nn.Module, batch: Any, expected: list[Tensor], tolerance: float) -> str | None:
    """Says how a model fails to give the expected outputs, if it does."""
    try:
        found = tensors_in(answer(model, batch))
    except Exception as failure:  # of any kind, since this runs the user's code
        if isinstance(failure, RuntimeError) and is_failure_of_the_machine(failure):
            raise
        return f"raise {failure!r}"
    if [tensor.shape for tensor in found] != [tensor.shape for tensor in expected]:
        return "return other shapes"
    for tensor, wanted in zip(found, expected, strict=True):
        # Masked entries may be infinite, and must then stay as they are.
        is_finite = wanted.isfinite()
        wide = torch.promote_types(wanted.dtype, torch.float32)
        difference = (tensor.to(wide) - wanted.to(wide)).where(is_finite, tensor.isfinite())
        error = float(difference.norm()) / (float(wanted.to(wide).where(is_finite, 0).norm()) or 1)
        if not error <= tolerance:
            return f"change an output by {error:.2g} of its size"
    return None


def _with_norms_folded(model: nn.Module, batch: Any) -> nn.Module:
    folded = sharing_tensors(model, {})
    replacements = fold_norms(folded, batch)
    return sharing_tensors(folded, replacements) if replacements else model


def _with_activations_in_place(model: nn.Module, batch: Any) -> nn.Module:
    changed = sharing_tensors(model, {})
    activations: list[Any] = list(map(changed.get_submodule, may_work_in_place(changed, batch)))
    for activation in activations:
        activation.inplace = True
    return changed if activations else model


def fused_if_possible(layer: Any) -> nn.Module:
    can_be_fused = (
        type(layer) is CPConv2d
        and has_fused_form(layer)
        and "forward" not in vars(layer)
        and all(hook is made_contiguous for hook in hooks_of(layer))
        and all(
            is_bare(stage) and stage.weight.dtype == torch.float32 for stage in layer.children()
        )
    )
    if not can_be_fused:
        return layer
    fused = FusedCPConv2d(layer)
    for hook in hooks_of(layer):
        fused.register_forward_hook(hook)
    return fused


def _convolutions(model: nn.Module) -> dict[str, Any]:
    kinds = nn.Conv2d | nn.ConvTranspose2d | CPConv2d
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, kinds)}


def _channels_last(model: nn.Module, batch: Any) -> nn.Module:
    """Stores the weights of convolutions channels-last, which makes their outputs so too."""
    layers = _convolutions(model).values()
    if not layers:
        return model
    weights = (p for layer in layers for p in layer.parameters() if p.dim() == 4)
    copies = {p: nn.Parameter(p.to(memory_format=torch.channels_last), False) for p in weights}
    return sharing_tensors(model, copies)


def _with_inputs_relaid(model: nn.Module) -> nn.Module:
    """Makes each `CPConv2d` convert its input to channels-last.

    A pointwise weight is the same in both layouts, so the input decides which layout is used.
    """

    def relay(layer: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(
            t.contiguous(memory_format=torch.channels_last)
            if isinstance(t, Tensor) and t.dim() == 4
            else t
            for t in inputs
        )

    for layer in model.modules():
        if isinstance(layer, CPConv2d):
            layer.register_forward_pre_hook(relay)
    return model


def _fused(model: nn.Module) -> nn.Module:
    fused = {old: new for old in model.modules() if (new := fused_if_possible(old)) is not old}
    return sharing_tensors(model, fused) if fused else model


def _channels_last_but_for_the_end(model: nn.Module, batch: Any) -> nn.Module:
    """Makes the last convolution's output contiguous, for a model that flattens it with `view`."""
    called: list[str] = []
    with watching(_convolutions(model), lambda name, *_: called.append(name)):
        call(model, batch)
    changed = _channels_last(model, batch)
    for name in called[-1:]:
        changed.get_submodule(name).register_forward_hook(made_contiguous)
    return changed
