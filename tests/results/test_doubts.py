"""A model that should not be trusted comes with one warning, and an ordinary one with none."""

import warnings

import pytest
import torch
from reference import full, icews14, random_factors, real_data

import torch_genten as genten
from torch_genten.cli import main


@pytest.fixture
def no_best_fit():
    """Rank 3, but the limit of tensors of rank 2 (de Silva and Lim, 2008)."""
    x = torch.zeros(2, 2, 2).double()
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1
    return x


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"restarts": 3}, {"refine": 1}])
def test_diverging_components(no_best_fit, options):
    with pytest.warns(UserWarning, match="Components 1 and 2 of 2 have diverged.*l2") as caught:
        genten.cp_als(no_best_fit, 2, seed=0, **options)
    assert [warning.filename for warning in caught] == [__file__]


def test_diverging_components_beside_a_far_heavier_one(no_best_fit):
    x = torch.nn.functional.pad(no_best_fit, (0, 1) * 3)
    x[2, 2, 2] = 100
    start = [torch.block_diag(torch.rand(2, 2), torch.ones(1, 1)) for _ in range(3)]
    with pytest.warns(UserWarning, match="Components 2 and 3 of 3 have diverged"):
        genten.cp_als(x, 3, init=start, accelerate=True, tol=0, max_iter=300)


@pytest.mark.parametrize("remedy", [{"l2": 0.05}, {"nonnegative": True}, {"rank": 1}])
def test_each_remedy_works(no_best_fit, remedy):
    with warnings.catch_warnings(action="error"):
        assert genten.cp_als(no_best_fit, **{"rank": 2, "seed": 0} | remedy).fit > 0.25


@pytest.mark.parametrize(
    ("solve", "options", "message"),
    [
        (genten.cp_als, {"l2": 1e4}, "Components 1 and 2 of 2 collapsed to zero. Lower l2"),
        (genten.cp_als, {"l2": 2.0}, "Component 2 of 2 collapsed to zero. Lower l2"),
        (genten.cp_complete, {"l2": 1e4}, "Components 1 and 2 of 2 collapsed to zero. Lower l2"),
        (genten.cp_als, {"nonnegative": True}, "Component 2 of 2 collapsed.*Lower the rank"),
    ],
)
def test_collapsed_components(solve, options, message):
    x = torch.zeros(2, 2, 2).double()
    x[0, 0, 0], x[1, 1, 1] = 50, -1
    start = [torch.eye(2).double()] * 3
    with pytest.warns(UserWarning, match=message) as caught:
        solve(x, 2, init=start, **options)
    assert len(caught) == 1


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete, genten.gcp])
@pytest.mark.parametrize("last", [[[1, 1], [1, 1]], [[1, 0.1], [0.1, 1]]], ids=["all", "but one"])
def test_twin_components(solve, last):
    start = [torch.ones(3, 2), torch.ones(4, 2), torch.tensor(last).float()]
    x = full(torch.ones(2), start)
    with pytest.warns(genten.DoubtfulModel, match="Components 1 and 2 of 2 are twins.*lower rank"):
        solve(x, 2, init=start, l2=0)


@pytest.mark.parametrize("shape", [(30, 20), (30, 20, 1)])
def test_a_matrix_does_not_diverge(shape):
    """Its factors may be mixed in any way, also so that the components cancel."""
    users, items = torch.randn(30, 4).double(), torch.randn(20, 4).double()
    mixing = 1 + 0.05 * torch.eye(4).double()
    start = [users @ mixing, items @ mixing.inverse().T, torch.ones(1, 4).double()]
    with warnings.catch_warnings(action="error"):
        model = genten.cp_als((users @ items.T).view(shape), 4, init=start[: len(shape)])
    assert model.weights.norm() > 10 * full(*model).norm()


def test_ordinary_runs_are_quiet():
    planted = full(torch.tensor([1e3, 1, 1e-2]), random_factors((20, 30, 10), 3))
    with warnings.catch_warnings(action="error"):
        model = genten.cp_als(planted, 3, seed=0)
        genten.fold_in(model, torch.zeros(2, 30, 10).double(), 0)
        genten.cp_als(torch.zeros(3, 4, 5), 2)
        genten.cp_als(torch.randn(10, 10, 10), 3, seed=0)
        genten.gcp(torch.poisson(torch.ones(10, 10, 10)), 3, seed=0)


def test_real_data_is_quiet():
    codex, amino = (genten.load(real_data(n)) for n in ("codex-m.tns.gz", "aminoacid.txt.gz"))
    with warnings.catch_warnings(action="error"):
        for x, rank in ((codex, 16), (amino, 3), (icews14(), 8)):
            for seed in range(3):
                assert genten.cp_als(x, rank, seed=seed).converged


def test_the_command_warns_of_each_rank_s_best_start_alone(no_best_fit, tmp_path, capsys):
    genten.save(no_best_fit, tmp_path / "x.tns")
    with warnings.catch_warnings(action="always"):
        assert main(["cp", str(tmp_path / "x.tns"), "--rank", "1,2", "--seed", "0"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torch-genten: warning: Components 1 and 2 of 2 have diverged")
