"""Rounds that replace the weakest components."""

import itertools
import signal

import pytest
import torch
from reference import full, random_sparse, real_data, true_fit

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("ignore:.*cancel each other")


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}])
@pytest.mark.also_on("torch")
def test_a_component_on_a_light_entry_moves_to_a_heavy_one(dense, options):
    x = torch.zeros(4, 4, 4).double()
    x[range(4), range(4), range(4)] = torch.tensor([1.0, 9, 2, -7 + 14 * bool(options)]).double()
    start = [torch.eye(4).double()[:, :2]] * 3
    x = x if dense else x.to_sparse()
    stuck, freed = (genten.cp_als(x, 2, init=start, seed=0, refine=n, **options) for n in (0, 1))
    assert stuck.weights.tolist() == pytest.approx([9, 1])
    assert freed.weights.tolist() == pytest.approx([9, 7])
    assert freed.fit == pytest.approx(1 - (5 / 135) ** 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l2": 0.1},
        {"nonnegative": [1]},
        {"restarts": 2},
        {"max_iter": 2},
        {"accelerate": False},
    ],
)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.usefixtures("short_searches")
def test_it_continues_the_same_run_and_never_makes_it_worse(dtype, options, seed):
    x = random_sparse((20, 30, 400), 300, dtype)
    without, model = (genten.cp_als(x, 5, seed=seed, refine=n, **options) for n in (0, 3))
    done = len(without.history)
    assert [r[:3] for r in model.history[:done]] == [r[:3] for r in without.history]
    assert [r.iteration for r in model.history[done:]] == [done + 1, done + 2, done + 3]
    assert all(b.loss <= a.loss for a, b in itertools.pairwise(model.history[done - 1 :]))
    assert model.fit == pytest.approx(true_fit(x, model), abs=1e-5)
    assert model.weights.dtype == dtype
    assert "nonnegative" not in options or model.factors[1].min() >= 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "x", [torch.zeros(3, 4).to_sparse(), torch.ones(1, 1), -torch.ones(2, 3, 2)]
)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_where_nothing_is_left_to_find(x, nonnegative):
    without, model = (
        genten.cp_als(x, 3, seed=0, nonnegative=nonnegative, refine=n) for n in (0, 1)
    )
    assert full(*model).isfinite().all()
    assert model.fit >= without.fit


def test_the_callback_ctrl_c_and_the_checkpoint_see_each_round(tmp_path):
    x, seen = random_sparse((20, 30, 40), 300), []
    options = {"seed": 0, "max_iter": 5, "tol": 0, "refine": 3}
    expected = genten.cp_als(x, 5, callback=lambda record, _: seen.append(record), **options)
    assert seen == expected.history

    def press(record, _):
        if record.iteration == 6:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as caught:
        genten.cp_als(x, 5, checkpoint=tmp_path / "c", callback=press, **options)
    signal.signal(signal.SIGINT, previous)
    assert caught.value.model.fit == genten.load(tmp_path / "c").fit == expected.history[5].fit
    model = genten.cp_als(x, 5, checkpoint=tmp_path / "c", resume=True, **options)
    for found in (model, genten.load(tmp_path / "c")):
        torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)


def test_four_rounds_on_codex_m(request):
    x = genten.prepare(genten.load(real_data("codex-m.tns.gz")))
    seeds = range(5 if "cpp" in request.node.name else 1)
    assert min(genten.cp_als(x, 16, seed=seed, refine=4).fit for seed in seeds) >= 0.152
