import math
import warnings

import numpy as np
import pytest
import torch
from pyttb.gcp import handles
from reference import full, icews14, least_cosine, sparse

import torch_genten as genten
from torch_genten.objective import Objective
from torch_genten.objective.losses import LOSSES
from torch_genten.solvers.cp.observations import Observations
from torch_genten.solvers.data import observed_entries
from torch_genten.solvers.gcp import quasi_newton, sampling
from torch_genten.tensors.entries import padded_copy

DRAWS = {
    "gaussian": lambda m: m + 0.1 * torch.randn_like(m),
    "poisson": torch.poisson,
    "bernoulli": lambda m: torch.bernoulli(m / (1 + m)),
    "bernoulli-logit": lambda m: torch.bernoulli(m.sigmoid()),
    "gamma": lambda m: m * torch.empty_like(m).exponential_(),
    "rayleigh": lambda m: m * (4 / math.pi * torch.empty_like(m).exponential_()).sqrt(),
}
PYTTB_NAMES = {"bernoulli": "bernoulli_odds", "bernoulli-logit": "bernoulli_logit"}


def small_case(name):
    factors = [torch.rand(n, 2).double() + 0.2 for n in (5, 4, 3)]
    return DRAWS[name](full(torch.ones(2), factors)), factors


def dense_loss_and_gradients(name, x, factors):
    """With pyttb's loss and its derivative."""
    name, m = PYTTB_NAMES.get(name, name), full(torch.ones(2), factors).numpy()
    slopes = getattr(handles, f"{name}_grad")(x.numpy(), m)
    sums = ("ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr")
    gradients = [np.einsum(s, slopes, *factors[:k], *factors[k + 1 :]) for k, s in enumerate(sums)]
    return getattr(handles, name)(x.numpy(), m).sum(), list(map(torch.from_numpy, gradients))


def observations(x, unknown=None):
    entries = observed_entries(x.to_sparse(), "sum", nan_is_missing=False)
    return Observations(
        entries, (None,) * 3, entries.shape, Objective.of(3), True, unknown, 0, 1.0, 2
    )


def loss_and_gradients(name, sample, factors):
    factors = list(map(padded_copy, factors))
    model = sample.model_values(factors)
    slopes = sample.slopes(LOSSES[name], model)
    return sample.loss(LOSSES[name], model), [sample.gradient(slopes, factors, m) for m in range(3)]


@pytest.fixture(params=["exact", "sampled"])
def method(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    return request.param


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.also_on("torch", "triton")
def test_loss_and_gradient_equal_a_dense_computation(name):
    x, factors = small_case(name)
    loss, gradients = loss_and_gradients(name, quasi_newton.exact_sample(observations(x)), factors)
    expected_loss, expected_gradients = dense_loss_and_gradients(name, x, factors)
    assert loss.item() == pytest.approx(expected_loss)
    torch.testing.assert_close(gradients, expected_gradients, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["bernoulli", "bernoulli-logit", "poisson"])
def test_the_sampled_gradient_has_no_bias(name, monkeypatch):
    monkeypatch.setattr(sampling, "_MIN_SAMPLE", 8)
    (x, factors), generator = small_case(name), torch.Generator()
    data = observations(x)
    samples = (
        next(sampling.Sampler(data, generator).samples(factors, generator)) for _ in range(800)
    )
    found = torch.stack([torch.cat(loss_and_gradients(name, s, factors)[1]) for s in samples])
    error = found.mean(0) - torch.cat(dense_loss_and_gradients(name, x, factors)[1])
    assert (error.abs() < 4 * found.std(0) / len(found) ** 0.5).all()


@pytest.mark.parametrize("name", ["bernoulli", "bernoulli-logit", "gamma", "rayleigh"])
def test_a_small_tensor_gets_its_exact_loss_and_a_stationary_point(name):
    x, _ = small_case(name)
    model = genten.gcp(x, 2, loss=name, seed=0, tol=1e-12, l2=0.5)
    factors = [factor * model.weights ** (1 / 3) for factor in model.factors]
    loss, gradients = dense_loss_and_gradients(name, x, factors)
    entries = torch.cat(factors)
    assert model.history[-1].loss == pytest.approx(loss + 0.5 * entries.square().sum().item())
    assert ((torch.cat(gradients) + entries) * entries).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "exact") for name in LOSSES]
    + [(name, "sampled") for name in LOSSES if name not in ("gaussian", "poisson")],
    indirect=["method"],
)
@pytest.mark.parametrize("unstored", ["zero", "missing"])
def test_recovers_planted_factors(name, unstored, method):
    planted = [torch.randn(n, 3).double() for n in (60, 55, 50)]
    if LOSSES[name].nonnegative:
        planted = [1.5 * (factor + 0.3).relu() + 0.05 for factor in planted]
    x = DRAWS[name](full(torch.ones(3), planted))
    x = x.to_sparse() if unstored == "zero" else x.masked_fill(torch.rand(x.shape) < 0.3, torch.nan)
    model = genten.gcp(
        x, 3, loss=name, unstored=unstored, seed=0, tol=1e-4, restarts=1 + 2 * (name == "gaussian")
    )
    assert least_cosine(model.factors, planted) > 0.93
    assert model.converged
    assert (model.fit is None) == (name != "gaussian")


@pytest.mark.parametrize("l2", [0, 0.5])
def test_poisson_is_exact_and_ends_stationary(l2):
    x, _ = small_case("poisson")
    model = genten.gcp(x.to_sparse(), 2, seed=0, tol=0, max_iter=300, l2=l2)
    factors = [factor * model.weights ** (1 / 3) for factor in model.factors]
    loss, gradients = dense_loss_and_gradients("poisson", x, factors)
    assert model.history[-1].loss == pytest.approx(
        loss + l2 * torch.cat(factors).square().sum().item()
    )
    slopes = torch.cat(gradients) + 2 * l2 * torch.cat(factors)
    assert (slopes * torch.cat(factors)).abs().max() < 1e-2
    assert slopes.min() > -1e-2


@pytest.mark.parametrize("seed", range(2))
def test_annealing_beats_a_hundred_iterations_of_pyttb_on_icews14(seed):
    """From the known start, its `cp_apr` ends at 204,084."""
    assert genten.gcp(icews14(), 8, seed=seed).history[-1].loss < 203_400


def test_a_given_start_is_not_annealed():
    planted = [torch.randn(n, 4).double().relu() + 0.01 for n in (9, 8, 7)]
    x = full(torch.ones(4), planted)
    torch.testing.assert_close(full(*genten.gcp(x, 4, init=planted, max_iter=1)), x)


def test_samples_that_cannot_cover_the_cells_get_a_warning():
    x = torch.randint(3, (3, 50)), torch.ones(50), (1000,) * 3
    with pytest.warns(UserWarning, match="too many cells for samples to cover"):
        genten.gcp(x, 1, loss="bernoulli-logit", duplicates="max", max_iter=1, seed=0)


def test_bernoulli_on_mostly_zeros_estimates_its_loss_and_beats_the_truth(method):
    odds = full(torch.ones(2), [(torch.randn(n, 2) - 0.2).relu() for n in (50, 40, 30)])
    x, function = DRAWS["bernoulli"](odds), LOSSES["bernoulli"].value
    assert x.mean() < 0.1
    model = genten.gcp(x.to_sparse(), 2, loss="bernoulli", seed=0, tol=1e-4)
    found = function(x, full(*model)).sum().item()
    assert model.history[-1].loss == pytest.approx(found, rel=0.02)
    assert found < function(x, odds).sum()


def test_a_loss_of_ones_own(method):
    planted = [torch.randn(n, 2).double() for n in (20, 20, 20)]
    x = full(torch.ones(2), planted) + 100 * (torch.rand(20, 20, 20) < 0.02)
    huber = lambda x, m: torch.nn.functional.huber_loss(m, x, reduction="none", delta=0.1)  # noqa: E731
    assert least_cosine(genten.gcp(x, 2, loss=huber, seed=0, tol=1e-4).factors, planted) > 0.99


def test_more_cells_than_torch_can_count():
    x = torch.randint(3, (5, 50)), torch.ones(50), (10_000,) * 5
    first, *_, last = genten.gcp(
        x, 1, loss="bernoulli", duplicates="max", max_iter=2, seed=0
    ).history
    assert last.loss <= first.loss < 2000


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (
            -1,
            {},
            r"-1.0 at coordinate \(1, 0\), but the poisson loss needs every entry to be at least 0",
        ),
        (2, {"loss": "bernoulli"}, r"2.0 at coordinate \(1, 0\).*0 or 1"),
        (0, {"loss": "rayleigh", "unstored": "missing"}, r"0.0 at coordinate \(1, 0\).*positive"),
        (1, {"loss": "gamma"}, r"implicit zero at coordinate \(0, 1\)"),
        (math.nan, {}, r"nan at coordinate \(1, 0\)"),
        (1, {"loss": "normal"}, "use one of gaussian, poisson"),
        (1, {"loss": lambda x, m: (x - m).sum()}, "one value for each entry"),
        (1, {"loss": lambda x, m: m * math.nan}, "not finite at the start"),
    ],
)
def test_bad_input_is_named(value, options, message):
    x = sparse(torch.tensor([[0, 1], [0, 0]]), torch.tensor([1.0, value]), (2, 2))
    with pytest.raises(ValueError, match=message):
        genten.gcp(x, 1, **options)


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e-9, 1e-5, 1e10, 1e20, 1e30])
def test_poisson_at_any_scale_is_right_or_warns(dtype, scale):
    truth = full(torch.ones(2), [torch.rand(n, 2) ** 2 for n in (9, 8, 7)]).double()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = genten.gcp((scale * truth).to(dtype), 2, seed=0, tol=1e-9)
    if scale < 1e-6:
        assert "cannot be trusted; multiply x by" in str(caught[0].message)
    else:
        assert (full(*model.to(torch.float64)) / scale - truth).norm() < 0.03 * truth.norm()
