"""`speedup` spends its budget on the layers that take the time, and says what is out of reach."""

import pytest
import torch
from torch import nn

from torch_genten.nn import compress, load_compressed
from torch_genten.nn.compression import calibration, timing

pytestmark = pytest.mark.filterwarnings("ignore:.*(badly changed|as fast here)")


@pytest.fixture(autouse=True)
def _one_timed_run(monkeypatch):
    monkeypatch.setattr(timing, "_MOST_TURNS", 1)


def network():
    """Nearly all its work is in the first layer, and nearly all its parameters are in the last."""
    layers = nn.Conv2d(48, 48, 3, padding=1), nn.AdaptiveAvgPool2d(2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(192, 512)).eval()


def batches(side=40):
    return torch.randn(16, 48, side, side).split(8)


def test_time_is_saved_where_it_is_spent_and_the_result_repeats_and_reloads():
    model, x = network(), batches()
    (smaller, report), (again, same) = (compress(model, speedup=2, calibration=x) for _ in range(2))
    conv, head = report.layers
    assert conv.rank % 16 == 0
    assert head.rank is None
    # Memory and the pooling cost the same as before, so the work must fall by more than the time.
    assert 2 < report.model_multiply_adds.before / report.model_multiply_adds.after < 6
    assert report == same
    torch.testing.assert_close(again.state_dict(), smaller.state_dict(), rtol=0, atol=0)
    assert torch.equal(load_compressed(network(), smaller.state_dict())(x[0]), smaller(x[0]))


def test_parts_that_cannot_be_replaced_lower_the_ranks_of_the_rest():
    model, x = network(), batches()
    slower = nn.Sequential(nn.Tanh(), nn.GELU(), *model)
    ranks = [compress(m, speedup=1.5, calibration=x)[1].layers[0].rank for m in (model, slower)]
    assert ranks[1] < ranks[0]


def test_a_speedup_out_of_reach_is_refused_before_probing_and_the_limit_is_within_reach(
    monkeypatch,
):
    model, x = network(), batches()
    with monkeypatch.context() as patch:
        patch.setattr(calibration, "Probe", None)
        with pytest.raises(ValueError, match=r"at most [\d.]+ is possible.*% of the time") as error:
            compress(model, speedup=50, calibration=x)
        with pytest.raises(ValueError, match=r"at most 1 is possible.* 100% of the time"):
            compress(nn.Linear(40, 40), speedup=2, calibration=[torch.randn(4, 40)])
    possible = float(str(error.value).split("at most ")[1].split()[0])
    assert compress(model, speedup=possible, calibration=x)[1].layers[0].rank == 16


def test_no_layer_does_more_work_and_a_table_is_left_alone():
    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.conv = nn.Embedding(500, 64), nn.Conv2d(64, 64, 3)
            self.strided, self.unused = nn.Conv2d(64, 64, 1, stride=4), nn.Linear(256, 256)

        def forward(self, tokens):
            return self.strided(self.conv(self.table(tokens).permute(0, 3, 1, 2)))

    report = compress(Mixed(), speedup=1.5, calibration=[torch.randint(500, (8, 32, 32))])[1]
    skipped = {layer.name for layer in report.layers if layer.skipped == "it would not run faster"}
    assert skipped == {"table", "strided", "unused"}
    assert all(after <= before for before, after in (r.multiply_adds for r in report.layers))


def test_a_measured_time_far_from_the_goal_gets_a_warning(monkeypatch):
    monkeypatch.setattr(timing, "_seconds", lambda model, batch: 0.01)
    with pytest.warns(UserWarning, match=r"speedup is 2, but the model ran 1\.00 times as fast"):
        compress(network(), speedup=2, calibration=batches())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speedup": 2, "ratio": 2}, "either ratio or speedup"),
        ({"speedup": 1}, "speedup is 1, but it must be above 1"),
        ({"speedup": float("nan")}, "speedup"),
        ({"speedup": 2, "calibration": None}, "speedup needs calibration"),
        ({"speedup": 2, "calibration": []}, "calibration holds no batches"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        compress(network(), **({"calibration": batches(4)} | options))
