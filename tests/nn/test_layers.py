import copy
import io

import pytest
import torch
from reference import full
from torch import nn
from torch.nn.utils import prune

import torch_genten as genten

KINDS = {
    1: (nn.Conv1d, genten.nn.CPConv1d),
    2: (nn.Conv2d, genten.nn.CPConv2d),
    3: (nn.Conv3d, genten.nn.CPConv3d),
}
OPTIONS = [
    {},
    {"stride": 2, "padding": 1, "bias": False},
    {"padding": "same", "dilation": 2, "padding_mode": "reflect"},
    {"padding": 2, "padding_mode": "circular", "groups": 2},
    {"kernel_size": 2, "padding": "same", "padding_mode": "replicate"},
    {"kernel_size": 1, "stride": 2, "groups": 2},
]


def rebuilt(layer):
    """The plain weight, from the three stages alone."""
    groups, parts = layer.groups, []
    for last, first, taps in zip(
        *(s.weight.chunk(groups) for s in (layer.expand, layer.reduce, layer.depthwise)),
        strict=True,
    ):
        parts.append(
            torch.einsum("or,ri,r...->oi...", last.flatten(1), first.flatten(1), taps[:, 0])
        )
    return torch.cat(parts)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("dimensions", KINDS)
def test_equals_the_plain_layer_with_the_rebuilt_weight(dimensions, options):
    plain, kind = KINDS[dimensions]
    conv = plain(4, 6, **{"kernel_size": 3} | options, dtype=torch.float64)
    layer, x = kind.from_conv(conv, 3), torch.randn(2, 4, *[7] * dimensions).double()
    assert (layer.weight - conv.weight).norm() < 0.95 * conv.weight.norm()
    torch.testing.assert_close(layer.weight, rebuilt(layer))
    conv.weight.data = rebuilt(layer)
    torch.testing.assert_close(layer(x), conv(x))
    torch.testing.assert_close(layer(x[0]), conv(x[0]))


def test_a_weight_of_low_rank_is_found_in_each_group_and_balanced():
    conv = nn.Conv2d(16, 12, 3, groups=2)
    parts = [full(torch.ones(3), [torch.randn(n, 3) for n in (6, 8, 9)]) for _ in range(2)]
    conv.weight.data = torch.cat(parts).view_as(conv.weight).float()
    layer = genten.nn.CPConv2d.from_conv(conv, 3)
    assert (layer.weight - conv.weight).norm() < 2e-3 * conv.weight.norm()
    torch.testing.assert_close(
        *(s.weight.flatten(1).norm(dim=1) for s in (layer.reduce, layer.depthwise))
    )


def test_components_do_not_cancel():
    # This tensor has rank 3, and rank-2 models approach it only by growing without bound.
    conv = nn.Conv1d(2, 2, 2).double()
    conv.weight.data = torch.tensor([[[0, 1], [1, 0]], [[1, 0], [0, 0]]]).double()
    layer = genten.nn.CPConv1d.from_conv(conv, 2)
    assert layer.reduce.weight.flatten(1).norm(dim=1).pow(3).max() < 4 * conv.weight.norm()


@pytest.mark.parametrize("rank", [2, 9])
def test_linear_is_the_truncated_svd(rank):
    linear = nn.Linear(7, 5).double()
    left, values, right = torch.linalg.svd(linear.weight, full_matrices=False)
    best, x = left[:, :rank] * values[:rank] @ right[:rank], torch.randn(3, 2, 7).double()
    torch.testing.assert_close(
        genten.nn.CPLinear.from_linear(linear, rank)(x), x @ best.T + linear.bias
    )


def test_flags_carry_over_and_the_original_and_the_generator_stay():
    conv = nn.Conv2d(4, 4, 3, dtype=torch.bfloat16).eval()
    conv.weight.requires_grad_(False)
    before, state = copy.deepcopy(conv), torch.get_rng_state()
    layer = genten.nn.CPConv2d.from_conv(conv, 2)
    assert [name for name, p in layer.named_parameters() if p.requires_grad] == ["expand.bias"]
    assert {p.dtype for p in layer.parameters()} == {torch.bfloat16}
    assert not any(module.training for module in layer.modules())
    assert torch.equal(conv.weight, before.weight)
    assert torch.equal(state, torch.get_rng_state())


def test_pruned_and_zero_weights():
    conv = prune.random_unstructured(nn.Conv2d(3, 3, 3), "weight", 0.5)
    conv.weight_orig.data *= 2
    torch.testing.assert_close(
        genten.nn.CPConv2d.from_conv(conv, 27).weight, conv.weight_orig * conv.weight_mask
    )
    conv.weight_mask.zero_()
    assert not genten.nn.CPConv2d.from_conv(conv, 2).weight.any()


def test_bad_layers_are_named():
    with pytest.raises(TypeError, match="from a Conv2d, not a ConvTranspose2d"):
        genten.nn.CPConv2d.from_conv(nn.ConvTranspose2d(2, 2, 3), 1)
    with pytest.raises(ValueError, match="rank is 0"):
        genten.nn.CPLinear(3, 3, 0)


WRITES = {
    "data +=": lambda layer: layer.weight.data.__iadd__(1),
    "data =": lambda layer: setattr(layer.weight, "data", torch.zeros(layer.weight.shape)),
    "zeros_": lambda layer: nn.init.zeros_(layer.weight),
    "normal_": lambda layer: nn.init.normal_(layer.weight),
    "a row": lambda layer: layer.weight.__setitem__(0, 1),
    "a view": lambda layer: layer.weight.detach()[1:].flatten().clamp_(0, 1),
    "out": lambda layer: torch.neg(layer.weight, out=layer.weight),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_write_to_the_built_weight_warns(write):
    for layer in (genten.nn.CPLinear(4, 4, 2), genten.nn.CPConv2d(4, 4, 3, 2)):
        with torch.no_grad(), pytest.warns(UserWarning, match="write does not change the layer"):
            WRITES[write](layer)


@pytest.mark.filterwarnings("error")
def test_the_built_weight_reads_like_any_tensor():
    layer, plain, file = genten.nn.CPLinear(4, 4, 2), nn.Linear(4, 4), io.BytesIO()
    layer.weight.clone().mul_(2).sum().backward()
    torch.testing.assert_close(layer.reduce.weight.grad[:, 0], 2 * layer.expand.weight.sum(0))
    plain.weight = nn.Parameter(layer.weight)
    plain(torch.ones(4)).sum().backward()
    torch.optim.SGD(plain.parameters(), lr=1).step()
    torch.testing.assert_close(copy.deepcopy(plain).weight, layer.weight - 1)
    torch.save([layer.weight, plain.state_dict()], file)
    file.seek(0)
    assert type(torch.load(file, weights_only=True)[0]) is torch.Tensor
    doubled = torch.compile(lambda: 2 * layer.weight, fullgraph=True, backend="eager")()
    torch.testing.assert_close(doubled, 2 * layer.weight)


@pytest.mark.parametrize("kind", ["forward", "forward_pre", "full_backward", "full_backward_pre"])
@pytest.mark.parametrize("is_global", [False, True])
def test_hooks_on_the_stages_fire(kind, is_global):
    layer, fired = genten.nn.CPConv2d(4, 4, 3, 2), []
    for stage in layer.children():
        owner, prefix = (nn.modules.module, "register_module") if is_global else (stage, "register")
        with getattr(owner, f"{prefix}_{kind}_hook")(lambda module, *_: fired.append(module)):
            layer(torch.randn(2, 4, 5, 5, requires_grad=True)).sum().backward()
        assert stage in fired


def test_a_built_weight_can_be_compared_with_a_parameter():
    plain = nn.Linear(4, 4)
    torch.testing.assert_close(genten.nn.CPLinear.from_linear(plain, 4).weight, plain.weight)


@pytest.mark.parametrize("option", ["stride", "padding", "dilation"])
def test_setting_an_option_changes_the_layer_as_it_would_a_plain_one(option):
    layer, plain, x = genten.nn.CPConv2d(4, 6, 3, 5), nn.Conv2d(4, 6, 3), torch.randn(2, 4, 9, 9)
    plain.load_state_dict({"weight": layer.weight, "bias": layer.bias})
    for module in (layer, plain):
        setattr(module, option, (2, 2))
    torch.testing.assert_close(layer(x), plain(x))
