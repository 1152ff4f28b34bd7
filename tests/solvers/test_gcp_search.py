"""`init="auto"` for counts and for facts, and the honesty of the sampled solvers' losses."""

import math

import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.objective import Objective
from torch_genten.objective.losses import LOSSES
from torch_genten.solvers.cp.observations import Observations
from torch_genten.solvers.data import observed_entries
from torch_genten.solvers.gcp import judge, quasi_newton, sampling
from torch_genten.solvers.gcp.zeros import ZeroSampler
from torch_genten.tensors.coo import Coo
from torch_genten.tensors.entries import padded_copy

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")


def groups(sides, rates):
    """Returns the rates of disjoint cubes, and the place of each."""
    x = torch.zeros((sum(sides),) * 3).double()
    places = [(slice(sum(sides[:k]), sum(sides[: k + 1])),) * 3 for k in range(len(sides))]
    for place, rate in zip(places, rates, strict=True):
        x[place] = rate
    return x, places


@pytest.mark.parametrize(
    ("sides", "rates"),
    [
        ([4] * 3, [20, 1, 1]),
        ([6] * 8, [20, 20] + [1] * 6),
        ([24, 16, 16, 12], [0.4, 0.02, 0.02, 0.4]),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_poisson_keeps_groups_at_a_twentieth_of_the_rate(sides, rates, seed):
    rate, places = groups(sides, rates)
    x = torch.poisson(rate)
    model = full(*genten.gcp(x.to_sparse(), len(sides), seed=seed))
    for place in places:
        assert float(model[place].sum() / x[place].sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_bernoulli_keeps_them_too(seed):
    chances, places = groups([16, 12, 12], [0.8, 0.04, 0.04])
    x = torch.bernoulli(chances)
    odds = full(*genten.gcp(x.to_sparse(), 3, loss="bernoulli", seed=seed, max_iter=2))
    for place in places:
        expected = (odds / (1 + odds))[place].sum()
        assert float(expected / x[place].sum()) == pytest.approx(1, abs=0.1)


def cliques():
    """Facts that are nearly all true within small blocks, where the odds grow large."""
    members = [(torch.rand(n, 6) < 0.12).double() for n in (50, 30, 50)]
    return ((full(torch.ones(6), members) > 0) & (torch.rand(50, 30, 50) < 0.9)).double()


def observations(x, name, unknown=None):
    entries = observed_entries(x.to_sparse(), "sum", nan_is_missing=False)
    objective = Objective.of(3, loss=LOSSES[name])
    return Observations(entries, (None,) * 3, entries.shape, objective, True, unknown, 0, 1.0, 2)


def true_loss(name, x, model):
    return float(LOSSES[name].value(x, full(*model)).sum())


@pytest.fixture(params=["exact", "exact at the end", "estimated"])
def tolerance(request, monkeypatch):
    """Has small tensors sampled, and judged in each way. Gives the error that the loss may have."""
    monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    monkeypatch.setattr(sampling, "_MIN_SAMPLE", 512)
    monkeypatch.setattr(sampling, "_MIN_LOSS_SAMPLE", 8192)
    monkeypatch.setattr(judge, "_EXACT_CELLS_FOR_AN_ENTRY", 0)
    cells = {"exact": 10**6, "exact at the end": 10**4, "estimated": 0}[request.param]
    monkeypatch.setattr(judge, "_EXACT_CELLS", cells)
    return 1e-9 if cells else 0.05


@pytest.mark.parametrize("name", ["bernoulli", "bernoulli-logit"])
def test_the_reported_loss_is_the_true_one(name, tolerance):
    x = cliques()
    model = genten.gcp(x.to_sparse(), 6, loss=name, seed=0, max_iter=8)
    losses = [record.loss for record in model.history]
    assert losses[-1] == pytest.approx(true_loss(name, x, model), rel=tolerance)
    assert losses == sorted(losses, reverse=True)
    if name == "bernoulli":
        assert losses[-1] < 0.8 * true_loss(name, x, genten.gcp(x.to_sparse(), 6, seed=0))


@pytest.mark.parametrize("loss", ["bernoulli", lambda x, m: (x - m).square()])
@pytest.mark.usefixtures("short_searches")
def test_a_sampled_run_resumes_to_the_same_bits(loss, tolerance, tmp_path):
    x = cliques().to_sparse()
    options = {"loss": loss, "seed": 0, "l2": 0.1}
    expected = genten.gcp(x, 2, max_iter=3, **options)
    options["checkpoint"] = tmp_path / "c"
    genten.gcp(x, 2, max_iter=2, **options)
    found = genten.gcp(x, 2, max_iter=3, resume=True, **options)
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)
    assert found.history[-1].loss == expected.history[-1].loss


def test_large_odds_in_a_few_zeros_of_a_vast_tensor_are_seen():
    """Of 10¹⁵ cells, 8 have the odds 1000, and one of those is stored."""
    length = 10**5
    entries = Coo(torch.zeros(3, 1).long(), torch.ones(1).double(), (length,) * 3)
    objective = Objective.of(3, loss=LOSSES["bernoulli"])
    data = Observations(entries, (None,) * 3, entries.shape, objective, True, None, 0, 1.0, 1)
    factor = padded_copy(10.0 * (torch.arange(length) < 2).double()[:, None])
    (loss,) = judge.Judge(data).losses([[factor] * 3], 4096, torch.Generator())
    assert loss == pytest.approx(8 * math.log(1001) - math.log(1000))


def test_drawn_zeros_stand_for_all_zeros_and_for_no_other_cell():
    x = (torch.rand(6, 5, 4) < 0.3).double()
    x[0, 0, 0] = 0
    unknown = Coo(torch.zeros(3, 1).long(), torch.zeros(1).double(), x.shape)
    factors = [torch.randn(length, 2).double() for length in x.shape]
    sampler = ZeroSampler(observations(x, "bernoulli", unknown))
    cells, weights = sampler.draw(factors, 400_000, torch.Generator())
    counts = torch.zeros_like(x).index_put_(tuple(cells), weights, accumulate=True)
    x[0, 0, 0] = 1
    torch.testing.assert_close(counts, 1 - x, rtol=0.15, atol=0)


def test_the_gradient_at_large_odds_has_no_bias():
    x = (torch.rand(6, 5, 4) < 0.08).double()
    factors = [(3 * torch.rand(length, 2).double()).requires_grad_() for length in x.shape]
    loss = LOSSES["bernoulli"]
    odds = full(torch.ones(2), factors)
    (expected,) = torch.autograd.grad((loss.value(x, odds) - odds).sum(), factors[0])
    factors = [padded_copy(factor.detach()) for factor in factors]
    data = observations(x, "bernoulli")
    generator = torch.Generator()
    samples = sampling.OddsSampler(data, generator, ZeroSampler(data)).samples(factors, generator)
    gradients = [
        sample.gradient(sample.slopes(loss, sample.model_values(factors)), factors, 0)
        for sample, _ in zip(samples, range(16), strict=False)
    ]
    torch.testing.assert_close(torch.stack(gradients).mean(0), expected, rtol=0.05, atol=0)
