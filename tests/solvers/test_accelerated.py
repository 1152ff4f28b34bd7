"""Extrapolation, its stopping rule, and the sweeps in float32."""

import functools
import itertools

import pytest
import torch
from reference import full, icews14, random_coo, random_factors, random_sparse, sparse, true_fit

import torch_genten as genten
from torch_genten.solvers.als import accelerated
from torch_genten.solvers.als.solver import Als

SHAPE = (30, 8, 200)
# The search for a start would add sweeps of its own to those that these tests count.
cp_als = functools.partial(genten.cp_als, init="random")


def losses(model):
    return [record.loss for record in model.history]


def assert_never_rises(model):
    assert all(b <= a for a, b in itertools.pairwise(losses(model))), losses(model)


@pytest.fixture
def x():
    """Counts, with empty slices."""
    indices, values = random_coo(SHAPE, 400, skew=3)
    return sparse(indices, values.abs(), SHAPE).coalesce()


@pytest.fixture
def sweep_dtypes(monkeypatch):
    """Lets a small tensor start in float32, and lists the dtype of each sweep."""
    monkeypatch.setattr(accelerated, "_MIN_FLOAT32_WORK", 0)
    dtypes, sweep = [], Als._sweep

    def spy(als, iteration):
        dtypes.append(als.model.factors[0].matrix.dtype)
        return sweep(als, iteration)

    monkeypatch.setattr(Als, "_sweep", spy)
    return dtypes


@pytest.mark.parametrize("nonnegative", [False, True, [1]])
def test_fewer_sweeps_reach_the_fit_of_plain_als(nonnegative):
    planted = [0.5 + torch.rand(25, 4).double() ** 3 for _ in range(3)]
    x = full(torch.ones(4), planted) + 0.01 * torch.randn(25, 25, 25)
    options = {"seed": 0, "nonnegative": nonnegative, "max_iter": 1000}
    plain, fast = (cp_als(x, 4, accelerate=on, **options) for on in (False, True))
    assert fast.converged
    assert len(fast.history) < len(plain.history)
    assert fast.history[: 2 * len(plain.history) // 3][-1].fit > plain.fit


def test_on_real_events_too():
    x = icews14()
    plain, fast = (
        [cp_als(x, 16, seed=seed, accelerate=on) for seed in range(3)] for on in (False, None)
    )
    assert sum(len(m.history) for m in fast) < sum(len(m.history) for m in plain) / 2
    assert sum(m.fit for m in fast) > 0.995 * sum(m.fit for m in plain)


def test_it_is_on_from_a_generated_start_and_off_from_given_factors():
    x, start = torch.rand(9, 8, 7).double(), random_factors((9, 8, 7), 3)
    for init, default in (("auto", True), ("random", True), ("svd", True), (start, False)):
        runs = {
            on: losses(cp_als(x, 3, init=init, seed=0, max_iter=12, tol=0, accelerate=on))
            for on in (None, False, True)
        }
        assert runs[None] == runs[default] != runs[not default]


def test_it_does_not_stop_on_a_plateau_that_plain_als_crosses():
    torch.manual_seed(1)
    x = full(torch.ones(5), [torch.randn(length, 5) for length in (40, 50, 60)])
    plain, fast = (cp_als(x, 5, seed=4, accelerate=on) for on in (False, True))
    assert plain.history[9].fit == pytest.approx(plain.history[5].fit, rel=1e-3)
    assert min(plain.fit, fast.fit) > 0.9999


@pytest.mark.parametrize("options", [{}, {"l2": 0.01}, {"nonnegative": True}])
@pytest.mark.also_on("torch", "triton")
def test_each_loss_is_that_of_the_model_at_that_moment(x, options):
    seen = []
    model = cp_als(x, 4, seed=0, max_iter=8, callback=lambda _, m: seen.append(m), **options)
    assert_never_rises(model)
    for record, (weights, factors) in zip(model.history, seen, strict=True):
        penalty = options.get("l2", 0) * 3 * (weights ** (2 / 3)).sum()
        loss = (x.to_dense() - full(weights, factors)).square().sum() + penalty
        assert record.loss == pytest.approx(loss.item(), rel=1e-11)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"l2": 0.1}, {"nonnegative": True}, {"nonnegative": [0]}])
@pytest.mark.parametrize(("shape", "rank"), [((2, 3, 4), 9), ((9, 8, 7), 5), ((40, 30), 3)])
def test_the_loss_never_rises_even_at_the_level_of_rounding(dtype, shape, rank, options):
    x = random_sparse(shape, 150, dtype)
    assert_never_rises(cp_als(x, rank, seed=0, max_iter=80, tol=0, **options))


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"l2": 0.01}, {"tol": 0}])
@pytest.mark.parametrize("scale", [1, 1e-150, 1e100])
def test_a_float64_run_begins_in_float32_and_ends_in_float64(x, sweep_dtypes, options, scale):
    options = options | {"l2": options.get("l2", 0) * scale ** (4 / 3)}
    model = cp_als(x * scale, 4, seed=0, **options)
    assert [dtype for dtype, _ in itertools.groupby(sweep_dtypes)] == [torch.float32, torch.float64]
    assert model.fit == pytest.approx(true_fit(x * scale, model), abs=1e-13)
    assert_never_rises(model)


@pytest.mark.parametrize(
    "ending", [{"max_iter": 4}, {"callback": lambda record, _: record.iteration == 4}]
)
@pytest.mark.also_on("torch", "triton")
def test_a_run_cut_short_in_float32_still_has_float64_digits(x, sweep_dtypes, ending, tmp_path):
    model = cp_als(x, 4, seed=0, checkpoint=tmp_path / "c", **ending)
    assert sweep_dtypes.count(torch.float32) == len(model.history) == 4
    for found in (model, genten.load(tmp_path / "c")):
        assert found.fit == pytest.approx(true_fit(x, found), abs=1e-13)
        for factor in found.factors:
            torch.testing.assert_close(
                factor.norm(dim=0), torch.ones(4).double(), rtol=0, atol=1e-14
            )


@pytest.mark.also_on("torch")
def test_an_exact_fit_is_not_left_to_float32(sweep_dtypes):
    x = full(torch.ones(1), random_factors((20, 30, 40), 1)).to_sparse()
    model = cp_als(x, 1, seed=0)
    assert sweep_dtypes.count(torch.float32) == 1
    assert true_fit(x, model) > 1 - 1e-13
    assert_never_rises(model)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_resuming_after_any_iteration_gives_the_same_bits(x, sweep_dtypes, tmp_path, nonnegative):
    options = {"seed": 0, "nonnegative": nonnegative}
    expected = cp_als(x, 4, **options)
    options["checkpoint"] = tmp_path / "c"
    for done in range(len(expected.history) + 1):
        # The checkpoint decides the method, whatever a later call asks for.
        options |= {"resume": True, "accelerate": False} if done else {}
        model = cp_als(x, 4, max_iter=done + 1, **options)
    assert model.converged
    assert losses(model) == losses(expected)
    torch.testing.assert_close(tuple(model), tuple(expected), rtol=0, atol=0)


def test_components_that_cancel_each_other_are_not_left_to_float32(sweep_dtypes, monkeypatch):
    """This tensor has no best model of rank 2, so the weights grow without end."""
    x = torch.zeros(2, 2, 2).double()
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1
    monkeypatch.setattr(accelerated, "_MOST_CANCELLATION", 1.5)
    monkeypatch.setattr(accelerated, "_LEAST_LOSS_BY_WEIGHTS", 0)
    squares = []
    keep = lambda _, model: squares.append(float(model.weights.square().sum()))  # noqa: E731
    monkeypatch.setattr(accelerated.AcceleratedAls, "snapshot", accelerated.Als.snapshot)
    cp_als(x.to_sparse(), 2, seed=0, max_iter=40, tol=0, callback=keep)
    assert squares[-1] > 1.5 * 3
    assert sweep_dtypes.count(torch.float32) <= 1 + sum(square <= 1.5 * 3 for square in squares)
