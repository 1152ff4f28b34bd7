"""The quick estimates behind the ranks, against the slow measurements that they stand for."""

import pytest
import torch
from torch import nn

from torch_genten.nn import CPLinear, compress
from torch_genten.nn.compression.effects import Gauge
from torch_genten.nn.compression.moments import MomentSum
from torch_genten.nn.compression.reference import Reference
from torch_genten.nn.factorize import expected_gains, orthogonal_terms

pytestmark = pytest.mark.filterwarnings("ignore:.*badly changed")


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(32, 32) for _ in range(8))

    def forward(self, x):
        last = self.layers[7](x).detach()
        return last + sum(layer(x) / 3**k for k, layer in enumerate(self.layers[:7]))


def test_all_effects_at_once_are_close_to_each_one_s_own():
    model, x = Branches(), torch.randn(256, 5, 32)
    gauge = Gauge(Reference(model, x), [x])
    changes = [{f"layers.{k}": CPLinear.from_linear(m, 8)} for k, m in enumerate(model.layers)]
    assert gauge.effects(changes) == pytest.approx(list(map(gauge.effect, changes)), rel=0.3)


def test_moments_in_panels_without_the_padding_equal_the_plain_product():
    rows = torch.randn(1, 500, 90)
    rows[..., 30:70] = 0
    rows[..., 0] *= 100
    total = MomentSum(rows, is_full=True)
    total.add(rows)
    expected = rows @ rows.mT
    assert torch.equal(total.moments(), total.moments().mT)
    # No more than one ordinary position's worth may be missing.
    assert (total.moments() - expected).norm() < 1.5 * 500


def test_no_more_is_expected_of_als_than_an_unfolding_allows():
    weight = torch.randn(1, 40, 3, 25)
    gains = expected_gains(weight, None, orthogonal_terms(weight, 8, None)[0])
    best = torch.linalg.svdvals(weight[0].flatten(1)).square()
    assert gains.sum().item() == pytest.approx(best.sum().item(), rel=1e-4)
    assert gains.min() >= 0
    assert all(gains[rank:].sum() >= 0.999 * best[rank:].sum() for rank in range(39))


@pytest.mark.parametrize("insists", [False, True])
def test_a_half_precision_model_is_run_in_float32_if_it_can_be_and_keeps_its_dtypes(insists):
    dtypes = set()

    def note(module, inputs):
        dtypes.add(inputs[0].dtype)
        return inputs[0].bfloat16() if insists else None

    model = nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64), nn.Linear(64, 64)).bfloat16()
    model.register_forward_pre_hook(note)
    x = torch.randn(64, 64).bfloat16()
    smaller, report = compress(model, ratio=2, layers="*", calibration=x.split(8))
    assert (torch.bfloat16 in dtypes) == insists != report.seconds.widened
    assert {p.dtype for m in (model, smaller) for p in m.parameters()} == {torch.bfloat16}
    found, expected = smaller(x[-8:]).float(), model(x[-8:]).float()
    error = ((found - expected).norm() / expected.norm()).item()
    assert report.output_error == pytest.approx(error, rel=0.02)


def test_a_table_that_favours_the_tokens_that_were_seen_gets_a_warning():
    with pytest.warns(UserWarning, match="favours the tokens in the calibration"):
        compress(
            nn.Embedding(300, 32), ratio=2, layers="*", calibration=[torch.randint(9, (64, 4))]
        )


def test_a_huge_channel_does_not_hide_which_of_the_others_matter():
    layer = nn.Linear(64, 64, bias=False).requires_grad_(False)
    sizes = torch.tensor([1000.0] + [1.0] * 15 + [0.05] * 48)
    x, unseen = (torch.randn(1024, 64) * sizes for _ in range(2))
    smaller, report = compress(layer, ratio=2, layers="*", calibration=x.split(64))
    least = torch.linalg.svdvals(layer(unseen))[report.layers[0].rank :].norm()
    assert (smaller(unseen) - layer(unseen)).norm() < 1.5 * least
