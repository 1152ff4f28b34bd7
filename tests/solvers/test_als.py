import itertools
import math
import pickle
import re

import numpy as np
import pytest
import pyttb
import reference
import torch
from reference import (
    ALGORITHMS,
    assert_close,
    full,
    random_factors,
    random_sparse,
    sparse,
    true_fit,
)

import torch_genten as genten
from torch_genten.kernels.cpp import CppKernels
from torch_genten.objective import Objective
from torch_genten.solvers.als.model import ScaledModel
from torch_genten.solvers.als.solver import Als
from torch_genten.solvers.data import take_data
from torch_genten.solvers.starts.initial import Start
from torch_genten.tensors.dense import DenseTensor


def assert_well_formed(model):
    weights, factors = model
    assert weights.isfinite().all()
    assert (weights >= 0).all()
    assert (weights[:-1] >= weights[1:]).all()
    for factor in factors:
        assert_close(factor.double().norm(dim=0), torch.ones(len(weights)), factor.dtype)
    assert all(-1e-6 <= record.fit <= 1 for record in model.history)


@pytest.mark.parametrize(
    ("load", "rank", "fit"),
    [
        (lambda: genten.load(reference.real_data("codex-m.tns.gz")), 16, 0.1507326804),
        (lambda: genten.load(reference.real_data("aminoacid.txt.gz")), 3, 0.8004103601),
        (reference.icews14, 8, 0.0057251615),
    ],
    ids=["codex-m", "aminoacid", "icews14"],
)
def test_known_fits_from_given_factors(load, rank, fit):
    x = load()
    start = [factor.numpy() for factor in reference.known_start(x.shape, rank)]
    assert genten.cp_als(x, rank, init=start, max_iter=20, tol=0).fit == pytest.approx(
        fit, abs=1e-9
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 20), 4), ((20, 2000, 9), 10), ((4, 5, 60, 7), 17), ((6,) * 6, 3)]
)
@pytest.mark.also_on("torch")
def test_agrees_with_pyttb(algorithm, shape, rank):
    x = random_sparse(shape, 900).coalesce()
    start = [torch.rand(length, rank, dtype=torch.float64) for length in shape]
    expected, _, report = pyttb.cp_als(
        pyttb.sptensor(x.indices().T.numpy(), x.values()[:, None].numpy(), shape),
        rank,
        init=pyttb.ktensor([factor.numpy() for factor in start]),
        maxiters=8,
        stoptol=0,
        printitn=0,
    )
    prepared = genten.prepare(x, algorithm=algorithm)
    model = genten.cp_als(prepared, rank, init=start, max_iter=8, tol=0)
    assert model.fit == pytest.approx(report["fit"], abs=1e-10)
    np.testing.assert_allclose(full(*model), expected.full().data, atol=1e-8)
    assert_well_formed(model)


@pytest.mark.parametrize("rank", [1, 2, 3, 5, 8, 9, 17, 33, 50])
def test_one_iteration_is_least_squares(capability, dtype, rank):
    shape = (150, 70, 131)
    x, factors = random_sparse(shape, 5_000, dtype), random_factors(shape, rank, dtype)
    model = genten.cp_als(x, rank, init=factors, max_iter=1)
    factors = [factor.double() for factor in factors]
    for mode in range(3):
        gram = math.prod(f.T @ f for m, f in enumerate(factors) if m != mode)
        product = reference.mttkrp(x._indices(), x._values(), factors, mode)
        factors[mode] = torch.linalg.solve(gram, product, left=False)
    assert model.weights.dtype == dtype
    assert_close(full(*model), full(torch.ones(rank), factors), dtype)
    assert model.fit == pytest.approx(true_fit(x, model), rel=1e-4)


@pytest.mark.parametrize("init", ["random", "svd"])
def test_recovers_planted_factors(init, dtype):
    shape = (60, 50, 40)
    planted = [f * (torch.rand(f.shape) < 0.3) for f in random_factors(shape, 4)]
    x = full(torch.tensor([4.0, 3, 2, 1.5]), planted).to(dtype).to_sparse()
    # A single start may end in a local minimum.
    models = [genten.cp_als(x, 4, init=init, seed=seed, tol=1e-9) for seed in range(4)]
    model = max(models, key=lambda model: model.fit)
    assert model.fit > 0.998
    for found, factor in zip(model.factors, planted, strict=True):
        cosines = (factor / factor.norm(dim=0)).T @ found.double()
        assert cosines.abs().amax(1).min() > 0.9999


@pytest.mark.parametrize("init", ["random", "svd"])
@pytest.mark.parametrize(("shape", "rank"), [((2, 3, 4), 30), ((3, 40, 2), 9), ((1, 1, 5), 4)])
@pytest.mark.also_on("torch")
def test_rank_above_the_lengths(init, dtype, shape, rank):
    x = torch.randn(shape, dtype=dtype).to_sparse()
    model = genten.cp_als(x, rank, init=init, max_iter=60, tol=0)
    assert_well_formed(model)
    assert true_fit(x, model) > 0.999
    assert model.fit > 0.99


@pytest.mark.parametrize("fault", ["equal columns", "zero column", "all zero", "huge", "tiny"])
@pytest.mark.also_on("torch")
def test_degenerate_starts(dtype, fault):
    x, start = random_sparse((9, 8, 7), 200, dtype), random_factors((9, 8, 7), 4, dtype)
    extreme = torch.finfo(dtype).max ** 0.8
    for factor in start:
        if fault == "equal columns":
            factor[:, 1] = factor[:, 0]
        elif fault == "zero column":
            factor[:, 1] = 0
        else:
            factor *= {"all zero": 0, "huge": extreme, "tiny": 1 / extreme}[fault]
    model = genten.cp_als(x, 4, init=start)
    assert_well_formed(model)
    assert model.fit == pytest.approx(true_fit(x, model), abs=1e-5)
    assert fault == "all zero" or model.fit > 0.05


@pytest.mark.parametrize("options", [{}, {"init": "svd"}, {"l2": 1.0}])
@pytest.mark.parametrize("nnz", [0, 5])
@pytest.mark.also_on("torch", "triton")
def test_all_zero_tensor(dtype, nnz, options):
    x = random_sparse((4, 500, 6), nnz, dtype) * 0
    model = genten.cp_als(x, 3, **options)
    assert_well_formed(model)
    assert (model.weights.tolist(), model.fit, model.converged) == ([0, 0, 0], 1, True)


@pytest.mark.parametrize("init", ["random", "svd"])
@pytest.mark.parametrize(
    ("kind", "scale"),
    [
        *itertools.product([torch.float32], [1e-30, 1e-4, 1e4, 1e30]),
        *itertools.product([torch.float64], [1e-300, 1e-30, 1e30, 1e300]),
    ],
)
@pytest.mark.also_on("torch")
def test_the_scale_of_the_values_changes_only_the_weights(kind, scale, init):
    x = random_sparse((9, 8, 7, 6), 400, kind)
    plain, scaled = (
        genten.cp_als(t, 3, init=init, seed=0, max_iter=10, tol=0) for t in (x, x * scale)
    )
    assert_well_formed(scaled)
    assert scaled.fit == pytest.approx(plain.fit, rel=1e-4)
    torch.testing.assert_close(scaled.weights / scale, plain.weights, rtol=1e-3, atol=0)


@pytest.mark.parametrize("init", ["random", "svd"])
@pytest.mark.also_on("torch")
def test_very_sparse_tensor_leaves_the_plateau(dtype, init):
    shape = (5_000,) * 7
    indices, values = reference.random_coo(shape, 300, dtype)
    model = genten.cp_als((indices, values, shape), 3, init=init, seed=0)
    assert_well_formed(model)
    assert model.fit > 1e-3
    # No two nonzeros share a fiber, so each component ends up as one of them.
    assert model.predict(indices).abs().max() > 1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.also_on("torch", "triton")
def test_values_that_are_not_finite_are_refused(algorithm, value):
    indices, values = reference.random_coo((3, 4, 9000), 500)
    indices[:, 77], values[77] = torch.tensor([2, 1, 8123]), value
    x = genten.prepare((indices, values, (3, 4, 9000)), algorithm=algorithm)
    with pytest.raises(ValueError, match=rf"x holds {value} at coordinate \(2, 1, 8123\)"):
        genten.cp_als(x, 2)


@pytest.mark.parametrize("threads", [1, 2, 7, 64])
def test_same_seed_and_threads_give_the_same_bits(threads):
    x = random_sparse((3000, 20, 9000), 150_000)
    torch.set_num_threads(threads)
    first, second, other = (genten.cp_als(x, 16, seed=s, max_iter=2) for s in (5, 5, 6))
    assert all(map(torch.equal, (first.weights, *first.factors), (second.weights, *second.factors)))
    assert first.fit == second.fit != other.fit


def test_without_a_seed_the_start_comes_from_torchs_generator():
    x, fits = random_sparse((9, 8, 7), 200), []
    for seed in (3, 3, 4):
        torch.manual_seed(seed)
        fits.append(genten.cp_als(x, 2, max_iter=1).fit)
    assert fits[0] == fits[1] != fits[2]


@pytest.mark.parametrize("fixed", [(), (1,), (0, -1)])
@pytest.mark.parametrize("scale", [1, 1e8])
def test_l2_ends_at_a_stationary_point_of_the_stated_loss(fixed, scale):
    shape, l2 = (7, 6, 5), 0.3 * scale ** (2 - 2 / (3 - len(fixed)))
    x, start = random_sparse(shape, 150) * scale, random_factors(shape, 3)
    weights = torch.full((3,), float(scale))
    model = genten.cp_als(
        x, 3, init=(weights, start), l2=l2, fixed_modes=fixed, max_iter=600, tol=1e-14
    )
    free = [m for m in range(3) if m not in fixed and m - 3 not in fixed]
    factors = list(model.factors)
    for mode in free:
        factors[mode] = (factors[mode] * model.weights ** (1 / len(free))).requires_grad_()
    loss = (x.to_dense() - full(torch.ones(3), factors)).square().sum()
    loss = loss + l2 * sum(factor.square().sum() for factor in factors)
    assert model.history[-1].loss == pytest.approx(loss.item(), rel=1e-10)
    assert model.fit == pytest.approx(true_fit(x, model), abs=1e-10)
    assert model.fit > 0.005
    for mode, gradient in zip(
        free, torch.autograd.grad(loss, [factors[m] for m in free]), strict=True
    ):
        assert gradient.norm() < 1e-3 * l2 * factors[mode].norm()
    losses = [record.loss for record in model.history]
    assert all(b <= a * (1 + 1e-12) for a, b in itertools.pairwise(losses))


@pytest.mark.also_on("torch")
def test_a_heavy_l2_shrinks_the_model_to_nothing(dtype):
    model = genten.cp_als(random_sparse((7, 6, 5), 150, dtype), 3, l2=1e4, tol=0, max_iter=30)
    assert_well_formed(model)
    assert model.weights.max() < 1e-20


@pytest.mark.also_on("torch", "triton")
def test_fixed_modes_come_back_as_given_and_in_order():
    shape = (8, 70, 6)
    planted = random_factors(shape, 3)
    planted[1][20:] = 0
    x = full(torch.tensor([1.0, 50, 7]), planted).to_sparse()
    start = [torch.rand(8, 3), planted[1], planted[2]]
    model = genten.cp_als(x, 3, init=start, fixed_modes=[1, -1])
    assert torch.equal(model.factors[1], planted[1])
    assert torch.equal(model.factors[2], planted[2])
    assert_close(model.factors[0] * model.weights, planted[0] * torch.tensor([1.0, 50, 7]))


@pytest.mark.also_on("torch")
def test_inputs_are_left_alone():
    x, start = random_sparse((9, 8, 7), 200), random_factors((9, 8, 7), 8)
    inputs = [x._indices(), x._values(), *start]
    copies = [tensor.clone() for tensor in inputs]
    model = genten.cp_als(x.requires_grad_(), 8, init=[f.requires_grad_() for f in start])
    assert all(map(torch.equal, inputs, copies))
    assert not any(tensor.requires_grad for tensor in (model.weights, *model.factors))


def test_a_run_continues_from_its_model():
    x = random_sparse((9, 8, 7), 200)
    whole = genten.cp_als(x, 3, seed=0, max_iter=6, tol=0, accelerate=False)
    half = genten.cp_als(x, 3, seed=0, max_iter=3, tol=0)
    for init in (half, tuple(half), half.factors):
        assert genten.cp_als(x, 3, init=init, max_iter=3).fit == pytest.approx(whole.fit, abs=1e-12)


def test_stopping_history_and_callback():
    x, seen = random_sparse((9, 8, 7), 200), []
    model = genten.cp_als(
        x, 3, seed=0, tol=1e-3, accelerate=False, callback=lambda *pair: seen.append(pair)
    )
    changes = [abs(b.fit - a.fit) / b.fit for a, b in itertools.pairwise(model.history)]
    assert model.converged
    assert changes[-1] < 1e-3 < min(changes[:-1])
    assert [record for record, _ in seen] == model.history
    for number, (record, snapshot) in enumerate(seen, 1):
        assert (record.iteration, len(snapshot.history)) == (number, number)
        assert record.fit == pytest.approx(true_fit(x, snapshot), abs=1e-12)
        assert record.loss == pytest.approx(float((x.to_dense() - full(*snapshot)).square().sum()))

    stopped = genten.cp_als(x, 3, callback=lambda record, _: record.iteration == 2)
    assert (len(stopped.history), stopped.converged) == (2, False)
    exact = genten.cp_als(torch.ones(2, 2).to_sparse(), 1, tol=0, max_iter=9)
    assert (len(exact.history), exact.converged) == (9, False)


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_bar(capsys, progress):
    genten.cp_als(random_sparse((9, 8, 7), 200), 2, max_iter=3, tol=0, progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("3/3" in err and "fit" in err) if progress else err == ""


def test_model_predicts_and_pickles():
    indices, _ = reference.random_coo((9, 8, 7), 200)
    model = genten.cp_als(sparse(indices, torch.ones(200, dtype=torch.int32), (9, 8, 7)), 3)
    assert model.weights.dtype == torch.float64
    assert_close(model.predict(indices), full(*model)[tuple(indices)])
    assert_close(model.predict([[1], [2], [3]]), full(*model)[1, 2, 3:4])
    restored = pickle.loads(pickle.dumps(model))
    assert (restored.history, restored.converged) == (model.history, model.converged)
    assert torch.equal(full(*restored), full(*model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank is 0"),
        ({"rank": 2.0}, "rank must be an integer"),
        ({"max_iter": 0}, "max_iter is 0"),
        ({"tol": math.nan}, "tol is nan"),
        ({"l2": -1}, "l2 is -1"),
        ({"seed": -1}, "seed is -1"),
        ({"callback": 3}, "callback must be a function"),
        ({"accelerate": "yes"}, "accelerate must be True or False"),
        ({"refine": -1}, "refine is -1"),
        ({"refine": True}, "refine must be an integer"),
        ({"refine": 1, "fixed_modes": [0]}, "which fixed_modes forbids"),
        ({"init": "nvecs"}, "init is 'nvecs'"),
        ({"init": [torch.ones(3, 2)]}, "init has 1 factors, but x has 2 modes"),
        ({"init": [torch.ones(3, 2), torch.ones(4, 3)]}, "init factor 1 has shape (4, 3)"),
        ({"init": [torch.ones(3, 2), torch.ones(4, 2) / 0]}, "init factor 1 holds inf at (0, 0)"),
        ({"fixed_modes": [2]}, "an entry of fixed_modes is 2"),
        ({"fixed_modes": [0]}, "fixed_modes needs the factors to keep in init"),
        ({"fixed_modes": [0, 1]}, "leaves nothing to fit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=re.escape(message)):
        genten.cp_als(random_sparse((3, 4), 5), **{"rank": 2, **options})


@pytest.mark.also_on("torch", "triton")
def test_the_equations_that_python_forms_are_those_that_the_kernels_solve(monkeypatch):
    x, factors = torch.randn(7, 30).double(), random_factors((7, 30), 1)
    monkeypatch.setattr(CppKernels, "sweeps_natively", False)
    monkeypatch.setattr(ScaledModel, "system", lambda *_: torch.tensor([[4.0]]).double())
    model = genten.cp_als(x, 1, init=factors, fixed_modes=[1], max_iter=1)
    unit = factors[1] / factors[1].norm()
    assert_close(full(*model), x @ unit @ unit.T / 4)


@pytest.mark.also_on("torch", "triton")
def test_overshooting_is_successive_over_relaxation():
    x, factors = torch.randn(7, 30, 5).double(), random_factors((7, 30, 5), 4)
    start = Start(torch.ones(4).double(), list(factors))
    als = Als(take_data(DenseTensor.of(x), 4), start, Objective.of(3))
    for iteration, overshoot in enumerate([0, 0.8, 0.8], 1):
        als.overshoot = overshoot
        fit = als.step(iteration).fit
        for mode in range(3):
            first, second = factors[:mode] + factors[mode + 1 :]
            design = (first[:, None] * second).flatten(0, 1)
            best = torch.linalg.lstsq(design, x.movedim(mode, 0).flatten(1).T).solution.T
            factors[mode] = best + overshoot * (best - factors[mode])
    expected = full(torch.ones(4), factors)
    torch.testing.assert_close(full(*als.snapshot()), expected)
    assert fit == pytest.approx(1 - (x - expected).norm().item() / x.norm().item())
