"""Stored networks with every private kind of layer must open. Never write these files anew.

`translator.safetensors` is the state dict of a compressed `translator()`, with one input and its
output. `translator.pt` is the same module, pickled.
"""

from pathlib import Path

import safetensors.torch
import torch
from torch import nn

import torch_genten as genten

FOLDER = Path(__file__).with_name("version_1")


def translator():
    layers = nn.Sequential(
        nn.Embedding(60, 24),
        nn.TransformerEncoderLayer(24, 2, 24, batch_first=True),
        nn.ConvTranspose1d(24, 24, 5, padding=2),
        nn.Linear(24, 60),
    )
    layers[3].weight = layers[0].weight
    return layers.eval()


def test_attention_shared_factors_a_tied_table_and_a_transposed_convolution():
    state = safetensors.torch.load_file(FOLDER / "translator.safetensors")
    given, expected = state.pop("input"), state.pop("output")
    for network in (
        genten.nn.load_compressed(translator(), state),
        torch.load(FOLDER / "translator.pt", weights_only=False),
    ):
        torch.testing.assert_close(network(given), expected, rtol=1e-4, atol=1e-4)
        attention = network[1].self_attn
        assert attention.q_proj.reduce.weight is attention.v_proj.reduce.weight
        assert network[0].reduce.weight is network[3].expand.weight
