"""Every solver takes its options in the same forms, and refuses the same mistakes."""

import functools

import numpy as np
import pytest
import torch
from reference import full, random_factors

import torch_genten as genten
from torch_genten.solvers.gcp import quasi_newton

pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|cancel each other)")
SHAPE = (7, 6, 5)
LABELS = {name: range(length) for name, length in zip("abc", SHAPE, strict=True)}
CP_SOLVERS = {
    "als": genten.cp_als,
    "learned": genten.cp_complete,
    "penalised": functools.partial(genten.cp_complete, l2=0.1),
    "gradients": functools.partial(genten.gcp, loss=lambda x, m: (x - m).square()),
}


@pytest.fixture
def x():
    return full(torch.ones(2), random_factors(SHAPE, 2)) + 0.1 * torch.randn(SHAPE)


def assert_same_run(found, expected):
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=0, atol=0)
    assert [record[:3] for record in found.history] == [record[:3] for record in expected.history]


@pytest.mark.parametrize("name", CP_SOLVERS)
def test_modes_by_name_and_numpy_s_values(name, x):
    start = [factor.abs() for factor in random_factors(SHAPE, 2)]
    solve = functools.partial(CP_SOLVERS[name], x, 2, init=start, labels=LABELS, max_iter=2)
    expected = solve(fixed_modes=[1], nonnegative=True)
    assert_same_run(solve(fixed_modes=["b"], nonnegative=np.True_, progress=np.False_), expected)
    assert_same_run(solve(fixed_modes=np.array([-2]), nonnegative=["c", 0, "b"]), expected)


@pytest.mark.parametrize("name", [*CP_SOLVERS, "sampled"])
@pytest.mark.parametrize("modes", [[0], [1, 2]])
def test_only_the_listed_modes_are_nonnegative(name, modes, monkeypatch):
    if name == "sampled":
        monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    signed = random_factors((14, 12, 10), 2)
    planted = [factor.relu() if mode in modes else factor for mode, factor in enumerate(signed)]
    x = full(torch.ones(2), planted)
    solve = CP_SOLVERS.get(name, CP_SOLVERS["gradients"])
    model = solve(
        x + 0.01 * torch.randn_like(x), 2, nonnegative=modes, seed=0, restarts=3, tol=1e-4
    )
    assert [mode for mode, factor in enumerate(model.factors) if factor.min() >= 0] == modes
    assert (full(*model) - x).norm() < 0.02 * x.norm()
    assert genten.fold_in(model, -x, modes[0], loss="gaussian").min() >= 0


@pytest.mark.parametrize("name", CP_SOLVERS)
def test_a_fixed_mode_cannot_be_made_nonnegative(name, x):
    with pytest.raises(ValueError, match="the fixed factor of mode 1 has negative entries"):
        CP_SOLVERS[name](x, 2, init=random_factors(SHAPE, 2), fixed_modes=[1], nonnegative=[1])


def test_fold_in_takes_a_mode_s_name(x):
    model = genten.cp_als(x, 2, labels=LABELS)
    assert torch.equal(genten.fold_in(model, x, "c"), genten.fold_in(model, x, 2))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_least_squares_is_one_run_whichever_function_asks(nonnegative, x):
    options = {"nonnegative": nonnegative, "l2": 0.1, "seed": 0, "max_iter": 4, "tol": 1e-5}
    gaussian = functools.partial(genten.gcp, loss="gaussian", **options)
    assert_same_run(gaussian(x, 2), genten.cp_als(x, 2, **options))
    x[x < 0] = torch.nan
    assert_same_run(gaussian(x, 2, unstored="missing"), genten.cp_complete(x, 2, **options))


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete, genten.gcp, genten.tucker])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"progress": "no"}, "progress must be True or False"),
        ({"resume": "no", "checkpoint": "c"}, "resume must be True or False"),
        ({"resume": True}, "resume needs checkpoint"),
        ({"checkpoint": 1}, "checkpoint must be a path"),
        ({"restarts": np.True_}, "restarts must be an integer"),
        ({"callback": "print"}, "callback must be a function"),
    ],
)
def test_bad_options_of_a_run(solve, options, message, x):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(x.abs(), 2, **options)


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete, genten.gcp])
@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ("a", "nonnegative must be a list of modes"),
        (1, "nonnegative must be a list of modes"),
        (["d"], "an entry of nonnegative is 'd'; use one of a, b, c"),
        ([3], "an entry of nonnegative is 3"),
        (torch.tensor([True, False, True]), "an entry of nonnegative must be an integer"),
    ],
)
def test_bad_modes(solve, modes, message, x):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        solve(x.abs(), 2, nonnegative=modes, labels=LABELS)


def test_a_bad_option_is_refused_even_where_it_would_not_be_used(x):
    with pytest.raises(ValueError, match="duplicates is 'median'"):
        genten.gcp(x, 2, loss="gaussian", duplicates="median")
    with pytest.raises(TypeError, match="only cp_complete learns it"):
        genten.cp_als(x, 2, l2=None)


@pytest.mark.parametrize("solve", [genten.cp_als, genten.tucker])
@pytest.mark.parametrize(
    ("answer", "iterations"),
    [(None, 3), (False, 3), (0, 3), (True, 1), (np.True_, 1), (torch.tensor(True), 1), (0.5, 1)],
)
def test_any_true_value_of_a_callback_stops_the_run(solve, answer, iterations, x):
    assert len(solve(x, 2, max_iter=3, tol=0, callback=lambda *_: answer).history) == iterations


@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp])
def test_update_shows_its_progress(solve, x, capsys):
    genten.update(solve(x.abs(), 2, max_iter=2), x.abs(), 2, max_iter=3, tol=0, progress=True)
    assert "3/3" in capsys.readouterr().err
