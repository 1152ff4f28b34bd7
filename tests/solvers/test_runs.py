"""What all solvers share: restarts, checkpoints and Ctrl-C."""

import functools
import math
import signal

import pytest
import torch
from reference import ALGORITHMS, full, random_coo, random_sparse, sparse

import torch_genten as genten
from torch_genten.kernels import kernels_for
from torch_genten.kernels.plain import Kernels
from torch_genten.solvers.driver import checkpoints, interrupts
from torch_genten.solvers.gcp import descent, quasi_newton, sampling
from torch_genten.tensors.entries import Entries

SOLVERS = {
    "als": functools.partial(genten.cp_als, l2=0.01),
    "nonnegative": functools.partial(genten.cp_als, nonnegative=True),
    "missing": functools.partial(genten.cp_als, missing=[[0, 1], [2, 3], [4, 5]], holdout=0.2),
    "complete": genten.cp_complete,
    "penalised": functools.partial(genten.cp_complete, l2=0.01, nonnegative=True),
    "holdout": functools.partial(genten.cp_complete, holdout=0.2),
    "poisson": genten.gcp,
    "exact": functools.partial(genten.gcp, loss="bernoulli"),
    "sampled": functools.partial(genten.gcp, loss="bernoulli", holdout=0.2),
}


@pytest.fixture
def x():
    x = random_sparse((9, 40, 7), 150).coalesce()
    x.values().fill_(1)
    return x


@pytest.fixture(params=SOLVERS)
def solve(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    return SOLVERS[request.param]


@pytest.mark.parametrize("calls", [2, 3, 5])
@pytest.mark.usefixtures("short_searches")
def test_resume_gives_the_same_bits(solve, x, tmp_path, calls):
    options, path, seen = {"max_iter": 3, "tol": 0, "restarts": 2}, tmp_path / "c", []
    expected = solve(x, 3, seed=5, **options)

    def crash(record, model):
        seen.append(record)
        assert len(seen) < calls

    with pytest.raises(AssertionError):
        solve(x, 3, seed=5, checkpoint=path, callback=crash, **options)
    assert genten.load(path).history
    model = solve(
        x, 3, checkpoint=path, resume=True, callback=lambda r, _: seen.append(r), **options
    )
    assert len(seen) == 6
    for found in (model, genten.load(path)):
        torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)
        assert [r[:3] for r in found.history] == [r[:3] for r in expected.history]


def test_a_checkpoint_of_another_run_is_refused(x, tmp_path):
    options = {"checkpoint": tmp_path / "c.safetensors", "resume": True, "max_iter": 2}
    with pytest.warns(UserWarning, match="starts afresh"):
        model = genten.cp_als(x, 2, seed=0, **options)
    for tensor, rank, more, message in [
        (x, 3, {}, "its rank is 2, and this run's is 3"),
        (x * 2, 2, {}, "its norm is"),
        (x, 2, {"nonnegative": True}, "its nonnegative is"),
        (x, 2, {"seed": 1}, "the checkpoint's is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            genten.cp_als(tensor, rank, **options, **more)
    genten.save(model, options["checkpoint"])
    with pytest.raises(ValueError, match="is no checkpoint"):
        genten.cp_als(x, 2, **options)


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_checkpoint_that_cannot_be_written_does_not_cost_the_fit(x, tmp_path, comes_back):
    folder, away = tmp_path / "here", tmp_path / "away"
    folder.mkdir()

    def move(record, _):
        if record.iteration == 1:
            folder.rename(away)
        if record.iteration == 4 and comes_back:
            away.rename(folder)

    options = {"seed": 0, "tol": 0, "max_iter": 4}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "_TIME_SHARE", math.inf)
        with pytest.warns(UserWarning, match="could not be written: No such file") as caught:
            model = genten.cp_als(x, 2, checkpoint=folder / "c", callback=move, **options)
    assert len(caught) == 1
    assert model.fit == genten.cp_als(x, 2, **options).fit
    stored = genten.load((folder if comes_back else away) / "c")
    assert len(stored.history) == (4 if comes_back else 1)


def test_a_long_run_s_checkpoint_survives_forgetting_resume_many_times(x, tmp_path):
    solve = functools.partial(genten.cp_als, x, 2, seed=0, tol=0)
    long = solve(max_iter=9, checkpoint=tmp_path / "c.st")
    for iterations in (1, 2, 3, 4):
        with pytest.warns(UserWarning, match=r"that file is now .*c\.old[12]\.st"):
            solve(max_iter=iterations, checkpoint=tmp_path / "c.st")
    lengths = {path.name: len(genten.load(path).history) for path in tmp_path.iterdir()}
    assert lengths == {"c.st": 4, "c.old1.st": 9, "c.old2.st": 3}
    resumed = solve(max_iter=10, checkpoint=tmp_path / "c.old1.st", resume=True)
    assert resumed.history[:8] == long.history[:8]


def moved(x):
    """Tensors with the same shape, count and norm: other cells, and two values exchanged."""
    indices, values = x.indices(), x.values()
    exchanged = values.clone()
    exchanged[[0, -1]] = values[[-1, 0]]
    return {
        "coordinates": x.to_dense().flip(0).to_sparse(),
        "values": sparse(indices, exchanged, x.shape),
    }


@pytest.mark.parametrize("name", ["als", "complete", "poisson"])
def test_a_checkpoint_belongs_to_its_tensor(name, x, tmp_path):
    x.values()[0] = 2
    solve = functools.partial(SOLVERS[name], rank=2, checkpoint=tmp_path / "c", max_iter=2)
    model = solve(x)
    for difference, other in moved(x).items():
        with pytest.raises(ValueError, match=f"from another tensor, with other {difference}"):
            solve(other, resume=True)
    order = torch.randperm(len(x.values()))
    shuffled = x.indices()[:, order], x.values()[order], x.shape
    assert solve(shuffled, resume=True).history == model.history


def test_the_hash_depends_neither_on_the_layout_nor_on_how_repeats_were_summed(tmp_path):
    indices, values = random_coo((3, 4, 500), 20_000)
    options = {"checkpoint": tmp_path / "c", "max_iter": 1}
    model = genten.cp_als((indices, values, (3, 4, 900)), 2, **options)
    for algorithm in ALGORITHMS:
        x = genten.prepare((indices.flip(1), values.flip(0), (3, 4, 900)), algorithm=algorithm)
        assert genten.cp_als(x, 2, resume=True, **options).history == model.history


def test_a_checkpoint_belongs_to_its_loss_function(x, tmp_path):
    solve = functools.partial(genten.gcp, x, 2, checkpoint=tmp_path / "c", max_iter=1)
    model = solve(loss=lambda x, m: (x - m).square())
    with pytest.raises(ValueError, match="from another tensor or loss function"):
        solve(loss=lambda x, m: (x - m).abs(), resume=True)
    assert solve(loss=lambda x, m: (m - x) ** 2, resume=True).history == model.history


@pytest.mark.parametrize("cut", [1, 2])
def test_resume_from_given_factors_with_unknown_cells(cut, tmp_path):
    shape, path = (5, 9, 4), tmp_path / "c"
    x = full(torch.ones(2), [torch.rand(n, 2) for n in shape]) * (torch.rand(shape) < 0.7)
    options = {"init": [torch.rand(n, 2).double() for n in shape], "tol": 0}
    options["missing"] = (torch.rand(shape) < 0.07).nonzero().T
    for tensor in (x, x.to_sparse()):
        genten.cp_als(tensor, 2, max_iter=cut, checkpoint=path, **options)
        resumed = genten.cp_als(tensor, 2, max_iter=4, checkpoint=path, resume=True, **options)
        expected = genten.cp_als(tensor, 2, max_iter=4, **options)
        assert [r.loss for r in resumed.history] == [r.loss for r in expected.history]


def test_restarts_keep_the_best(x):
    ends = []
    model = genten.cp_als(
        x, 3, seed=0, restarts=4, max_iter=2, tol=0,
        callback=lambda record, _: ends.extend([record.fit] * (record.iteration == 2)),
    )  # fmt: skip
    assert len(set(ends)) == 4
    assert model.fit == max(ends)
    assert ends[0] == genten.cp_als(x, 3, seed=0, max_iter=2, tol=0).fit


def test_fixed_modes_hold_through_restarts(solve, x):
    start = [torch.rand(n, 2).double() for n in x.shape]
    model = solve(x, 2, init=start, fixed_modes=[1], restarts=2, max_iter=2)
    assert torch.equal(model.factors[1], start[1])


def test_ctrl_c_ends_the_iteration_and_keeps_the_model(x):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as caught:
        genten.cp_als(x, 2, callback=lambda *_: signal.raise_signal(signal.SIGINT), restarts=3)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert len(caught.value.model.history) == 1


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("name", ["complete", "poisson"])
def test_ctrl_c_cuts_a_long_first_iteration_short(name, share, tmp_path, monkeypatch):
    x = random_sparse((9, 40, 7), 900).abs()
    passes, mttkrp, press_at = [], Entries.mttkrp, None

    def counted(*arguments, **options):
        passes.append(None)
        if len(passes) == press_at:
            interrupts.interrupt()
        return mttkrp(*arguments, **options)

    monkeypatch.setattr(Entries, "mttkrp", counted)
    monkeypatch.setattr(interrupts, "_GRACE_SECONDS", 0)
    SOLVERS[name](x, 3, seed=0, max_iter=1)
    whole, press_at = len(passes), int(share * len(passes))
    passes.clear()
    with pytest.raises(genten.Interrupted) as caught:
        SOLVERS[name](x, 3, seed=0, checkpoint=tmp_path / "c")
    assert len(passes) - press_at < 0.15 * whole
    model = caught.value.model
    assert (len(model.weights), len(model.history), model.converged) == (3, 1, False)
    assert full(*model).isfinite().all()
    assert not (tmp_path / "c").exists()


@pytest.mark.also_on("torch")
@pytest.mark.usefixtures("short_searches")
def test_inference_mode_and_float32(solve, x):
    with torch.inference_mode():
        model = solve(x.float(), 2, max_iter=2)
    assert model.weights.dtype == torch.float32
    assert full(*model).isfinite().all()


@pytest.mark.also_on("torch", "triton")
def test_an_iteration_equals_that_of_the_plain_kernels(solve, x, monkeypatch):
    monkeypatch.setattr(descent, "STEPS", 2)
    monkeypatch.setattr(quasi_newton, "_STEPS", 2)
    monkeypatch.setattr(sampling, "_MIN_LOSS_SAMPLE", 1)
    monkeypatch.setattr(sampling, "_MIN_SAMPLE", 1)
    x.values()[::3] = 0  # a constant would be fitted so closely that rounding is all that is left
    options = {"init": [torch.rand(n, 2) for n in x.shape], "seed": 0, "max_iter": 1}
    model = solve(x, 2, **options)
    # Samples are drawn from the layout, which so must stay the same.
    for name in ("packs_in_tiles", "in_walking_order"):
        monkeypatch.setattr(Kernels, name, getattr(type(kernels_for(x.device)), name))
    monkeypatch.setenv("GENTEN_KERNELS", "torch")
    torch.testing.assert_close(full(*model), full(*solve(x, 2, **options)))


@pytest.mark.also_on("torch", "triton")
@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_so_does_one_of_tucker_and_of_update(solver, x, monkeypatch):
    start = [torch.rand(n, 2).double() for n in x.shape]

    def run():
        model = solver(x, 2, init=start, max_iter=1)
        updated = genten.update(model, x, 2, max_iter=1)
        return (
            updated.new_slices.errors,
            updated.history[0].loss,
            genten.tucker(x, 2, init=start, max_iter=1).core,
        )

    found = run()
    monkeypatch.setenv("GENTEN_KERNELS", "torch")
    torch.testing.assert_close(found, run())


def test_labels_must_fit(x):
    with pytest.raises(
        ValueError, match=r"labels\['b'\] has 2 labels, but that mode has length 40"
    ):
        genten.cp_als(x, 2, labels={"a": range(9), "b": range(2), "c": range(7)})
