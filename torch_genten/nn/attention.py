"""`nn.MultiheadAttention` with a module for each projection, so that each can be replaced."""

from collections.abc import Iterable
from typing import Any, no_type_check

import torch
from torch import Tensor, nn

from .built_weight import drop_placeholder, guarded


def _linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """Makes a linear layer whose parameters share the memory of these tensors."""
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.detach(), weight.requires_grad)
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach(), bias.requires_grad)
    return layer


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, float("-inf"))
    return mask.to(like.dtype)


def _merged(
    attn_mask: Tensor | None, padding: Tensor | None, like: Tensor, heads: int
) -> Tensor | None:
    """Merges the attention mask and the padding mask into one that is added to the scores."""
    mask: Tensor | None = None
    if attn_mask is not None:
        mask = _additive(attn_mask, like)
        if mask.dim() == 3:
            mask = mask.unflatten(0, (-1, heads))
    if padding is not None:
        hidden = _additive(padding, like).unsqueeze(-2).unsqueeze(-2)
        mask = hidden if mask is None else mask + hidden
    return mask


def _by_head(rows: Tensor, heads: int, batch_first: bool) -> Tensor:
    """Turns a projection's output into (batch, heads, length, head_dim)."""
    if rows.dim() == 2:
        rows = rows.unsqueeze(0)
    elif not batch_first:
        rows = rows.transpose(0, 1)
    return rows.unflatten(2, (heads, -1)).transpose(1, 2)


# This function branches on its arguments, so `torch.fx` must record it as one call.
@torch.fx.wrap
def _attend(
    projected: list[Tensor],
    heads: int,
    batch_first: bool,
    dropout: float,
    key_padding_mask: Tensor | None,
    need_weights: bool,
    attn_mask: Tensor | None,
    average_attn_weights: bool,
    is_causal: bool,
) -> tuple[Tensor, Tensor | None]:
    """Mixes the values, given the projections of the queries, keys and values."""
    if is_causal and attn_mask is None:
        raise RuntimeError("is_causal is only a hint, so attn_mask must be given too")
    is_batched = projected[0].dim() == 3
    q, k, v = [_by_head(rows, heads, batch_first) for rows in projected]
    mask = _merged(attn_mask, key_padding_mask, q, heads)
    weights: Tensor | None = None
    if need_weights:
        scores = (q * q.shape[-1] ** -0.5) @ k.mT
        shares = (scores if mask is None else scores + mask).softmax(-1)
        shares = nn.functional.dropout(shares, dropout)
        mixed = shares @ v
        shares = shares.mean(1) if average_attn_weights else shares
        weights = shares if is_batched else shares.squeeze(0)
    else:
        mixed = nn.functional.scaled_dot_product_attention(q, k, v, mask, dropout)
    joined = mixed.transpose(1, 2).flatten(2)
    if not is_batched:
        return joined.squeeze(0), weights
    return joined if batch_first else joined.transpose(0, 1), weights


class Attention(nn.Module):
    """Computes what `plain` does, on the same weights, by calling four linear layers."""

    def __init__(self, plain: nn.MultiheadAttention) -> None:
        super().__init__()
        self.embed_dim, self.kdim, self.vdim = plain.embed_dim, plain.kdim, plain.vdim
        self.num_heads, self.head_dim = plain.num_heads, plain.head_dim
        self.dropout, self.batch_first = float(plain.dropout), plain.batch_first
        # When this is False, torch's transformer layers call this module and not a fused kernel.
        self._qkv_same_embed_dim = False
        separate = (plain.q_proj_weight, plain.k_proj_weight, plain.v_proj_weight)
        weights = separate if plain.in_proj_weight is None else plain.in_proj_weight.chunk(3)
        biases = (None,) * 3 if plain.in_proj_bias is None else plain.in_proj_bias.chunk(3)
        self.q_proj, self.k_proj, self.v_proj = (
            _linear(weight, bias).train(plain.training)
            for weight, bias in zip(weights, biases, strict=True)
        )
        self.out_proj = plain.out_proj
        self.training = plain.training

    @property
    def in_proj_weight(self) -> Tensor:
        """The three projections' weights, stacked anew on each reading."""
        return guarded(torch.cat([self.q_proj.weight, self.k_proj.weight, self.v_proj.weight]))

    # TorchScript must infer whether there is a bias, to compile torch's transformer layers.
    @property
    @no_type_check
    def in_proj_bias(self):  # noqa: ANN201
        if self.q_proj.bias is None:
            return None
        return guarded(torch.cat([self.q_proj.bias, self.k_proj.bias, self.v_proj.bias]))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        drop_placeholder(state_dict, f"{prefix}in_proj_weight")
        super()._load_from_state_dict(state_dict, prefix, *others)

    def merge_masks(
        self, attn_mask: Tensor | None, key_padding_mask: Tensor | None, query: Tensor
    ) -> tuple[Tensor | None, int | None]:
        """Merges the masks. TorchScript needs this to compile torch's transformer layers."""
        return _merged(attn_mask, key_padding_mask, query, self.num_heads), None

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        rows, weights = _attend(
            [self.q_proj(query), self.k_proj(key), self.v_proj(value)],
            self.num_heads,
            self.batch_first,
            self.dropout if self.training else 0.0,
            key_padding_mask,
            need_weights,
            attn_mask,
            average_attn_weights,
            is_causal,
        )
        return self.out_proj(rows), weights


def leave_fused_paths(model: nn.Module, names: Iterable[str]) -> None:
    """Makes torch's encoders call these layers. Their fused kernel would read the weights."""
    for name in names:
        path = name.split(".")
        for depth in range(len(path)):
            parent = model.get_submodule(".".join(path[:depth]))
            if isinstance(parent, nn.TransformerEncoder):
                parent.use_nested_tensor = False
            elif isinstance(parent, nn.TransformerEncoderLayer):
                parent.activation_relu_or_gelu = 0
