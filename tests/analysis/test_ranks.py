"""`select_rank` on planted models, and its measures against plain formulas and TLViz."""

import warnings

import numpy as np
import pytest
import tlviz
import torch
from reference import full, real_data

import torch_genten as genten
from torch_genten.analysis.core_consistency import core_consistency
from torch_genten.analysis.ranks import least_sufficient
from torch_genten.solvers.cp.held_out import split_entries
from torch_genten.tensors.coo import cells_of

SHAPE = (24, 20, 18)


def planted(solver, rank, seed):
    torch.manual_seed(seed)
    factors = [torch.distributions.Gamma(0.7, 1.0).sample((n, rank)).double() for n in SHAPE]
    x = full(torch.ones(rank).double(), [factor / factor.mean(0) for factor in factors])
    if solver is genten.gcp:
        return torch.poisson(x).to_sparse()
    x += torch.randn_like(x)
    return x.masked_fill(torch.rand(SHAPE) < 0.6, torch.nan) if solver is genten.cp_complete else x


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", [genten.cp_als, genten.cp_complete, genten.gcp])
@pytest.mark.parametrize("rank", [2, 3])
def test_the_planted_rank_is_found(solver, rank):
    x = planted(solver, rank, seed=rank)
    found = genten.select_rank(x, [5, 1, 2, 3], solver, seed=0)
    assert found.rank == rank
    assert found.stability[rank].min() > 0.95
    torch.testing.assert_close(tuple(found.model), tuple(solver(x, rank, seed=0)))
    if solver is not genten.cp_complete:  # there the spare components fade away
        assert found.stability[5].min() < 0.8


def test_the_frame_and_the_plot():
    found = genten.select_rank(planted(genten.cp_als, 2, 0), range(1, 4), nonnegative=True)
    frame = found.to_frame()
    assert frame["rank"][frame.chosen].tolist() == [2]
    assert frame.stability.map(len).tolist() == [1, 2, 3]
    assert frame.core_consistency[1] > 95
    assert "rank 3: held-out error" in repr(found)
    errors, stability, _ = found.plot().axes
    assert errors.lines[0].get_ydata().tolist() == frame.held_out.tolist()
    assert stability.lines[0].get_ydata().tolist() == frame.least_stability.tolist()


def test_the_rule_on_paper():
    def trial(rank, error, standard_error):
        factors = [torch.ones(2, rank)] * 2
        method = {"standard_error": standard_error}
        return genten.CPModel(torch.ones(rank), factors, method=method, held_out=error)

    trials = [trial(1, 2.0, 5), trial(2, 1.09, 0), trial(4, 1.0, 0.1), trial(3, float("nan"), 0)]
    assert least_sufficient(trials) is trials[1]
    assert least_sufficient([trials[0], trial(2, 1.11, 1), trials[2]]) is trials[2]


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_the_standard_error_is_that_of_a_mean(loss):
    x = torch.poisson(torch.full(SHAPE, 3.0)).double() * (1e9 if loss == "gaussian" else 1)
    model = genten.gcp(x, 1, loss=loss, unstored="missing", holdout=0.2, seed=4)
    _, held = split_entries(cells_of(x), 0.2, 4, with_zeros=False)
    data, m = held.values, model.predict(held.indices)
    terms = (data - m) ** 2 / (2 * model.held_out)
    terms = terms if loss == "gaussian" else torch.xlogy(data, data / m) - data + m
    assert model._standard_error == pytest.approx(terms.std().item() / len(terms) ** 0.5, rel=1e-2)


@pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
@pytest.mark.parametrize("shape", [(7, 6, 5), (5, 4, 6, 4)])
def test_core_consistency_agrees_with_tlviz(shape):
    x = torch.rand(shape).double()
    model = genten.cp_als(x, 3, seed=0, max_iter=5)
    weights, factors = model.numpy()
    spread = [factor * weights ** (1 / len(shape)) for factor in factors]
    expected = tlviz.model_evaluation.core_consistency((None, spread), x.numpy())
    for form in (x, x.to_sparse()):
        np.testing.assert_allclose(core_consistency(model, form), expected, rtol=1e-6)
    assert core_consistency(genten.cp_als(x, 6), x) is None


def test_amino_acids_have_three_stable_components():
    """Light scatter is no noise, so higher ranks predict better. They cannot be read, though."""
    x = genten.load(real_data("aminoacid.txt.gz"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        genten.select_rank(x, [2, 3, 5], seed=0)
    assert "rank 5 is the highest that was tried" in str(caught[-2].message)
    assert "only stable ones is 3" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        (4, {}, "ranks must list"),
        ([], {}, "ranks is empty"),
        ([0, 1], {}, "an entry of ranks"),
        ([1], {"solver": genten.tucker}, "solver must be"),
        ([1], {"holdout": 0}, "holdout is 0"),
        ([1], {"checkpoint": "x"}, "takes no checkpoint"),
    ],
)
def test_bad_arguments(ranks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        genten.select_rank(torch.rand(4, 4, 4), ranks, **options)
