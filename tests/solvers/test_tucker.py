import math
import pickle
import signal

import numpy as np
import pytest
import tensorly as tl
import torch
from reference import random_sparse, sparse
from tensorly.decomposition import tucker as dense_tucker

import torch_genten as genten
from torch_genten.solvers.starts import eigen
from torch_genten.solvers.tucker import hooi, projections


def rebuilt(core, factors):
    out = core.double()
    for factor in factors:
        out = torch.tensordot(out, factor.double(), ([0], [1]))
    return out


def assert_orthonormal(factors):
    for factor in factors:
        identity = torch.eye(factor.shape[1], dtype=factor.dtype)
        torch.testing.assert_close(factor.T @ factor, identity, atol=1e-5, rtol=0)


def by_tensorly(x, ranks, iterations):
    with tl.backend_context("numpy"):
        core, factors = dense_tucker(
            x.to_dense().double().numpy(), ranks, n_iter_max=iterations, tol=0
        )
    return torch.tensor(core), [torch.tensor(factor.copy()) for factor in factors]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((9, 7), (3, 3)),
        ((12, 5, 60), (4, 2, 5)),
        ((20, 9, 8), (7, 6, 6)),
        ((5, 6, 4, 7), (2, 3, 4, 2)),
    ],
)
@pytest.mark.also_on("torch")
def test_it_equals_tensorlys_dense_result(shape, ranks, dense, dtype):
    x = random_sparse(shape, math.prod(shape) // 3, dtype)
    model = genten.tucker(x.to_dense() if dense else x, ranks, max_iter=4, tol=0)
    assert model.core.dtype == dtype
    tolerance = 1e-8 if dtype == torch.float64 else 2e-3
    expected = by_tensorly(x, list(ranks), 4)
    torch.testing.assert_close(tuple(model), expected, atol=tolerance, rtol=0, check_dtype=False)
    error = (x.to_dense() - rebuilt(*model)).norm() / x.to_dense().norm()
    assert model.fit == pytest.approx(1 - float(error), abs=1e-5)


@pytest.mark.parametrize("shape", [(30, 9, 8), (5, 40, 30)])
def test_a_gram_matrix_gives_what_an_svd_does(shape, monkeypatch):
    x = random_sparse(shape, 900)
    monkeypatch.setattr(hooi, "_SVD_ENTRIES", 0)
    monkeypatch.setattr(hooi, "_WIDENED_ENTRIES", 40)
    found = genten.tucker(x, (3, 4, 4), max_iter=3, tol=0)
    torch.testing.assert_close(tuple(found), by_tensorly(x, [3, 4, 4], 3))


@pytest.mark.parametrize("held", [False, True])
def test_the_ways_of_a_large_tensor_recover_a_planted_model(held, monkeypatch, dtype):
    factors = [torch.randn(n, 6).mul(torch.rand(n, 6) < 0.3).double() for n in (70, 60, 50)]
    x = rebuilt(torch.randn(6, 6, 6), factors).to(dtype)
    monkeypatch.setattr(eigen, "_SMALL_CELLS", 0)
    monkeypatch.setattr(eigen, "_SMALL_NONZEROS", 0)
    monkeypatch.setattr(hooi, "_GRAM_SIDE", 0)
    if not held:
        monkeypatch.setattr(projections, "_MOST_ENTRIES", 0)
        monkeypatch.setattr(projections, "_MOST_PER_FACTOR_ENTRY", 0)
    model = genten.tucker(x.to_sparse(), 6, init="random", max_iter=5)
    assert_orthonormal(model.factors)
    assert (rebuilt(*model) - x).norm() < 1e-4 * x.norm()


def test_a_huge_shape_costs_only_its_factors():
    indices = torch.tensor([[0, 5, 999_999]] * 4)
    model = genten.tucker((indices, torch.tensor([3.0, -4, 1]), (10**6,) * 4), 2)
    assert model.core.flatten()[[0, -1]].tolist() == pytest.approx([-4, 3])
    assert model.fit == pytest.approx(1 - 26**-0.5)
    assert model.converged


@pytest.mark.parametrize("nnz", [0, 1, 40])
@pytest.mark.parametrize("ranks", [(4, 1, 2), (5, 4, 3), (1, 1, 1)])
def test_factors_are_orthonormal_also_past_the_tensors_rank(nnz, ranks):
    x = random_sparse((5, 4, 3), nnz)
    model = genten.tucker(x, ranks)
    assert model.core.shape == ranks
    assert_orthonormal(model.factors)
    error = float((x.to_dense() - rebuilt(*model)).norm())
    assert model.history[-1].loss == pytest.approx(error**2, abs=1e-10)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_values(scale):
    x = random_sparse((8, 7, 6), 90, torch.float32)
    plain, scaled = (genten.tucker(x * s, 3, max_iter=3) for s in (1, scale))
    torch.testing.assert_close(scaled.core / scale, plain.core, atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_meets_no_nonzero_is_replaced(seed):
    torch.manual_seed(seed)
    x = torch.randint(40, (4, 100)), torch.ones(100), (40,) * 4
    assert genten.tucker(x, 1).core.norm() > 0.99


def test_other_arrays_and_starts():
    x = random_sparse((8, 7, 6), 90).coalesce()
    whole = genten.tucker(x, 3, max_iter=4, tol=0)
    half = genten.tucker(genten.prepare(x), np.int64(3), max_iter=2, tol=0)
    for init in (
        half,
        half.factors,
        tl.tucker_tensor.TuckerTensor((half.core.numpy(), [f.numpy() for f in half.factors])),
    ):
        found = genten.tucker(
            x.to_dense().numpy(), torch.tensor([3, 3, 3]), init=init, max_iter=2, tol=0
        )
        torch.testing.assert_close(tuple(found), tuple(whole))
    assert genten.tucker(torch.ones(2, 3, dtype=torch.int64), 1).core.item() == pytest.approx(
        6**0.5
    )


@pytest.mark.parametrize("calls", [2, 3, 5])
@pytest.mark.parametrize("form", ["sparse", "dense", "lanczos"])
def test_resume_gives_the_same_bits(form, calls, dtype, tmp_path, monkeypatch):
    x = random_sparse((9, 90, 7), 300, dtype)
    x = x.to_dense() if form == "dense" else x
    if form == "lanczos":  # it draws random numbers in every step
        monkeypatch.setattr(projections, "_MOST_ENTRIES", 0)
        monkeypatch.setattr(projections, "_MOST_PER_FACTOR_ENTRY", 0)
    options, path, seen = {"max_iter": 3, "tol": 0, "restarts": 2}, tmp_path / "c", []
    expected = genten.tucker(x, 3, seed=5, **options)

    def stop(record, model):
        seen.append(record)
        model.factors[0].zero_()  # it is a copy
        return len(seen) == calls

    genten.tucker(x, 3, seed=5, checkpoint=path, callback=stop, **options)
    model = genten.tucker(x, 3, seed=None, checkpoint=path, resume=True, callback=stop, **options)
    assert len(seen) == 6
    for found in (model, genten.load(path)):
        torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)
        assert [r[:3] for r in found.history] == [r[:3] for r in expected.history]


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    indices, options = torch.tensor([[0, 1, 3], [0, 1, 2]]), {"checkpoint": tmp_path / "c"}
    x = indices, torch.tensor([1.0, 2, 3]), (9, 9)
    genten.tucker(x, 2, **options)
    for solve, other, rank, message in [
        (genten.tucker, x, 1, r"its ranks is \[2, 2\]"),
        (genten.tucker, (indices + 1, *x[1:]), 2, "its hash of the slices"),
        (genten.tucker, (indices, x[1].double(), x[2]), 2, "its dtype"),
        (genten.cp_als, x, 2, "its solver is tucker"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(other, rank, resume=True, **options)


def test_restarts_keep_the_best_and_no_seed_draws_one():
    x, ends = random_sparse((12, 11, 10), 300), []
    model = genten.tucker(x, 2, restarts=4, max_iter=1, callback=lambda r, _: ends.append(r.fit))
    assert len(set(ends)) == 4
    assert (model.fit, ends[0]) == (max(ends), genten.tucker(x, 2, max_iter=1).fit)
    first, second = (genten.tucker(x, 2, init="random", seed=None, max_iter=1) for _ in range(2))
    assert first.fit != second.fit


def test_ctrl_c_keeps_the_model():
    x = random_sparse((8, 7, 6), 90)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(genten.Interrupted) as caught:
        genten.tucker(x, 2, callback=lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, previous)
    torch.testing.assert_close(tuple(caught.value.model), tuple(genten.tucker(x, 2, max_iter=1)))


def test_tensorly_takes_the_result():
    model = genten.tucker(random_sparse((8, 7, 6), 90), 3, max_iter=2)
    with tl.backend_context("pytorch"):
        torch.testing.assert_close(tl.tucker_to_tensor(model), rebuilt(*model))


def test_it_saves_and_loads(tmp_path):
    path, labels = tmp_path / "t.safetensors", {"a": ["x", "y", "z"], "b": ["1", "2"]}
    model = genten.tucker(torch.randn(3, 2), (2, 1), labels=labels)
    genten.save(model, path)
    torch.save(model, tmp_path / "t.pt")
    for twin in (
        genten.load(path),
        pickle.loads(pickle.dumps(model)),
        torch.load(tmp_path / "t.pt"),
    ):
        torch.testing.assert_close(tuple(twin), tuple(model), rtol=0, atol=0)
        assert (twin.history, twin.converged, twin.labels) == (model.history, True, labels)
    genten.save((model.core.numpy(), model.factors), path)
    assert genten.load(path, dtype=torch.float64).core.tolist() == model.core.tolist()
    with pytest.raises(ValueError, match=r"must end in \.safetensors$"):
        genten.save(model, tmp_path / "t.ktensor")
    with pytest.raises(ValueError, match="but the core has shape"):
        genten.save((model.core.T, model.factors), path)
    with pytest.raises(TypeError, match="a Tucker model"):
        genten.fold_in(model, torch.ones(3, 2), 0)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        ((2, 2), {}, "ranks has 2 entries"),
        ((2, 5, 2), {}, "none may exceed"),
        (0, {}, "ranks is 0"),
        (0.5, {}, "ranks must be an integer"),
        (2, {"init": "nvecs"}, "init is 'nvecs'"),
        (2, {"init": [torch.ones(5, 2)] * 3}, r"need \[\(5, 2\), \(4, 2\), \(3, 2\)\]"),
        (2, {"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_options(ranks, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        genten.tucker(random_sparse((5, 4, 3), 9), ranks, **options)


def test_bad_tensors():
    with pytest.raises(ValueError, match=r"nan at coordinate \(7, 8\)"):
        genten.tucker(sparse(torch.tensor([[7], [8]]), torch.tensor([math.nan]), (9, 9)), 1)
    with pytest.raises(ValueError, match="unknown cells"):
        genten.tucker(np.ma.masked_equal(np.eye(3), 1), 1)
    with pytest.raises(MemoryError, match="a core of shape"):
        genten.tucker(random_sparse((10**5,) * 3, 9), 10**5)
