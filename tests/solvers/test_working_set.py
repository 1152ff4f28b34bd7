"""The rounds in which ALS converges on the nonzeros that matter."""

import itertools
import statistics

import pytest
import torch
from reference import full, hubs, random_coo, sparse

import torch_genten as genten
from torch_genten.solvers.als import accelerated, focused
from torch_genten.solvers.als.search import Search
from torch_genten.solvers.starts.initial import Start
from torch_genten.tensors.layouts.folded import Folded

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")


@pytest.fixture(autouse=True)
def working_sets(monkeypatch):
    """Lets small tensors have rounds and begin in float32, and lists the working sets."""
    monkeypatch.setattr(focused, "_MIN_WORK", 0)
    monkeypatch.setattr(accelerated, "_MIN_FLOAT32_WORK", 0)
    found, working_set = [], focused.working_set

    def spy(*arguments):
        found.append(working_set(*arguments))
        return found[-1]

    monkeypatch.setattr(focused, "working_set", spy)
    return found


def fit_by_hand(x, model):
    weights, factors = model.to(torch.float64)
    values = x.values().double()
    rows = torch.stack([factor[i] for factor, i in zip(factors, x.indices(), strict=True)])
    gram = torch.stack([factor.T @ factor for factor in factors]).prod(0)
    explained = 2 * values @ rows.prod(0) @ weights - weights @ gram @ weights
    return 1 - (1 - explained / values.square().sum()).sqrt().item()


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"l2": 0.01}], ids=str)
@pytest.mark.also_on("torch")
def test_rounds_reach_the_fit_of_whole_sweeps(monkeypatch, working_sets, dtype, options):
    x = hubs(dtype)
    model = genten.cp_als(x, 4, seed=0, **options)
    assert model.converged
    assert len(working_sets) == 2
    assert working_sets[0].nnz < working_sets[1].nnz < x._nnz() / 2
    assert sum(map(len, working_sets[0].rows)) < sum(x.shape) / 4
    one_more = genten.cp_als(x, 4, init=model, max_iter=1, **options)
    assert one_more.fit == pytest.approx(model.fit, rel=5e-5)

    def median_fit():
        return statistics.median(genten.cp_als(x, 4, seed=s, **options).fit for s in range(3))

    # From one start, the two methods may reach different minima.
    with_rounds = median_fit()
    monkeypatch.setattr(focused, "_MIN_WORK", 1 << 62)
    assert with_rounds > 0.999 * median_fit()


@pytest.mark.parametrize("max_iter", [2, 3, 100])
def test_every_record_is_that_of_the_whole_tensor(working_sets, max_iter):
    x, seen = hubs(), []

    def check(record, model):
        seen.append(record.fit)
        assert record.fit == pytest.approx(fit_by_hand(x, model), rel=2e-5)

    model = genten.cp_als(x, 4, seed=0, max_iter=max_iter, callback=check)
    assert working_sets
    assert len(seen) == len(model.history)
    assert model.fit == pytest.approx(fit_by_hand(x, model), rel=1e-11)
    assert all(a.loss >= b.loss for a, b in itertools.pairwise(model.history))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("stop", [1, 2, 3, 4])
def test_a_run_resumes_to_the_same_bits(tmp_path, stop, nonnegative):
    options = {"seed": 0, "nonnegative": nonnegative, "checkpoint": tmp_path / "a.safetensors"}
    whole = genten.cp_als(hubs(), 4, **options)
    genten.cp_als(hubs(), 4, max_iter=stop, **options)
    resumed = genten.cp_als(hubs(), 4, resume=True, **options)
    torch.testing.assert_close(tuple(resumed), tuple(whole), rtol=0, atol=0)
    assert len(resumed.history) == len(whole.history)


def test_a_round_that_does_harm_is_undone(monkeypatch):
    """Here each working set keeps only the few largest entries."""
    choose_cut = focused.choose_cut
    monkeypatch.setattr(focused, "choose_cut", lambda *a: choose_cut(*a)._replace(least=20.0))
    harmed = genten.cp_als(hubs(), 4, seed=0)
    monkeypatch.setattr(focused, "_MIN_WORK", 1 << 62)
    torch.testing.assert_close(
        tuple(harmed), tuple(genten.cp_als(hubs(), 4, seed=0)), rtol=0, atol=0
    )


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("side", "height"), [(6, 3.0), (14, 0.8)])
def test_a_weak_component_survives_beside_strong_ones(
    monkeypatch, working_sets, side, height, nonnegative
):
    """The search is replaced by a start that has the weak block, and is rough on the others."""
    strong = hubs(length=2000, noise=20_000, height=1000)
    vectors = [0.5 + torch.rand(side, 1).double() for _ in range(3)]
    block = height * full(torch.ones(1), vectors)
    cells = block.to_sparse().indices() + 1000
    x = (strong + sparse(cells, block.flatten(), strong.shape)).coalesce()
    rough = genten.cp_als(strong, 4, init="random", seed=0, max_iter=1, nonnegative=nonnegative)
    columns = [torch.nn.functional.pad(vector, (0, 0, 1000, 1000 - side)) for vector in vectors]
    factors = [torch.cat(pair, 1) for pair in zip(rough.factors, columns, strict=True)]
    start = Start(torch.cat([rough.weights, torch.tensor([height])]), factors)
    monkeypatch.setattr(Search, "run", lambda *_: start)
    model = genten.cp_als(x, 5, seed=0, nonnegative=nonnegative)
    assert working_sets
    assert (model.predict(cells) - block.flatten()).norm() < 0.01 * block.norm()


def test_a_folded_tensor_with_empty_slices(working_sets):
    x = hubs()
    first, second, third = x.indices()
    indices = torch.stack([first % 2, first // 2 % 3, 3 * second, third])
    x = torch.sparse_coo_tensor(indices, x.values(), (2, 3, 900, 300), check_invariants=True)
    x = x.coalesce()
    prepared = genten.prepare(x)
    assert isinstance(prepared._tensor.layout, Folded)
    model = genten.cp_als(prepared, 4, seed=0)
    assert working_sets
    assert model.fit == pytest.approx(fit_by_hand(x, model), rel=1e-11)


def test_an_even_tensor_gets_no_working_set(working_sets):
    indices, values = random_coo((70, 70, 70), 60_000)
    genten.cp_als((indices, values.abs(), (70, 70, 70)), 3, seed=0, max_iter=5)
    assert not working_sets


@pytest.mark.parametrize(
    "options", [{"init": "random"}, {"accelerate": False}, {"tol": 0, "max_iter": 5}], ids=str
)
def test_only_an_accelerated_run_from_a_searched_start_has_rounds(working_sets, options):
    genten.cp_als(hubs(), 4, seed=0, **options)
    assert not working_sets
