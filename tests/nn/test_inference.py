"""`for_inference` folds, relays and fuses, and the outputs stay what they were."""

import copy
import pickle

import onnxruntime
import pytest
import torch
from torch import nn

from torch_genten.kernels.cpp import CppKernels
from torch_genten.nn import CPConv2d, for_inference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def norm(channels, kind=nn.BatchNorm2d, **options):
    layer = kind(channels, **options)
    for name, tensor in layer.state_dict().items():
        if name != "num_batches_tracked":
            tensor.uniform_(0.5, 2)
    return layer


def network():
    return nn.Sequential(
        nn.Conv2d(3, 8, 3, bias=False), norm(8), nn.ReLU(inplace=True),
        CPConv2d(8, 20, 3, 12, stride=2, padding=1, bias=False), norm(20, affine=False),
        CPConv2d(20, 6, (3, 5), 7, padding="same", dilation=2),
        nn.ConvTranspose2d(6, 4, 2), norm(4),
        nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(16, 5), norm(5, nn.BatchNorm1d),
    ).eval()  # fmt: skip


def count_norms(model):
    return sum("BatchNorm" in type(module).__name__ for module in model.modules())


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, kernel = [], CppKernels.cp_conv2d
    monkeypatch.setattr(CppKernels, "cp_conv2d", lambda *a: calls.append(a) or kernel(*a))
    return calls


def test_the_copy_is_equal_on_other_shapes_and_the_model_is_untouched(kernel_calls):
    model, x = network().train(), torch.randn(3, 3, 15, 11)
    before = copy.deepcopy(model.state_dict())
    fast = for_inference(model, torch.randn(2, 3, 9, 9))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(m.training for m in model.modules())
    assert all(p.requires_grad and p.is_contiguous() for p in model.parameters())
    assert not any(m.training for m in fast.modules())
    assert not any(p.requires_grad for p in fast.parameters())
    assert (count_norms(model), count_norms(fast)) == (4, 0)
    kernel_calls.clear()
    torch.testing.assert_close(fast(x), model.eval()(x))
    with torch.inference_mode():
        torch.testing.assert_close(fast(x), model(x))
    assert len(kernel_calls) == 4
    torch.testing.assert_close(fast[5].weight, model[5].weight)


class Wired(nn.Module):
    def __init__(self, wiring, **options):
        super().__init__()
        self.conv, self.other, self.norm = (
            nn.Conv2d(4, 4, 1),
            nn.Conv2d(4, 4, 1),
            norm(4, **options),
        )
        self.wiring = wiring

    def forward(self, x):
        return self.wiring(self, x)


def written_to(model, x):
    y = model.conv(x)
    y[:, 0] = 0
    return model.norm(y)


@pytest.mark.parametrize(
    ("wiring", "norms"),
    [
        (lambda m, x: m.norm(y := m.conv(x)) * y.shape[1], 0),
        (lambda m, x: m.norm(m.conv(m.norm(m.conv(x)))), 0),
        (lambda m, x: m.norm(y := m.conv(x)) + 1e-6 * y, 1),
        (lambda m, x: (m.norm(y := m.conv(x)), y), 1),
        (lambda m, x: m.norm(m.conv(x).relu_()), 1),
        (lambda m, x: m.norm(m.conv(x)) + m.conv(x), 1),
        (lambda m, x: m.norm(m.conv(x)) + m.norm(m.other(x)), 1),
        (lambda m, x: m.norm(m.conv(x)) + m.norm(x), 1),
        (written_to, 1),
    ],
)
def test_a_norm_is_folded_only_if_it_and_its_layer_serve_nothing_else(wiring, norms):
    model, x = Wired(wiring).eval(), torch.randn(2, 4, 3, 3)
    fast = for_inference(model, x)
    assert count_norms(fast) == norms
    torch.testing.assert_close(fast(x), model(x))


def stored(model, x):
    model.features = model.conv(x)
    return model.relu(model.features)


@pytest.mark.parametrize(
    ("wiring", "in_place"),
    [
        (lambda m, x: m.relu(m.norm(m.conv(x))), True),
        (lambda m, x: m.relu(m.other(m.relu(m.conv(x)))), True),
        (lambda m, x: m.relu(y := m.conv(x)) + 1e-6 * y, False),
        (lambda m, x: m.relu(m.conv(m.relu(x))), False),
        (stored, False),
    ],
)
def test_an_activation_overwrites_only_what_nothing_else_needs(wiring, in_place):
    model, x = Wired(wiring).eval(), torch.randn(2, 4, 3, 3)
    model.relu = nn.ReLU()
    fast = for_inference(model, x)
    assert (fast.relu.inplace, model.relu.inplace) == (in_place, False)
    torch.testing.assert_close(fast(x), model(x))


def test_norms_without_statistics_or_along_another_axis_stay():
    models = {
        (2, 4, 3, 3): Wired(lambda m, x: m.norm(m.conv(x)), track_running_stats=False),
        (2, 4, 4): nn.Sequential(nn.Linear(4, 4), norm(4, nn.BatchNorm1d)),
    }
    for shape, model in models.items():
        assert count_norms(for_inference(model, torch.randn(shape))) == 1


def test_a_model_that_flattens_with_view_is_still_fused(kernel_calls):
    model, x = Wired(lambda m, x: m.conv(x).relu().view(len(x), -1)), torch.randn(2, 4, 5, 5)
    model.conv = CPConv2d(4, 4, 3, 3)
    fast = for_inference(model, x)
    kernel_calls.clear()
    torch.testing.assert_close(fast(x), model(x))
    assert len(kernel_calls) == 1


def test_an_example_of_one_sample_does_not_hide_a_view_that_fails_for_two():
    model, x = Wired(lambda m, x: m.conv(x).view(-1, 25)), torch.randn(2, 4, 5, 5)
    torch.testing.assert_close(for_inference(model, x[:1])(x), model(x))


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        (lambda m, x: m.norm(m.conv(x)) * m.norm.weight[0], "not folded.*raise AttributeError"),
        (lambda m, x: m.norm(m.conv(x)) * m.conv.weight.sum(), "not folded.*change an output"),
        (lambda m, x: m.other(m.conv(x).view(2, -1).view_as(x)), "neither channels-last.*view"),
        (lambda m, x: float(m.norm(m.conv(x)).sum().detach()), "no tensor to check"),
    ],
)
def test_a_step_that_fails_the_check_is_left_out_with_a_warning(wiring, message):
    model, x = Wired(wiring).eval(), torch.randn(2, 4, 3, 3)
    with pytest.warns(UserWarning, match=message):
        fast = for_inference(model, x)
    torch.testing.assert_close(fast(x), model(x))


@pytest.mark.parametrize(
    "options",
    [{"groups": 2}, {"padding": 1, "padding_mode": "reflect"}, {"dtype": torch.float64}, {}],
)
def test_layers_that_the_kernel_does_not_cover_are_left_to_torch(options, kernel_calls):
    layer, x = CPConv2d(4, 4, 3, 3, **options), torch.randn(2, 4, 5, 5, dtype=options.get("dtype"))
    if not options:
        layer.depthwise.register_forward_hook(lambda _, inputs, output: output.relu())
    torch.testing.assert_close(for_inference(layer, x)(x), layer(x))
    assert not kernel_calls


def test_gradients_autocast_and_unbatched_images():
    layer, x = CPConv2d(4, 6, 3, 5), torch.randn(2, 4, 5, 5, requires_grad=True)
    fast = for_inference(layer, x)
    torch.testing.assert_close(
        *(torch.autograd.grad(m(x).square().sum(), x) for m in (fast, layer))
    )
    torch.testing.assert_close(fast(x[0]), layer(x[0]))
    with torch.autocast("cpu"):
        assert fast(x.detach()).dtype == torch.bfloat16


@pytest.mark.filterwarnings("ignore")
def test_it_pickles_compiles_and_exports_with_standard_operators(tmp_path, kernel_calls):
    model, x = network(), torch.randn(2, 3, 9, 9)
    fast = for_inference(model, x)
    exported = [torch.export.export(fast, (x,), strict=strict) for strict in (False, True)]
    traced = torch.jit.trace(fast, x)
    assert not any(
        "genten" in text for text in (*(e.graph_module.code for e in exported), traced.code)
    )
    fused = (
        pickle.loads(pickle.dumps(fast)),
        torch.compile(fast, fullgraph=True, backend="aot_eager"),
    )
    converted = traced, torch.jit.script(fast), torch.fx.symbolic_trace(fast), exported[0].module()
    kernel_calls.clear()
    for other in (*fused, *converted):
        torch.testing.assert_close(other(x), model(x))
    assert len(kernel_calls) == 4
    torch.onnx.export(fast, (x,), tmp_path / "m.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    found = session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]
    torch.testing.assert_close(torch.from_numpy(found), model(x))


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"model must be a torch\.nn\.Module, but it is a tuple"):
        for_inference((network(), "a report"), torch.randn(2, 3, 9, 9))
    with pytest.raises(RuntimeError, match="to have 3 channels"):
        for_inference(network(), torch.randn(2, 4, 9, 9))
