"""Models whose code has been wrapped, compiled or spread over devices."""

import functools

import pytest
import torch
from torch import nn

from torch_genten.nn import CPConv2d, compress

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
