"""Models whose code has been wrapped, compiled or spread over devices."""

import copy
import functools
import pickle

import accelerate
import pytest
import torch
from torch import nn

from torch_genten.nn import CPConv2d, compress, distill

pytestmark = pytest.mark.filterwarnings("ignore:.*badly changed")


def compiled(model):
    model.forward = torch.compile(model.forward, backend="eager")


def decorated(model):
    model.forward = torch.autocast("cpu", enabled=False)(torch.enable_grad()(model.forward))


def closed_over(model):
    model.forward = lambda x: model[0](x)


def partially_applied(model):
    model.forward = functools.partial(lambda _, x, inner=model.forward: inner(x), None)


def through_a_global(model):
    model.forward = eval("lambda x: before(x)", {"before": model.forward})


@pytest.mark.parametrize(
    "wrap", [compiled, decorated, closed_over, partially_applied, through_a_global]
)
def test_a_wrapped_forward_runs_and_trains_the_copy(wrap):
    model, x = nn.Sequential(nn.Conv2d(16, 16, 3)), torch.randn(32, 16, 6, 6)
    wrap(model)
    expected = model(x)
    smaller, report = compress(model, calibration=x.split(8))
    assert isinstance(smaller[0], CPConv2d)
    assert report.output_error > 0.3
    torch.testing.assert_close(smaller(x), smaller[0](x))
    smaller(x).sum().backward()
    assert model[0].weight.grad is None
    assert smaller[0].reduce.weight.grad is not None
    assert torch.equal(model(x), expected)


def test_a_function_in_the_original_stays_as_it_was_when_attention_is_replaced():
    model = nn.Sequential(nn.TransformerEncoderLayer(32, 2, 32), nn.Identity()).eval()
    function = model[1].forward = lambda x: x * model[0].training
    compress(model, layers="*")
    assert model[1].forward is function


class Flattening(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(16, 32, 3), nn.Conv2d(32, 32, 3)
        self.last = nn.Linear(32 * 36, 4)

    def forward(self, x):
        return self.last(self.second(self.first(x).relu()).view(len(x), -1))


@pytest.mark.parametrize("size", [1, 8])
def test_a_model_that_flattens_with_view_is_compressed_and_distilled(size):
    model, batches = Flattening(), torch.randn(32, 16, 10, 10).split(size)
    smaller, report = compress(model, calibration=batches)
    assert isinstance(smaller.second, CPConv2d)
    assert report.seconds.runs > 0
    result = distill(smaller, model, batches, steps=40)
    assert result.after[0].error < result.before[0].error


def test_a_compiled_model_is_probed_as_it_was_written():
    model, x = nn.Sequential(nn.Conv2d(16, 16, 3)), torch.randn(32, 16, 6, 6)
    wrapper = torch.compile(model, backend="eager")
    wrapper(x[:8])
    found, expected = (compress(m, calibration=x.split(8))[0](x) for m in (wrapper, model))
    torch.testing.assert_close(found, expected)


def test_a_layer_with_a_call_of_its_own_is_skipped():
    class Doubling(nn.Conv2d):
        def __call__(self, x):
            return 2 * super().__call__(x)

    report = compress(nn.Sequential(Doubling(16, 16, 3), nn.Conv2d(16, 16, 3)))[1]
    assert report.layers[0].skipped == "Doubling has a __call__ of its own"


class Asking(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        if isinstance(self.layer.weight, torch.Tensor) and self.layer.weight.size(0):
            x = x.to(self.layer.weight.device)
        return self.layer(x)


@pytest.mark.parametrize(
    "plain",
    [
        nn.Linear(24, 32),
        nn.Conv2d(16, 32, (3, 2), groups=2),
        nn.ConvTranspose1d(16, 32, 3, groups=2),
        nn.Embedding(50, 16),
    ],
    ids=lambda plain: type(plain).__name__,
)
def test_a_parent_may_ask_for_the_form_of_a_weight_which_then_still_has_its_values(plain):
    layer = compress(Asking(plain), ratio=2, layers="*")[0].layer
    expected = compress(plain, ratio=2, layers="*")[0].weight
    assert (layer.weight.shape, layer.weight.dtype) == (plain.weight.shape, plain.weight.dtype)
    copies = copy.deepcopy(layer.weight), pickle.loads(pickle.dumps(layer.weight))
    for found in (
        layer.weight + 0,
        torch.cat([layer.weight]),
        nn.Parameter(layer.weight.data),
        *copies,
    ):
        assert torch.equal(found, expected)
    layer.weight.sum().backward()
    assert layer.reduce.weight.grad.any()
    with pytest.warns(UserWarning, match="this write does not change"):
        layer.weight.data.zero_()


def two_layers():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64))


def test_a_model_that_device_map_has_placed_is_compressed_and_stays_placed():
    model, x = two_layers(), torch.randn(32, 64)
    expected = compress(model, layers="*", calibration=x.split(8))[0](x)
    accelerate.hooks.attach_align_device_hook(model, execution_device="cpu")
    smaller = compress(model, layers="*", calibration=x.split(8))[0]
    assert smaller[0]._hf_hook.execution_device == "cpu"
    torch.testing.assert_close(smaller(x), expected)


def test_offloaded_layers_name_device_map():
    model = accelerate.cpu_offload(two_layers(), execution_device="cpu")
    with pytest.warns(UserWarning, match="such as 0: device_map has offloaded its weight"):
        smaller = compress(model, layers="*", calibration=[torch.randn(8, 64)])[0]
    assert torch.equal(smaller(torch.ones(64)), model(torch.ones(64)))
