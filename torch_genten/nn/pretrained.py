"""Makes `save_pretrained` work on a compressed model of transformers'."""

import functools
import re
import sys
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .attention import Attention
from .layers import CPLayer
from .table import CPTable


def _without_duplicates(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Keeps the first name of each tied tensor."""
    first: dict[Any, str] = {}
    for name, tensor in state.items():
        has_memory = isinstance(tensor, Tensor) and tensor.data_ptr()
        place = (
            (tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride())
            if has_memory
            else name
        )
        first.setdefault(place, name)
    return {name: state[name] for name in first.values()}


def _placeholders(model: nn.Module) -> dict[str, Tensor]:
    """Returns an empty tensor under the name of each weight that was replaced.

    Transformers would fill a missing weight at random, but refuses one of the wrong shape.
    """
    return {
        f"{name}.{'in_proj_weight' if isinstance(module, Attention) else 'weight'}": torch.empty(0)
        for name, module in model.named_modules()
        if isinstance(module, CPLayer | Attention)
    }


def _shares_its_table(model: Any) -> bool:
    tables = {id(inner.reduce.weight) for inner in model.modules() if isinstance(inner, CPTable)}
    head = model.get_output_embeddings()
    return isinstance(head, CPLayer) and id(head.expand.weight) in tables


def _save_pretrained(
    model: Any,
    save_directory: Any,
    is_main_process: bool = True,
    state_dict: Any = None,
    *arguments: Any,
    **options: Any,
) -> Any:
    state = _without_duplicates(model.state_dict() if state_dict is None else state_dict)
    if _shares_its_table(model):
        # PEFT clears this flag when it merges adapters, since the two built weights look untied.
        model.config.tie_word_embeddings = True
    # Transformers would convert the weights' names to an older format, which has no CP layers.
    options["save_original_format"] = False
    return type(model).save_pretrained(
        model, save_directory, is_main_process, state | _placeholders(model), *arguments, **options
    )


def _remaining_ties(ties: dict[str, str], names: Iterable[str]) -> dict[str, str]:
    lines = "\n".join(names)
    return {
        target: source
        for target, source in ties.items()
        if all(re.search(f"^{pattern}", lines, re.MULTILINE) for pattern in (target, source))
    }


def adapt_to_transformers(smaller: nn.Module) -> None:
    """Makes saving and tying work for each of transformers' models that has CP layers."""
    # No model is one of transformers' unless that has been imported.
    kind: Any = getattr(sys.modules.get("transformers.modeling_utils"), "PreTrainedModel", ())
    for model in (module for module in smaller.modules() if isinstance(module, kind)):
        if not any(isinstance(inner, CPLayer) for inner in model.modules()):
            continue
        model.save_pretrained = functools.partial(_save_pretrained, model)
        # Our `from_pretrained` recomputes no weight, so every weight must be stored.
        model._keys_to_ignore_on_save = set()
        # Drop the ties of replaced weights, which `tie_weights` would look for in vain.
        names = [name for name, _ in model.named_parameters(remove_duplicate=False)]
        for attribute in ("_tied_weights_keys", "all_tied_weights_keys"):
            if isinstance(ties := getattr(model, attribute, None), dict):
                setattr(model, attribute, _remaining_ties(ties, names))
