"""A linear stage whose weight several layers share."""

from typing import TYPE_CHECKING, Any

from torch import Tensor, nn


def _is_same(stored: Any, weight: Tensor) -> bool:
    has_values = type(stored) is Tensor and not stored.is_meta and stored.device == weight.device
    return has_values and stored.dtype == weight.dtype and stored.is_set_to(weight)


class SharedStage(nn.Module):
    """Multiplies by `weight`, and adds a bias of its own.

    It is not an `nn.Linear`, so that PEFT never merges one layer's adapter into a weight that
    others use. A state dict holds the weight once, since safetensors refuses to store it twice.

    Args:
        borrowed: whether an earlier module holds the weight too, so that loading can do without it.
    """

    if TYPE_CHECKING:
        weight: Tensor
        bias: Tensor | None

    def __init__(self, weight: nn.Parameter, bias: nn.Parameter | None, borrowed: bool) -> None:
        super().__init__()
        self.register_parameter("weight", weight)
        self.register_parameter("bias", bias)
        self.borrowed = borrowed

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.weight, self.bias)

    def extra_repr(self) -> str:
        return f"in_features={self.weight.shape[1]}, out_features={self.weight.shape[0]}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Tracers call `state_dict(keep_vars=True)`, and need the weight under every name.
        may_omit = self.borrowed and not keep_vars
        is_stored = may_omit and any(_is_same(t, self.weight) for t in destination.values())
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if is_stored:
            destination.pop(f"{prefix}weight", None)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *others)
        missing_keys = others[2]
        if self.borrowed and f"{prefix}weight" in missing_keys:
            missing_keys.remove(f"{prefix}weight")
