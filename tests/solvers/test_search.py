"""`init="auto"` under least squares, judged against planted models and TensorLy's default."""

import json
import statistics

import numpy as np
import pytest
import tensorly
import tensorly.datasets
import tensorly.decomposition
import torch
from reference import full, icews14, random_factors, random_sparse, real_data, sparse, true_fit

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.results.measures import agreement
from torch_genten.solvers.als import search
from torch_genten.solvers.starts import candidates
from torch_genten.solvers.starts.pruning import select

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")


def blocks(sides, length=300, order=3):
    """Returns disjoint cubes of ones, in rows that are shuffled, as coordinates."""
    ends = np.cumsum([0, *sides])
    cubes = [
        torch.cartesian_prod(*[torch.arange(begin, begin + side)] * order)
        for begin, side in zip(ends, sides, strict=False)
    ]
    indices = torch.stack([torch.randperm(length)[rows] for rows in torch.cat(cubes).T])
    return indices, torch.ones(indices.shape[1]).double(), (length,) * order


def explained(model, x):
    return float(x[1].square().sum()) - model.history[-1].loss


def on_a_level(positive=False):
    factors = [f.abs() if positive else f for f in random_factors((30, 24, 20), 3)]
    patterns = full(torch.ones(3), factors)
    return 300 + patterns / patterns.std() + 0.05 * torch.randn_like(patterns)


@pytest.mark.parametrize("nonnegative", [False, True, [1]])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.also_on("torch")
def test_the_heaviest_blocks_are_kept_though_one_has_all_the_heaviest_fibers(nonnegative, seed):
    sides = [12, 9, 8, 8, 7, 5, 5, 5, 4, 4, 4, 4, 3, 3]
    x = blocks(sides)
    model = genten.cp_als(x, 5, seed=seed, nonnegative=nonnegative)
    assert explained(model, x) == pytest.approx(sum(side**3 for side in sides[:5]), rel=1e-4)


@pytest.mark.parametrize("scale", [1, -1, 1e-200, 1e150])
def test_long_fibers_are_found_among_blocks_that_would_attract_a_random_start(scale):
    """A fiber of 200 ones outweighs a cube of 125, but there are four times as many cubes."""
    indices, _, _ = blocks([5] * 12, 100)
    along = 100 + torch.arange(200)
    fibers = [
        torch.full((3, 200), 400 + mode).index_copy(0, torch.tensor(mode), along[None])
        for mode in range(3)
    ]
    indices = torch.cat([indices, *fibers], 1)
    x = indices, scale * torch.ones(indices.shape[1]).double(), (500,) * 3
    weights = genten.cp_als(x, 3, seed=0).weights / abs(scale)
    assert weights.square().tolist() == pytest.approx([200] * 3)


def test_scattered_entries_yield_their_largest():
    indices = torch.stack([torch.randperm(2000) for _ in range(4)])
    values = torch.rand(2000).double()
    model = genten.cp_als((indices, values, (2000,) * 4), 20, seed=0)
    assert model.weights.sum() > 0.99 * values.topk(20).values.sum()


def test_a_sparse_matrix_gets_its_singular_values():
    x = random_sparse((900, 1, 700), 400)
    expected = torch.linalg.svdvals(x.to_dense()[:, 0])[:4].square().sum()
    model = genten.cp_als(x, 4, seed=0)
    assert float(full(*model).square().sum()) == pytest.approx(float(expected), rel=2e-3)


def test_more_cells_than_a_linear_index_could_count():
    x = blocks([4, 3, 2, 2], 10_000, order=5)
    assert explained(genten.cp_als(x, 2, seed=0), x) == pytest.approx(4**5 + 3**5)


@pytest.mark.also_on("torch", "triton")
def test_the_start_depends_on_neither_the_order_nor_the_layout():
    x = random_sparse((90, 80, 70), 600).coalesce()
    expected = full(*genten.cp_als(x, 3, seed=0, max_iter=1))
    order = torch.randperm(len(x.values()))
    shuffled = x.indices()[:, order], x.values()[order], x.shape
    found = genten.cp_als(genten.prepare(shuffled, algorithm="blocked"), 3, seed=0, max_iter=1)
    torch.testing.assert_close(full(*found), expected)


def test_each_candidate_has_unit_columns_and_its_true_overlap(monkeypatch):
    monkeypatch.setattr(candidates, "_LEAST_TERMS", 300)  # some candidates then stop growing
    x = random_sparse((20, 30, 40), 2000).coalesce()
    model = torch.zeros(2).double(), random_factors(x.shape, 2)
    found = candidates.gather_candidates(genten.prepare(x)._tensor, model, [2], torch.Generator())
    count = len(found.overlaps)
    dense = [torch.zeros(length, count).double() for length in x.shape]
    found.add_to(dense, list(range(count)), list(range(count)))
    torch.testing.assert_close(
        torch.einsum("ijk,ir,jr,kr->r", x.to_dense(), *dense), found.overlaps
    )
    assert dense[2].min() == 0
    both = [torch.cat(pair, 1) for pair in zip(model[1], dense, strict=True)]
    gram = torch.stack([factor.T @ factor for factor in both]).prod(0)
    torch.testing.assert_close(found.gram_with(model[1]), gram)
    assert gram.diagonal()[2:][found.overlaps != 0].tolist() == pytest.approx(
        [1] * int(found.overlaps.count_nonzero())
    )


def test_selection_passes_over_a_twin_and_respects_signs():
    gram = torch.eye(4).double()
    gram[0, 1] = gram[1, 0] = 1
    overlaps = torch.tensor([100.0, 100, 1, -2]).double()
    assert select(gram, overlaps, 2, signed=True, fitted=0) == [0, 3]
    assert select(gram, overlaps, 2, signed=False, fitted=0) == [0, 2]


@pytest.mark.parametrize("nonnegative", [False, True])
def test_it_beats_random_starts_on_real_events(nonnegative):
    x = genten.prepare(icews14())
    searched, drawn = (
        statistics.median(
            genten.cp_als(x, 16, init=init, seed=seed, nonnegative=nonnegative).fit
            for seed in range(5)
        )
        for init in ("auto", "random")
    )
    assert searched > 1.1 * drawn


@pytest.mark.parametrize(
    "options", [{}, {"accelerate": False, "max_iter": 500}, {"holdout": 0.1}, {"missing": "some"}]
)
@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_patterns_on_a_level_are_fitted_down_to_the_noise(options, form):
    x = on_a_level()
    if "missing" in options:
        options = {"missing": (torch.rand(x.shape) < 0.1).nonzero().T}
    model = genten.cp_als(form(x), 4, seed=0, **options)
    assert (x - full(*model)).square().mean().sqrt() < 0.06


DENSE = {
    "on a level": lambda: (on_a_level(positive=True), 4),
    "float32": lambda: (on_a_level().float(), 4),
    "collinear": lambda: (
        full(torch.ones(4), [f + 2 * f[:, :1] for f in random_factors((30, 24, 20), 4)])
        + 0.1 * torch.randn(30, 24, 20),
        4,
    ),
    "serology": lambda: (torch.as_tensor(tensorly.datasets.load_covid19_serology().tensor), 4),
    "amino acids": lambda: (genten.load(real_data("aminoacid.txt.gz")).to_dense(), 3),
}


@pytest.mark.parametrize("name", DENSE)
def test_on_dense_data_the_error_is_within_a_hundredth_of_tensorly_s(name):
    with tensorly.backend_context("numpy"):
        x, rank = DENSE[name]()
        weights, factors = tensorly.decomposition.parafac(x.numpy(), rank, random_state=0)
    theirs = (x - full(torch.as_tensor(weights), list(map(torch.as_tensor, factors)))).norm()
    for seed in range(2):
        assert (x - full(*genten.cp_als(x, rank, seed=seed))).norm() < 1.01 * theirs


@pytest.mark.parametrize("seed", range(5))
def test_a_diagonal_is_fitted_exactly(seed):
    x = sparse(torch.arange(3).expand(3, 3), torch.tensor([1.0, 2, 3]).double(), (3, 3, 3))
    assert true_fit(x, genten.cp_als(x, 3, seed=seed)) > 1 - 1e-6


def test_another_start_displaces_an_svd_that_misleads():
    """Scattered entries make the first slice of each mode the heaviest, and those meet at a 3."""
    x = torch.zeros(8, 8, 8).double()
    x[0, [1, 2], [1, 2]] = x[[3, 4], 0, [3, 4]] = x[[5, 6], [5, 6], 0] = 2.5
    x[0, 0, 0] = 3
    x[7, 7, 7] = 4
    assert genten.cp_als(x, 1, init="svd", seed=0).weights.item() == pytest.approx(3)
    assert genten.cp_als(x, 1, seed=0).weights.item() == pytest.approx(4)


def test_further_starts_differ_from_the_searched_one():
    x = blocks([5] * 20)
    last = {}

    def keep(record, model):
        last[len(last) - (record.iteration > 1)] = model

    genten.cp_als(x, 3, seed=0, restarts=4, callback=keep)
    first, *others = last.values()
    assert len(others) == 3
    assert max(agreement(first.factors, other.factors) for other in others) < 0.9


def test_the_command_s_agreement_is_low_where_many_models_are_as_good(tmp_path, capsys):
    path = tmp_path / "x.safetensors"
    genten.save(sparse(*blocks([5] * 20)), path)
    assert main(["cp", str(path), "--rank", "2,3", "--seed", "0", "--json"]) == 0
    assert max(rank["agreement"] for rank in json.loads(capsys.readouterr().out)["ranks"]) < 0.7


def test_a_resumed_run_does_not_search_again(tmp_path, monkeypatch):
    x = on_a_level(positive=True)
    expected = genten.cp_als(x, 4, seed=0)
    genten.cp_als(x, 4, seed=0, max_iter=2, checkpoint=tmp_path / "c")
    monkeypatch.delattr(search.Search, "run")
    found = genten.cp_als(x, 4, checkpoint=tmp_path / "c", resume=True)
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)
