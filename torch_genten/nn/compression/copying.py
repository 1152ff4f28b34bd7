"""Copies of a model in which some modules are exchanged."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ..attention import Attention, leave_fused_paths
from ..layers import CPLayer
from ..pretrained import adapt_to_transformers
from .closures import rebind_functions
from .device_map import place_like
from .obstacles import attention_obstacle
from .weight_reads import WeightReaders


def copied(module: nn.Module, replacements: Mapping[Any, Any]) -> nn.Module:
    """Makes a deep copy, in which each key of `replacements` gives way to its value."""
    memo: dict[int, Any] = {id(old): new for old, new in replacements.items()}
    for inner in module.modules():
        # Pruning leaves non-leaf tensors as attributes, and `deepcopy` refuses those.
        tensors = (t for t in vars(inner).values() if isinstance(t, Tensor) and not t.is_leaf)
        memo |= {id(tensor): tensor.detach().clone() for tensor in tensors}
    duplicate = copy.deepcopy(module, memo)
    # A replacement may still be part of the user's model, so its functions must not be rebound.
    given = {
        m for new in replacements.values() if isinstance(new, nn.Module) for m in new.modules()
    }
    rebind_functions((m for m in duplicate.modules() if m not in given), memo)
    return duplicate


def sharing_tensors(module: nn.Module, replacements: Mapping[Any, Any]) -> nn.Module:
    """Copies as `copied` does, but the copy has the same parameters and buffers."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    return copied(module, {same: same for same in tensors} | dict(replacements))


def frozen(module: nn.Module) -> nn.Module:
    """Makes a copy in eval mode that needs no gradients. It shares the memory of the parameters."""
    parameters = (p for p in module.parameters() if not nn.parameter.is_lazy(p))
    return copied(module, {p: nn.Parameter(p.detach(), False) for p in parameters}).eval()


class Opened:
    """A model in which each projection of `nn.MultiheadAttention` is a layer of its own.

    Attributes:
        model: that model. It shares its tensors and layers with `module`, and must not be changed.
    """

    def __init__(self, module: nn.Module) -> None:
        self._attentions = {
            plain: Attention(plain)
            for plain in module.modules()
            if isinstance(plain, nn.MultiheadAttention) and not attention_obstacle(plain)
        }
        self.model = module
        if self._attentions:
            untouched = (m for m in module.modules() if not self._attentions.keys() & m.modules())
            kept = itertools.chain(untouched, module.parameters(), module.buffers())
            self.model = copied(module, {same: same for same in kept} | self._attentions)

    def with_layers(self, new: Mapping[str, CPLayer]) -> nn.Module:
        """Returns a copy with the `new` layers. Attention without any reverts to torch's class."""
        replacements: dict[Any, Any] = {}
        for name, layer in new.items():
            plain = self.model.get_submodule(name)
            replacements[plain] = layer
            for bias in (p for key, p in plain.named_parameters() if key == "bias"):
                replacements[bias] = layer.bias  # for whatever else holds it
        for plain, attention in self._attentions.items():
            if not replacements.keys() & attention.children():
                replacements[attention] = copied(plain, {})
        smaller = copied(self.model, replacements)
        leave_fused_paths(smaller, new)
        adapt_to_transformers(smaller)
        form_readers = WeightReaders(self.model, of_the_form=True)
        for name, layer in new.items():
            place_like(self.model.get_submodule(name), layer)
            if form_readers.of(name) is not None:
                layer._defers_weight = True
        return smaller
