"""Attention, transposed convolutions and tables, each against torch's own layer."""

import copy
import itertools

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torch_genten.nn import compress, load_compressed
from torch_genten.nn.attention import Attention

pytestmark = pytest.mark.filterwarnings("ignore:.*badly changed")


def of_low_rank(model, rank=8):
    """Gives every matrix so low a rank that compression loses nothing."""
    for weight in (p for p in model.parameters() if p.dim() == 2):
        low = torch.randn(len(weight), rank) @ torch.randn(rank, weight.shape[1])
        weight.data = low / (rank * weight.shape[1]) ** 0.5
    return model


@pytest.mark.parametrize("options", [{}, {"batch_first": True}, {"kdim": 6, "bias": False}])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_opened_attention_equals_torch_s(options, batch):
    plain = nn.MultiheadAttention(8, 2, **options)
    for parameter in plain.parameters():
        parameter.data.normal_(std=0.5)

    def rows(length, width):
        return torch.randn(*((*batch, length) if plain.batch_first else (length, *batch)), width)

    inputs = rows(4, 8), rows(5, plain.kdim), rows(5, 8)
    padding = (torch.arange(5) == 4).expand(*batch, 5)
    later = torch.ones(4, 5).triu(1).bool()
    by_head = torch.randn(2 * (batch or (1,))[0], 4, 5)
    masks = [
        {},
        {"key_padding_mask": padding, "attn_mask": later},
        {"attn_mask": later, "is_causal": True},
        {"attn_mask": by_head, "average_attn_weights": False},
    ]
    for mask, need_weights in itertools.product(masks, (False, True)):
        torch.testing.assert_close(
            *(m(*inputs, **mask, need_weights=need_weights) for m in (Attention(plain), plain))
        )


def transformer():
    return nn.Transformer(48, 4, 1, 1, 64, dropout=0.0, batch_first=True).eval()


@pytest.mark.filterwarnings(
    "ignore:.*(torch.jit.*deprecated|nested tensors|ScriptModule constants)"
)
@pytest.mark.parametrize("calibrated", [False, True])
def test_torch_s_transformer_is_compressed_throughout(calibrated):
    model, x = of_low_rank(transformer()), (torch.randn(8, 5, 48), torch.randn(8, 3, 48))
    smaller, report = compress(model, ratio=2, layers="*", calibration=[x] if calibrated else None)
    assert len(report.layers) == 3 * 4 + 2 * 2
    assert report.model_parameters.after < 0.52 * report.model_parameters.before
    padding = (torch.arange(5) == 4).expand(8, 5)
    masks = {"src_key_padding_mask": padding, "memory_key_padding_mask": padding}
    loaded = load_compressed(transformer(), smaller.state_dict())
    with torch.no_grad():
        for other in (smaller, loaded, torch.jit.script(smaller)):
            torch.testing.assert_close(other(*x, **masks), model(*x, **masks), atol=1e-3, rtol=0)


def test_the_fused_kernel_does_not_rebuild_the_weights():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(48, 4, 64, batch_first=True), 1).eval()
    smaller = compress(model, ratio=2, layers="*.linear?")[0]
    assert type(smaller.layers[0].self_attn) is nn.MultiheadAttention
    with torch.no_grad(), torch.profiler.profile() as profile:
        smaller(torch.randn(2, 5, 48))
    assert not [event for event in profile.events() if "encoder_layer_fwd" in event.name]


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("groups", [1, 2])
def test_a_transposed_convolution(axes, groups):
    kind = getattr(nn, f"ConvTranspose{axes}d")
    plain = kind(24, 32, 3, stride=2, padding=1, output_padding=1, groups=groups)
    factors = (torch.randn(groups, n, 2) for n in (24 // groups, 32 // groups, 3**axes))
    plain.weight.data = torch.einsum("gir,gor,gtr->giot", *factors).reshape(plain.weight.shape) / 9
    x = torch.randn(8, 24, *[3] * axes)
    smaller, report = compress(plain, ratio=2, layers="*", calibration=[x])
    for size in (None, [5] * axes):
        torch.testing.assert_close(smaller(x, size), plain(x, size), atol=0.02, rtol=0)
    torch.testing.assert_close(smaller.weight, plain.weight, atol=0.01, rtol=0)
    torch.testing.assert_close(load_compressed(plain, smaller.state_dict())(x), smaller(x))
    assert report.multiply_adds == report.model_multiply_adds


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.table = nn.Linear(32, 200), nn.Embedding(200, 32, padding_idx=0)
        self.again = nn.Embedding(200, 32)
        self.head.weight = self.again.weight = self.table.weight

    def forward(self, tokens):
        return self.head((self.table(tokens) + self.again(tokens.flip(1))).tanh())


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_tied_table_stays_tied_and_is_stored_once(device, tmp_path):
    model, tokens = of_low_rank(Tied()), torch.randint(200, (8, 5))
    smaller, report = compress(model, ratio=2, layers="*", calibration=[tokens])
    assert report.parameters == report.model_parameters
    assert report.parameters.after <= report.parameters.before / 2
    safetensors.torch.save_model(smaller, tmp_path / "m")
    state = safetensors.torch.load_file(tmp_path / "m")
    assert sum(t.numel() for t in state.values()) == report.parameters.after
    with torch.device(device):
        fresh = Tied()
    for other in (smaller, copy.deepcopy(smaller), load_compressed(fresh, state)):
        assert other.head.expand.weight is other.table.reduce.weight is other.again.reduce.weight
        torch.testing.assert_close(other(tokens), model(tokens), atol=1e-4, rtol=0)
    with FlopCounterMode(display=False) as counter:
        smaller(tokens[:1])
    assert report.multiply_adds.after == counter.get_total_flops() / 2


def test_a_table_is_left_if_its_tied_layer_is_not_chosen():
    with pytest.warns(UserWarning, match="shrunk only"):
        report = compress(Tied(), layers=["table", "again"])[1]
    assert {layer.skipped for layer in report.layers} == {"its weight is tied to head"}


def test_tokens_that_calibration_never_saw_survive():
    table = nn.Embedding(2000, 64, padding_idx=3)
    table.weight.data *= 0.9 ** torch.arange(64)
    smaller = compress(table, layers="*", ratio=2, calibration=[torch.randint(20, (64, 8))])[0]
    unseen = torch.arange(20, 2000)
    best = torch.linalg.svdvals(table(unseen))[smaller.rank :].norm()
    assert (smaller(unseen) - table(unseen)).norm() < 1.5 * best
    assert not smaller(torch.tensor(3)).any()


def test_all_that_is_left_is_listed_with_its_share():
    model = nn.ModuleDict(
        {
            "taken": nn.Linear(64, 64),
            "other": nn.Linear(10, 10),
            "recurrent": nn.GRU(10, 10),
            "attention": nn.MultiheadAttention(10, 2, add_zero_attn=True),
        }
    )
    report = compress(model, layers="taken")[1]
    total = report.model_parameters.before
    assert [(left.name, left.parameters, left.reason) for left in report.left] == [
        ("other", 110, "it was not chosen"),
        ("recurrent", 660, "GRU is not a kind of layer that can be replaced"),
        ("attention", 330, "add_bias_kv and add_zero_attn are not supported"),
        ("attention.out_proj", 110, "it was not chosen"),
    ]
    assert sum(left.share for left in report.left) == pytest.approx(1 - 64 * 65 / total)
    assert f"{660 / total:.2%}  recurrent: GRU is not" in str(report)


def test_a_function_that_knows_only_linear_layers_and_convolutions_still_chooses():
    model = nn.Sequential(nn.Embedding(9, 64), nn.Linear(64, 64))
    report = compress(model, layers=lambda name, layer: layer.in_features > 8)[1]
    assert [layer.name for layer in report.layers] == ["1"]
