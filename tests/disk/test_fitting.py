"""A solver gives from the disk what it gives in memory, and never holds the whole tensor."""

import functools

import pytest
import tensorly
import torch
from reference import full, random_factors, true_fit
from tensorly.decomposition import parafac

import torch_genten as genten
from torch_genten.solvers.als import focused
from torch_genten.solvers.cp import streamed_split
from torch_genten.tensors.disk.tensor import DiskTensor

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
SHAPE, RANK = (40, 90, 50), 3
poisson = functools.partial(genten.gcp, loss="poisson")
SOLVERS = {
    "als": genten.cp_als,
    "accelerated": functools.partial(genten.cp_als, accelerate=True, l2=0.1),
    "nonnegative": functools.partial(genten.cp_als, nonnegative=True),
    "poisson": poisson,
    "poisson, missing": functools.partial(poisson, unstored="missing"),
    "completion": genten.cp_complete,
    "completion, l2": functools.partial(genten.cp_complete, l2=0.1),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@pytest.fixture
def never_whole(monkeypatch):
    monkeypatch.delattr(DiskTensor, "coo")


@pytest.fixture
def counts():
    """Counts from a planted model, with a third of the second mode's slices empty."""
    rates = 2 * full(torch.ones(RANK), [f.relu() for f in random_factors(SHAPE, RANK)])
    return torch.poisson(rates * (torch.arange(90) % 3 > 0)[:, None]).to_sparse()


@pytest.fixture
def blocks():
    """A very sparse tensor: four blocks of falling weight, in noise."""
    cells, values = [torch.randint(900, (3, 20_000))], [torch.full((20_000,), 0.02)]
    for k in range(4):
        cells.append(torch.cartesian_prod(*[torch.arange(12) + 100 * k] * 3).T)
        values.append((1 + 0.1 * torch.randn(12**3)) * (4 - 0.5 * k))
    return torch.sparse_coo_tensor(
        torch.cat(cells, 1), torch.cat(values).double(), (1000,) * 3, check_invariants=True
    ).coalesce()


def on_disk(x, memory="1MB"):
    prepared = genten.prepare(x, memory=memory)
    assert len(prepared._tensor.stored) > 3
    return prepared


def losses(model):
    return [record.loss for record in model.history]


@every_solver
@pytest.mark.parametrize("fixed_modes", [(), (1,)])
def test_from_given_factors_they_agree_to_rounding(solver, fixed_modes, counts, never_whole):
    options = {"init": [f.abs() for f in random_factors(SHAPE, RANK)], "fixed_modes": fixed_modes}
    found, wanted = (
        SOLVERS[solver](x, RANK, max_iter=3, tol=0, **options) for x in (on_disk(counts), counts)
    )
    tolerance = 1e-4 if solver == "accelerated" else 1e-8
    assert losses(found) == pytest.approx(losses(wanted), rel=tolerance)
    torch.testing.assert_close(
        full(*found), full(*wanted), rtol=100 * tolerance, atol=100 * tolerance
    )


@pytest.mark.parametrize("solver", ["als", "nonnegative", "poisson", "completion"])
def test_a_default_run_is_as_good(solver, counts, dtype, never_whole):
    counts = counts.to(dtype)
    found, wanted = (SOLVERS[solver](x, RANK, seed=0) for x in (on_disk(counts), counts))
    assert found.weights.dtype == dtype
    assert losses(found)[-1] == pytest.approx(losses(wanted)[-1], rel=0.01)


@pytest.mark.parametrize(("memory", "kind"), [("2MB", "SparseTensor"), ("300KB", "DiskTensor")])
@pytest.mark.parametrize("holdout", [0, 0.1])
def test_the_search_and_the_working_set(blocks, memory, kind, holdout, monkeypatch, never_whole):
    monkeypatch.setattr(focused, "_MIN_WORK", 0)
    wanted = genten.cp_als(blocks, 4, seed=0, holdout=holdout)
    sets, choose = [], focused.working_set
    monkeypatch.setattr(focused, "working_set", lambda *a: sets.append(choose(*a)) or sets[-1])
    found = genten.cp_als(on_disk(blocks, memory), 4, seed=0, holdout=holdout)
    assert type(sets[0]).__name__ == kind
    assert found.fit == pytest.approx(wanted.fit, rel=1e-3)
    assert found.fit > 0.85


@pytest.mark.parametrize("solver", ["als", "poisson", "completion, l2"])
def test_holdout_keeps_entries_from_the_solver_and_measures_them(solver, blocks, never_whole):
    x = on_disk(blocks)
    options = {"init": [f.abs() for f in random_factors(blocks.shape, 2)], "seed": 5, "max_iter": 2}
    model = SOLVERS[solver](x, 2, holdout=0.1, **options)
    positions, held = streamed_split.streamed_split(
        x._tensor, 0.1, 5, with_zeros=solver != "completion, l2"
    )
    assert len(positions) == pytest.approx(0.1 * x.nnz, rel=0.1)
    cells = dict(
        zip(map(tuple, blocks.indices().T.tolist()), blocks.values().tolist(), strict=True)
    )
    assert [cells.get(tuple(cell), 0) for cell in held.indices.T.tolist()] == held.values.tolist()
    predicted = model.predict(held.indices.long())
    if solver == "poisson":
        expected = (predicted - held.values * (predicted + 1e-10).log()).mean()
    else:
        expected = (predicted - held.values).square().mean().sqrt()
    assert model.held_out == pytest.approx(float(expected))

    # Other values in those cells must change nothing in the fit.
    changes = torch.sparse_coo_tensor(
        held.indices.long(), held.values, blocks.shape, check_invariants=True
    )
    changed = on_disk((blocks + changes).coalesce().sparse_mask(blocks))
    first, second = (
        SOLVERS[solver](y, 2, holdout=0.1, **options | {"max_iter": 1}) for y in (x, changed)
    )
    torch.testing.assert_close(first.predict(blocks.indices()), second.predict(blocks.indices()))


def test_the_zeros_that_are_kept_out_of_a_dense_region_are_zeros(counts):
    positions, held = streamed_split.streamed_split(
        on_disk(counts)._tensor, 0.1, 0, with_zeros=True
    )
    assert torch.equal(counts.to_dense()[tuple(held.indices.long())], held.values)
    assert held.nnz == pytest.approx(0.1 * counts.numel(), rel=0.05)
    assert len(positions) == int(held.values.count_nonzero())


@pytest.mark.parametrize("solver", ["als", "poisson", "completion"])
@pytest.mark.parametrize("holdout", [0, 0.1])
def test_a_checkpoint_goes_on_to_the_same_bits(solver, holdout, blocks, tmp_path, never_whole):
    genten.prepare(blocks, folder=tmp_path / "x", memory="4MB")
    options = {"seed": 0, "tol": 0, "holdout": holdout, "init": random_factors(blocks.shape, 2)}

    def run(**more):
        return SOLVERS[solver](genten.load(tmp_path / "x"), 2, **options, **more)

    run(max_iter=2, checkpoint=tmp_path / "c.safetensors")
    resumed = run(max_iter=4, checkpoint=tmp_path / "c.safetensors", resume=True)
    assert losses(resumed) == losses(run(max_iter=4))


def test_extreme_and_bad_values(counts, never_whole):
    model = genten.cp_als(on_disk(counts * 1e200), RANK, seed=0)
    assert model.fit == pytest.approx(true_fit(counts * 1e200, model))
    counts.values()[777] = -1
    cell = ", ".join(map(str, counts.indices()[:, 777].tolist()))
    with pytest.raises(ValueError, match=rf"-1.0 at coordinate \({cell}\)"):
        poisson(on_disk(counts), RANK)
    counts.values()[777] = torch.nan
    with pytest.raises(ValueError, match=rf"nan at coordinate \({cell}\)"):
        genten.cp_als(on_disk(counts), RANK)


def test_completion_objects_to_summed_repeats(counts):
    x = genten.prepare([counts, counts], memory="1MB")
    with pytest.raises(ValueError, match="repeated coordinates, which prepare added up"):
        genten.cp_complete(x, RANK)
    assert genten.cp_complete(
        x, RANK, duplicates="sum", max_iter=1, init=random_factors(SHAPE, RANK)
    ).history


def through_tensorly(x):
    with tensorly.backend_context("torch_genten"):
        return parafac(x, RANK, n_iter_max=2, init="random", random_state=0)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: genten.cp_als(x, RANK, init="svd", seed=0, max_iter=2),
        lambda x: genten.cp_als(x, RANK, missing=[[0], [1], [2]], seed=0, max_iter=2),
        lambda x: genten.cp_als(x, RANK, holdout=0.1, seed=0, max_iter=2),
        lambda x: genten.gcp(x, 1, loss="gamma", unstored="missing", seed=0, max_iter=1),
        lambda x: genten.tucker(x, 2, seed=0, max_iter=2),
        through_tensorly,
    ],
)
def test_what_cannot_work_from_the_disk_says_so_and_works_in_memory(use, counts):
    with pytest.warns(
        UserWarning, match="cannot work from the disk, so all .* are read into memory"
    ):
        found = use(on_disk(counts))
    torch.testing.assert_close(found[0].abs(), use(counts)[0].abs(), rtol=1e-4, atol=1e-4)


def test_fold_in_and_refine(counts, never_whole):
    model = genten.cp_als(on_disk(counts), RANK, seed=0, refine=1)
    assert model.fit == pytest.approx(true_fit(counts, model))
    torch.testing.assert_close(*(genten.fold_in(model, x, 0) for x in (on_disk(counts), counts)))
