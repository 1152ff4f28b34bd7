"""Factors that are shared between heads, projections or blocks, on weights built to have them."""

import copy
import io

import pytest
import safetensors.torch
import torch
from torch import nn

from torch_genten.nn import compress, load_compressed

pytestmark = pytest.mark.filterwarnings("ignore:.*(badly changed|times the multiply-adds)")
WIDTH, HEADS = 48, 4


def encoder():
    layer = nn.TransformerEncoderLayer(WIDTH, HEADS, 64, dropout=0.0, batch_first=True)
    return nn.TransformerEncoder(layer, 2).eval()


def stacked(slices, outputs, rank):
    """Returns a (slices × outputs, WIDTH) matrix that is a CP model of this rank."""
    scales, left, right = (torch.randn(n, rank) for n in (slices, outputs, WIDTH))
    return torch.einsum("sr,or,ir->soi", scales, left, right).flatten(0, 1) / (rank * WIDTH) ** 0.5


def planted(mode):
    """Returns a model whose chosen layers no SVD can halve without loss, and their pattern."""
    model = encoder()
    if mode == "depth":
        for block, weight in zip(model.layers, stacked(2, 64, 14).chunk(2), strict=True):
            block.linear1.weight.data = weight.clone()
        return model, "*.linear1"
    for block in model.layers:
        by_head = [stacked(HEADS, WIDTH // HEADS, 11) for _ in range(3)]
        weight = stacked(3, WIDTH, 20) if mode == "projections" else torch.cat(by_head)
        block.self_attn.in_proj_weight.data = weight
    return model, "*.?_proj" if mode == "projections" else "*.v_proj"


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("mode", ["projections", "heads", "depth"])
def test_a_planted_third_mode_is_found_and_beats_the_svd(mode, calibrated):
    (model, layers), x = planted(mode), torch.randn(64, 8, WIDTH)
    options = {"ratio": 2.8, "layers": layers, "calibration": x.split(8) if calibrated else None}
    (shared, report), (separate, other) = (
        compress(model, shared_factors=allowed, **options) for allowed in (True, False)
    )
    assert {c.mode for c in report.comparisons if c.kept} == {mode}
    assert all(c.cp_parameters <= c.svd_parameters for c in report.comparisons)
    assert report.model_parameters.after == sum(p.numel() for p in shared.parameters())
    assert report.parameters.after <= other.parameters.after
    assert not other.comparisons
    assert (shared(x) - model(x)).norm() < 0.5 * (separate(x) - model(x)).norm()


def test_a_trial_that_is_lost_is_reported_and_ends_its_family():
    model = nn.Sequential(*(nn.Sequential(nn.Linear(64, 64)) for _ in range(6)))
    for (layer,) in model:
        layer.weight.data += torch.randn(64, 8) @ torch.randn(8, 64)
    report = compress(model, ratio=3.7, layers="*")[1]
    ((mode, layers, _, _, cp_error, svd_error, kept),) = report.comparisons
    assert (mode, layers, kept) == ("depth", ("2.0", "3.0"), False)
    values = torch.stack([torch.linalg.svdvals(model[k][0].weight) for k in (2, 3)]).square()
    assert svd_error == pytest.approx(
        (values[:, 8:].sum(1) / values.sum(1)).mean().sqrt().item(), rel=1e-3
    )
    assert f"lost  {cp_error:.4f} against {svd_error:.4f}  over depth" in str(report)


def test_more_multiply_adds_get_a_warning():
    model = nn.Sequential(*(nn.Sequential(nn.Linear(WIDTH, WIDTH)) for _ in range(2)))
    for (layer,), weight in zip(model, stacked(2, WIDTH, 30).chunk(2), strict=True):
        layer.weight.data = weight.clone()
    with pytest.warns(UserWarning, match="times the multiply-adds.*shared_factors=False"):
        report = compress(model, ratio=1.4, layers="*", calibration=[torch.randn(99, WIDTH)])[1]
    assert report.multiply_adds == report.model_multiply_adds


@pytest.mark.filterwarnings("ignore:.*(torch.jit.*deprecated|ScriptModule constants)")
@pytest.mark.parametrize("mode", ["projections", "heads", "depth"])
def test_shared_factors_are_stored_once_and_stay_shared(mode):
    (model, layers), x = planted(mode), torch.randn(3, 8, WIDTH)
    smaller, report = compress(model, ratio=2.8, layers=layers)
    state = safetensors.torch.load(safetensors.torch.save(smaller.state_dict()))
    assert sum(t.numel() for t in state.values() if t.dim()) == report.model_parameters.after
    with torch.device("meta"):
        skeleton = encoder()
    torch.save(smaller, pickled := io.BytesIO())
    for other in (
        load_compressed(encoder(), state),
        load_compressed(skeleton, state),
        copy.deepcopy(smaller),
        torch.load(io.BytesIO(pickled.getvalue()), weights_only=False),
    ):
        assert sum(p.numel() for p in other.parameters()) == report.model_parameters.after
        torch.testing.assert_close(other(x), smaller(x))
    torch.testing.assert_close(torch.jit.script(smaller)(x), smaller(x))
    smaller(x).square().sum().backward()
    assert all(p.grad is not None for p in smaller.parameters())


def test_blocks_are_paired_also_where_their_parts_are_numbered():
    blocks = (nn.Sequential(nn.Sequential(nn.Linear(WIDTH, WIDTH))) for _ in range(2))
    report = compress(nn.Sequential(*blocks), layers="*")[1]
    assert [comparison.layers for comparison in report.comparisons] == [("0.0.0", "1.0.0")]
