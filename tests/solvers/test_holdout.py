"""`holdout` and `held_out`, in all three solvers."""

import functools
import pickle

import pytest
import torch
from reference import full, hubs, random_coo, random_factors

import torch_genten as genten
from torch_genten.solvers.als import focused
from torch_genten.solvers.cp.problem import CpProblem
from torch_genten.tensors.masked import MaskedTensor

SOLVERS = {
    "als": genten.cp_als,
    "dense": lambda x, *arguments, **options: genten.cp_als(x.to_dense(), *arguments, **options),
    "missing": functools.partial(genten.cp_als, missing=[[0, 1], [0, 1], [0, 1]]),
    "learned": genten.cp_complete,
    "penalised": functools.partial(genten.cp_complete, l2=0.1),
    "poisson": genten.gcp,
    "logit": functools.partial(genten.gcp, loss="bernoulli-logit"),
}
MEAN_LOSSES = {
    "poisson": lambda x, m: (m - x * (m + 1e-10).log()).mean(),
    "logit": lambda x, m: (m.exp().log1p() - x * m).mean(),
}


@pytest.fixture
def kept_out(monkeypatch):
    """Gathers each run's held-out cells, which no public name gives."""
    cells, hold_out = [], CpProblem.hold_out

    def record(problem, held, *rest):
        cells.append(tuple(held.indices.long()))
        hold_out(problem, held, *rest)

    monkeypatch.setattr(CpProblem, "hold_out", record)
    return cells


def counts(name=""):
    x = torch.poisson(full(torch.ones(2), [f.abs() for f in random_factors((14, 12, 10), 2)]))
    return x.clamp(max=1) if name == "logit" else x


@pytest.mark.parametrize("name", SOLVERS)
def test_held_out_is_the_returned_model_s_error_on_those_cells(name, kept_out, dtype):
    x = counts(name)
    model = SOLVERS[name](x.to(dtype).to_sparse(), 2, holdout=0.2, seed=0, max_iter=15)
    data, values = x[kept_out[0]], full(*model)[kept_out[0]]
    error = MEAN_LOSSES.get(name, lambda x, m: (x - m).square().mean().sqrt())(data, values)
    assert model.held_out == pytest.approx(error.item(), rel=1e-4)
    assert data.count_nonzero() / x.count_nonzero() == pytest.approx(0.2, abs=0.03)
    zeros = 0 if name in ("learned", "penalised") else 0.2
    assert (data == 0).sum() / (x == 0).sum() == pytest.approx(zeros, abs=0.04)


@pytest.mark.parametrize("name", ["als", "dense", "learned", "penalised", "poisson"])
def test_the_fitting_never_sees_the_values_that_are_kept_out(name, kept_out):
    x, options = counts(), {"holdout": 0.2, "seed": 0, "max_iter": 1}
    model = SOLVERS[name](x.to_sparse(), 2, **options)
    x[kept_out[0]] *= 1.5
    other = SOLVERS[name](x.to_sparse(), 2, **options)
    torch.testing.assert_close(full(*other), full(*model))
    assert other.held_out != model.held_out


@pytest.mark.parametrize("name", ["als", "poisson"])
def test_cells_that_are_kept_out_do_not_count_as_zeros(name):
    x = full(torch.ones(1), [f.relu() for f in random_factors((14, 12, 10), 1)])
    model = SOLVERS[name](x.to_sparse(), 1, holdout=0.3, seed=0, tol=1e-9)
    assert (full(*model) - x).norm() < 1e-3 * x.norm()


@pytest.mark.parametrize("name", ["als", "poisson"])
def test_it_gains_nothing_beyond_the_true_rank(name):
    planted = [2 * f.relu() for f in random_factors((25, 20, 15), 3)]
    x = torch.poisson(full(torch.ones(3), planted)).to_sparse()
    low, true, high = (SOLVERS[name](x, r, holdout=0.2, seed=0).held_out for r in (1, 3, 30))
    assert true - high < 0.01 * (low - true)
    assert true < low


def test_a_vast_tensor_keeps_out_a_bounded_number_of_zeros(kept_out):
    x = torch.randint(3, (5, 50)), torch.ones(50), (10_000,) * 5
    assert genten.cp_als(x, 1, holdout=0.1, max_iter=2).held_out > 0
    assert 60_000 < len(kept_out[0][0]) < 70_000


@pytest.fixture(params=["sweeps", "rounds"])
def large(request, monkeypatch):
    """Enough entries, among few enough cells, to be split by a hash and begun in float32."""
    if request.param == "rounds":
        monkeypatch.setattr(focused, "_MIN_WORK", 0)
    return hubs(length=3000, noise=70_000, height=100)


def held_among(x, cells):
    """Flags the stored entries that are in these cells."""
    keys = [(i * 10_000 + j) * 10_000 + k for i, j, k in (x.indices(), cells)]
    return torch.isin(*keys)


@pytest.mark.parametrize("l2", [0, 0.5])
def test_a_large_tensor_s_figures_are_those_of_the_returned_model(large, kept_out, l2):
    model = genten.cp_als(large, 4, holdout=0.1, seed=0, l2=l2)
    held = held_among(large, kept_out[0])
    assert held.double().mean() == pytest.approx(0.1, abs=0.01)
    zeros = torch.stack(kept_out[0])[:, held.sum() :]
    assert zeros.shape[1] == pytest.approx(2**16, rel=0.02)
    assert not held_among(large, zeros).any()

    x, m = large.values(), model.predict(large.indices())
    errors = torch.cat([(x - m)[held], model.predict(zeros)])
    assert model.held_out == pytest.approx(errors.square().mean().sqrt().item(), rel=1e-10)
    gram = torch.stack([factor.T @ factor for factor in model.factors]).prod(0)
    assert gram.diagonal().tolist() == pytest.approx([1] * 4, rel=1e-12)
    squares = x @ x - 2 * x @ m + model.weights @ gram @ model.weights
    assert model.fit == pytest.approx(1 - (squares / (x @ x)).sqrt().item(), rel=1e-10)
    loss = squares - (x - m)[held].square().sum() + 3 * l2 * (model.weights ** (2 / 3)).sum()
    assert model.history[-1].loss == pytest.approx(loss.item(), rel=1e-5 if l2 else 1e-10)
    # The hubs' entries that were kept out are predicted far better than by zeros.
    assert (x - m)[held & (x > 1)].norm() < 0.3 * x[held & (x > 1)].norm()


def test_a_large_tensor_s_hidden_values_are_never_seen(large, kept_out):
    options = {"holdout": 0.1, "seed": 0, "max_iter": 1}
    model = genten.cp_als(large, 4, **options)
    large.values()[held_among(large, kept_out[0])] *= 1.5
    other = genten.cp_als(large, 4, **options)
    torch.testing.assert_close(tuple(other), tuple(model), rtol=0, atol=0)


def test_a_large_tensor_s_split_does_not_depend_on_its_layout(large, kept_out):
    for algorithm in ("packed", "blocked"):
        x = genten.prepare(large, algorithm=algorithm)
        genten.cp_als(x, 2, holdout=0.1, seed=3, max_iter=1, init="random")
    assert torch.equal(*(torch.stack(cells).unique(dim=1) for cells in kept_out))


@pytest.mark.parametrize("stop", [1, 2, 3])
def test_a_large_tensor_s_run_resumes_to_the_same_bits(large, tmp_path, stop):
    options = {"holdout": 0.1, "seed": 0, "checkpoint": tmp_path / "a.safetensors"}
    whole = genten.cp_als(large, 4, **options)
    genten.cp_als(large, 4, max_iter=stop, **options)
    resumed = genten.cp_als(large, 4, resume=True, **options)
    torch.testing.assert_close(tuple(resumed), tuple(whole), rtol=0, atol=0)
    assert (resumed.held_out, resumed.fit) == (whole.held_out, whole.fit)


def test_masked_entries_are_filled_in_as_unknown_cells_are():
    shape = (4, 300, 200, 3)
    x = genten.prepare((*random_coo(shape, 3000), shape))._tensor
    assert x.layout.group == (0, 3)  # the folded product is carried from one sweep to the next
    positions = torch.arange(0, x.nnz, 7)
    cells = x.coordinates(positions)
    options = {"init": random_factors(shape, 3), "max_iter": 4, "tol": 0}
    masked = MaskedTensor(shape, x, cells, positions)
    found = genten.cp_als(masked, 3, **options)
    expected = genten.cp_als(x.coo(), 3, missing=cells, **options)
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=1e-3)


def test_restarts_keep_the_least_held_out_error():
    errors = []
    model = genten.cp_als(
        counts(), 5, holdout=0.2, seed=0, restarts=4, max_iter=3,
        callback=lambda _, model: errors.append(model.held_out),
    )  # fmt: skip
    assert model.held_out == min(errors)


def test_it_travels_with_the_model(tmp_path):
    model = genten.cp_als(counts(), 2, holdout=0.2, max_iter=2)
    genten.save(model, tmp_path / "m.safetensors")
    assert genten.load(tmp_path / "m.safetensors").held_out == model.held_out > 0
    assert pickle.loads(pickle.dumps(model)).held_out == model.held_out
    assert f"held_out={model.held_out:.6g}" in repr(model)
    assert genten.cp_als(counts(), 2, max_iter=2).held_out is None


@pytest.mark.parametrize("name", ["als", "learned", "poisson"])
def test_a_share_that_leaves_nothing_is_refused(name):
    with pytest.raises(ValueError, match="leaves none of the 3 entries to fit"):
        SOLVERS[name](torch.eye(3).to_sparse(), 1, holdout=0.9)
    with pytest.raises(ValueError, match="holdout"):
        SOLVERS[name](counts(), 1, holdout=1)
