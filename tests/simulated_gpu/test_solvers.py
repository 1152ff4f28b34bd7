"""Every solver gives on the GPU what it gives on the CPU."""

import copy
import functools
import pickle

import pytest
import torch
from reference import ALGORITHMS, full, hubs, random_factors, random_sparse, true_fit
from simulator import GPU, stream

import torch_genten as genten
from torch_genten.kernels import matmul_precision
from torch_genten.penalties import L1, Smooth, Unimodal
from torch_genten.solvers.als import accelerated, focused
from torch_genten.solvers.completion import search
from torch_genten.solvers.gcp import descent, judge, poisson, quasi_newton, sampling
from torch_genten.solvers.penalised import pilot

pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|cancel each other)")
SHAPE, RANK = (12, 10, 40), 2


@pytest.fixture(autouse=True)
def _short_inner_loops(monkeypatch):
    """Each kind of step still runs, but the simulator is spared hundreds of repeats."""
    monkeypatch.setattr(poisson, "_POWERS", poisson._POWERS[::20])
    monkeypatch.setattr(search, "_MAX_SWEEPS", 7)
    monkeypatch.setattr(search, "_CYCLES", 1)
    monkeypatch.setattr(quasi_newton, "_STEPS", 4)
    monkeypatch.setattr(descent, "STEPS", 4)
    monkeypatch.setattr(pilot, "_PILOT_ITERATIONS", 2)
    monkeypatch.setattr(sampling, "_MIN_SAMPLE", 64)
    monkeypatch.setattr(sampling, "_MIN_LOSS_SAMPLE", 1024)


@pytest.fixture
def x():
    """Counts, with empty slices in the last mode."""
    rates = full(torch.ones(RANK), [f.relu() for f in random_factors(SHAPE, RANK)])
    return torch.poisson(rates * (torch.arange(40) % 3 > 0)).to_sparse()


def facts(x):
    return x.to_dense().clamp(max=1).mul(torch.rand(SHAPE) < 0.5).to_sparse()


def assert_same_model(found, expected, tolerance=1e-6):
    assert {tensor.device for tensor in (found.weights, *found.factors)} == {GPU}
    values, wanted = full(*found).cpu(), full(*expected).cpu()
    assert (values - wanted).norm() <= tolerance * wanted.norm()
    assert found.history[-1].loss == pytest.approx(expected.history[-1].loss, rel=tolerance)
    assert (found.held_out or 0) == pytest.approx(expected.held_out or 0, rel=tolerance)


def huber(x, m):
    return torch.nn.functional.huber_loss(m, x, reduction="none")


RUNS = {
    "als": (genten.cp_als, {"max_iter": 6}),
    "svd": (genten.cp_als, {"init": "svd", "l2": 0.1}),
    "nonnegative": (genten.cp_als, {"nonnegative": [0, 2], "max_iter": 6, "l2": 0.1}),
    "refine": (genten.cp_als, {"refine": 1, "restarts": 2}),
    "missing": (genten.cp_als, {"missing": [[0, 1], [2, 3], [3, 4]], "holdout": 0.1}),
    "learned": (genten.cp_complete, {"holdout": 0.1}),
    "penalised": (genten.cp_complete, {"l2": 0.1, "nonnegative": True}),
    "poisson": (genten.gcp, {"holdout": 0.1, "l2": 0.1}),
    "poisson, missing": (genten.gcp, {"unstored": "missing"}),
    "gamma": (genten.gcp, {"loss": "gamma", "unstored": "missing"}),
    "penalties": (genten.cp_als, {"penalties": {0: L1(1), 1: Smooth(1, 3), 2: Unimodal()}}),
    "poisson, penalties": (genten.gcp, {"penalties": {0: L1(0.1), 1: Smooth(0.1)}}),
    "implicit feedback": (genten.cp_als, {"unstored_weight": 0.3, "l2": 0.1}),
    "custom": (genten.gcp, {"loss": huber}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_its_checkpoint_and_new_rows(name, x, tmp_path):
    solve, options = RUNS[name]
    solve = functools.partial(solve, rank=RANK, **{"seed": 0, "max_iter": 3, "tol": 0} | options)
    expected = solve(x)
    solve(x.to(GPU), checkpoint=tmp_path / "c", callback=lambda *_: True)
    found = solve(x.to(GPU), checkpoint=tmp_path / "c", resume=True, callback=lambda *_: False)
    assert_same_model(found, expected)
    loss = options.get("loss")
    rows = genten.fold_in(found, x.to(GPU), 0, loss=loss)
    assert rows.device == GPU
    on_host = genten.fold_in(genten.load(tmp_path / "c"), x, 0, loss=loss)
    torch.testing.assert_close(rows.cpu(), on_host, rtol=0, atol=1e-5)


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete])
def test_tied_modes(solve):
    x = random_sparse((9, 4, 9), 150).coalesce()
    options = {"seed": 0, "max_iter": 3, "tied": (0, 2)}
    assert_same_model(solve(x.to(GPU), RANK, **options), solve(x, RANK, **options))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_search_of_a_sparse_tensor(nonnegative):
    x = random_sparse((90, 80, 70), 500)
    options = {"seed": 0, "max_iter": 2, "nonnegative": nonnegative}
    assert_same_model(genten.cp_als(x.to(GPU), RANK, **options), genten.cp_als(x, RANK, **options))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_rounds_on_a_working_set(nonnegative, monkeypatch):
    monkeypatch.setattr(focused, "_MIN_WORK", 0)
    monkeypatch.setattr(focused, "_MOST_SWEEPS", 2)
    devices, working_set = [], focused.working_set

    def spy(tensor, *arguments):
        devices.append(tensor.device)
        return working_set(tensor, *arguments)

    monkeypatch.setattr(focused, "working_set", spy)
    x = hubs(noise=2000)
    options = {"seed": 0, "max_iter": 4, "nonnegative": nonnegative}
    assert_same_model(genten.cp_als(x.to(GPU), RANK, **options), genten.cp_als(x, RANK, **options))
    assert GPU in devices


@pytest.mark.parametrize(("loss", "exact"), [("bernoulli", False), ("bernoulli-logit", True)])
def test_sampled_losses(loss, exact, x, monkeypatch):
    monkeypatch.setattr(judge, "_EXACT_CELLS_FOR_AN_ENTRY", 0)
    monkeypatch.setattr(judge, "_EXACT_CELLS", 10**6 * exact)
    monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    x = facts(x)
    model = genten.gcp(x.to(GPU), RANK, loss=loss, seed=0, max_iter=3, holdout=0.1)
    # The layouts differ, and with them the samples.
    expected = genten.gcp(x, RANK, loss=loss, seed=0, max_iter=3, holdout=0.1)
    assert model.weights.device == GPU
    assert model.held_out == pytest.approx(expected.held_out, rel=0.2)


@pytest.mark.parametrize("form", ["dense", "float32", "integers", "coordinates", *ALGORITHMS])
def test_every_form_of_input(form, x, monkeypatch):
    monkeypatch.setattr(accelerated, "_MIN_FLOAT32_WORK", 0)

    def run(x):
        if form in ALGORITHMS:
            x = pickle.loads(pickle.dumps(genten.prepare(x.cpu(), algorithm=form).to(x.device)))
        elif form == "coordinates":
            x = x.indices().flip(1), x.values().flip(0), SHAPE
        else:
            x = {"dense": x.to_dense(), "float32": x.float(), "integers": x.long()}[form]
        return genten.cp_als(x, RANK, seed=0, max_iter=4, tol=0)

    assert_same_model(run(x.to(GPU)), run(x), 1e-4)


@pytest.mark.parametrize("shape", [(7, 300), (6, 5, 4, 3, 9)])
def test_other_orders_with_a_fixed_mode_and_a_start_on_the_host(shape):
    x, start = random_sparse(shape, 700), random_factors(shape, RANK)
    options = {"init": start, "fixed_modes": [1], "max_iter": 2, "l2": 0.1}
    assert_same_model(genten.cp_als(x.to(GPU), RANK, **options), genten.cp_als(x, RANK, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_systems_and_a_tensor_of_zeros(dtype):
    x = torch.randn(2, 3, 2, dtype=dtype)
    model = genten.cp_als(x.to_sparse().to(GPU), 16, seed=0, max_iter=3)
    assert true_fit(x.to(GPU), model) > 0.99
    assert not genten.cp_als((0 * x).to_sparse().to(GPU), 16, max_iter=2).weights.any()


def test_a_model_on_the_gpu_is_saved_copied_and_drawn(x, tmp_path):
    model = genten.cp_als(x.to(GPU), RANK, seed=0, max_iter=2)
    for name in ("m.safetensors", "m.ktensor"):
        genten.save(model, tmp_path / name)
        torch.testing.assert_close(full(*genten.load(tmp_path / name)), full(*model).cpu())
    for name, tensor in [("x.tns", x), ("x.safetensors", x), ("x.tensor", x.to_dense())]:
        genten.save(tensor.to(GPU), tmp_path / name)
        shape = {"shape": SHAPE} if name == "x.tns" else {}
        assert torch.equal(genten.load(tmp_path / name, **shape).to_dense(), x.to_dense())
    genten.save(model, tmp_path / "m.csv")
    assert model.plot().axes
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin.predict([[1], [2], [4]]).item() == pytest.approx(full(*model)[1, 2, 4].item())
    scores = genten.nn.CPEmbedding.from_model(model)(x.indices().to(GPU))
    torch.testing.assert_close(scores.detach().cpu(), model.predict(x.indices()).cpu())


def nearly_of_rank_8():
    x = full(torch.ones(8), [torch.rand(n, 8) for n in (64, 48, 40)])
    return (x + 0.01 * x.std() * torch.randn_like(x)).float().to(GPU)


@pytest.mark.parametrize("protected", [True, False])
def test_solvers_do_not_inherit_tf32(protected, monkeypatch):
    if not protected:  # shows that the simulator would tell
        monkeypatch.setattr(matmul_precision, "_EXACT", ("tf32",))
    x = nearly_of_rank_8()
    torch.set_float32_matmul_precision("high")
    with stream.recording() as log:
        model = genten.cp_als(x, 8, seed=0, max_iter=40)
    assert torch.get_float32_matmul_precision() == "high"
    assert {"mm", "bmm"} & set(log.summary()[0])
    assert (abs(model.fit - true_fit(x, model)) < 1e-4) == protected


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_update(x, solver):
    model = solver(x, RANK, seed=0, max_iter=3)
    found, expected = (genten.update(m, x, 2, 0.5, max_iter=2) for m in (model.to(GPU), model))
    assert_same_model(found, expected)
    torch.testing.assert_close(found.new_slices, expected.new_slices)


@pytest.mark.parametrize("dense", [False, True])
def test_tucker(x, dense):
    x = x.to_dense() if dense else x
    found, expected = (genten.tucker(t, 2, max_iter=2) for t in (x.to(GPU), x))
    assert {tensor.device for tensor in (found.core, *found.factors)} == {GPU}
    torch.testing.assert_close(tuple(found), tuple(expected), check_device=False)


@pytest.mark.parametrize(
    "solve", [genten.cp_als, genten.gcp, functools.partial(genten.cp_complete, l2=0.1)]
)
def test_a_tensor_on_disk_reaches_the_gpu_a_part_at_a_time(x, solve, tmp_path):
    options = {"init": [f.abs() for f in random_factors(SHAPE, RANK)], "max_iter": 2, "tol": 0}
    on_disk = genten.prepare(x, folder=tmp_path, memory=10_000).to(GPU)
    with stream.recording() as log:
        found = solve(on_disk, RANK, **options)
    assert found.weights.device == torch.device(GPU)
    assert found.history[-1].loss == pytest.approx(solve(x, RANK, **options).history[-1].loss)
    largest_part = max(part.box.nnz for part in on_disk._tensor.stored)
    assert 3 * largest_part < on_disk.nnz
    assert max(t.numel() for launch in log.launches for t in launch.tensors) <= 3 * largest_part


def test_the_search_and_the_working_set_from_disk(monkeypatch):
    monkeypatch.setattr(focused, "_MIN_WORK", 0)
    cells = torch.cat(
        [torch.randint(60, (3, 900)), torch.cartesian_prod(*[torch.arange(5)] * 3).T], 1
    )
    x = cells, torch.cat([torch.full((900,), 0.01), 1 + torch.rand(125)]).double(), (70,) * 3
    on_disk = genten.prepare(x, memory=80_000)
    found, wanted = (genten.cp_als(y, 1, seed=0) for y in (on_disk.to(GPU), on_disk))
    assert found.fit == pytest.approx(wanted.fit, rel=1e-4)
