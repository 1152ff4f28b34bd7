"""Ranks follow each layer's effect on the output, and the report says how far that has moved."""

import warnings

import pytest
import torch
from torch import nn

from torch_genten.nn import compress


def relative_error(smaller, model, x):
    return ((smaller(x) - model(x)).norm() / model(x).norm()).item()


class Unequal(nn.Module):
    """Two layers with one spectrum, of which the second barely reaches the output."""

    def __init__(self, differentiable):
        super().__init__()
        self.loud, self.quiet = nn.Linear(64, 64), nn.Linear(64, 64)
        self.differentiable = differentiable

    def forward(self, x):
        output = self.loud(x) + 0.01 * self.quiet(x)
        return output if self.differentiable else output.detach()


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_layer_that_matters_is_left_whole(differentiable):
    model, x = Unequal(differentiable), torch.randn(256, 64)
    smaller, report = compress(model, ratio=1.5, layers="*", calibration=x.split(32))
    assert [layer.rank for layer in report.layers] == [None, 8]
    assert relative_error(smaller, model, x) < 0.01


@pytest.mark.filterwarnings("ignore:.*badly changed")
@pytest.mark.parametrize(("count", "batch", "held_out"), [(64, 8, 8), (64, 64, 8), (640, 5, 32)])
def test_the_error_is_that_of_samples_which_were_not_fitted(count, batch, held_out):
    model, x = nn.Linear(64, 64), torch.randn(count, 64)
    smaller, report = compress(model, ratio=2, layers="*", calibration=x.split(batch))
    assert report.held_out == held_out
    # Of a batch that is split, it is the end that is held out.
    assert report.output_error == pytest.approx(
        relative_error(smaller, model, x[-held_out:]), rel=1e-4
    )
    assert f"{report.output_error:.3f}, on {held_out} samples kept out" in str(report)
    x[-held_out:] = torch.randn(held_out, 64)
    again = compress(model, ratio=2, layers="*", calibration=x.split(batch))[0]
    torch.testing.assert_close(again.state_dict(), smaller.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:.*badly changed")
def test_a_single_sample_serves_for_both_and_the_report_says_so():
    report = compress(nn.Conv1d(16, 16, 3), calibration=[torch.randn(1, 16, 50)])[1]
    assert report.held_out == 0
    assert "on the batch that was fitted" in str(report)


@pytest.mark.parametrize(
    ("calibrated", "advice"),
    [(False, "Pass calibration"), (True, "badly changed.*Try a lower ratio")],
)
def test_a_badly_changed_output_gets_a_warning(calibrated, advice):
    batches = [torch.randn(64, 64)] if calibrated else None
    with pytest.warns(UserWarning, match=advice):
        compress(nn.Linear(64, 64), layers="*", calibration=batches)


def test_a_faithful_result_gets_none():
    model = nn.Linear(64, 64)
    model.weight.data = torch.randn(64, 8) @ torch.randn(8, 64)
    with warnings.catch_warnings(action="error"):
        report = compress(model, layers="*", calibration=[torch.randn(64, 64)])[1]
    assert report.output_error < 1e-4


def test_a_refit_that_harms_the_output_is_undone():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(64, 64)

        def forward(self, x):
            return self.layer(x)[:, 1:]  # the first position is huge, and counts for nothing

    model, x = Model(), torch.randn(64, 9, 8) @ torch.randn(8, 64)
    x[:, 0] = 100 * torch.randn(64, 64)
    smaller, report = compress(model, ratio=3.5, layers="*", calibration=x.split(8))
    assert report.output_error < 0.02
    assert torch.equal(smaller.layer.bias, model.layer.bias)


def test_one_poor_weight_among_exact_ones_gets_a_warning():
    model = nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 2048))
    model[1].weight.data = torch.randn(2048, 8) @ torch.randn(8, 64)
    with pytest.warns(UserWarning, match="a weight has a relative error"):
        compress(model, ratio=6.6, layers="*")


def test_a_last_layer_is_not_cut_down_to_the_few_samples_that_it_saw():
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.head = nn.Linear(256, 256), nn.Linear(256, 256)

        def forward(self, x):
            return self.head((x + 0.3 * self.body(x))[:, 0])

    model, x = Classifier(), torch.randn(24, 16, 256)
    report = compress(model, ratio=1.3, layers="*", calibration=x.split(8))[1]
    assert report.layers[1].rank is None
    assert report.output_error < 0.2


@pytest.mark.parametrize("bias", [False, True])
def test_the_signal_does_not_fade_in_a_deep_stack_of_convolutions(bias):
    model = nn.Sequential()
    for _ in range(4):
        model.extend([nn.Conv2d(32, 32, 3, padding=1, bias=bias), nn.BatchNorm2d(32, momentum=1)])
        model.append(nn.ReLU())
    model.append(nn.AdaptiveAvgPool2d(1))  # as in a classifier, where noise averages out
    seen, unseen = nn.functional.interpolate(torch.randn(128, 32, 4, 4), size=16).relu().chunk(2)
    model(seen)  # sets the norms' statistics
    smaller = compress(model.eval(), ratio=2, calibration=seen.split(8))[0]
    with torch.no_grad():
        spreads, means = torch.std_mean(smaller[:-3](unseen), (0, 2, 3))
        wanted_spreads, wanted_means = torch.std_mean(model[:-3](unseen), (0, 2, 3))
    assert float((spreads / wanted_spreads).median()) == pytest.approx(1, abs=0.03)
    assert ((means - wanted_means).abs() < 0.1 * wanted_spreads).all()


@pytest.mark.filterwarnings("ignore:the model's output is badly changed")
def test_a_lone_convolution_keeps_its_least_squares_fit():
    model, x = nn.Sequential(nn.Conv2d(32, 32, 3, bias=False)), torch.randn(64, 32, 16, 16)
    smaller = compress(model, ratio=4, calibration=x.split(8))[0]
    with torch.no_grad():
        found, wanted = smaller(x), model(x)
    # At the optimum no other scale is better.
    assert float((found * wanted).sum() / found.square().sum()) == pytest.approx(1, abs=0.05)


def test_an_output_that_is_all_but_zero_is_named_as_the_cause():
    model = nn.Sequential(nn.Conv2d(16, 16, 3, bias=False))
    with pytest.raises(ValueError, match="an output that is all but zero"):
        compress(model, calibration=[1e-22 * torch.randn(8, 16, 8, 8)])
