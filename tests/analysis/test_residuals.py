"""Errors by slice and by cell, against sums over every cell and against planted faults."""

import math

import pytest
import torch
from reference import full, random_factors

import torch_genten as genten
from torch_genten.analysis.comparison import compare_with_own_data
from torch_genten.analysis.residuals import worst_slices
from torch_genten.analysis.worst_entries import worst_entries
from torch_genten.tensors.coo import cells_of


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
@pytest.mark.parametrize("form", ["sparse", "dense", "observed"])
def test_against_every_cell(monkeypatch, loss, form):
    monkeypatch.setattr("torch_genten.analysis.given_data._ENTRIES_AT_ONCE", 17)
    x = torch.poisson(full(torch.tensor([30.0, 9]).double(), random_factors((6, 5, 4), 2)).abs())
    x[x == x.max()] = 0  # a surprise that is not stored
    unstored = "missing" if form == "observed" else "zero"
    model = genten.gcp(x.to_sparse(), 1, loss=loss, unstored=unstored, seed=0)
    m = full(*model)
    counted = x != 0 if form == "observed" else torch.ones_like(x).bool()
    given = x if form == "dense" else cells_of(x, x != 0)

    errors = counted * ((x - m) ** 2 if loss == "gaussian" else torch.xlogy(x, x / m) - x + m)
    entries = worst_entries(compare_with_own_data(model, given), 3)
    assert [errors[tuple(e.cell)] for e in entries] == errors.flatten().topk(3).values.tolist()
    for cell, *values in entries:
        assert values == pytest.approx([float(x[tuple(cell)]), float(m[tuple(cell)])])

    for mode in range(3):
        squares, events, cells = (
            (counted * t).transpose(0, mode).sum((1, 2)) for t in ((x - m) ** 2, (x + m) / 2, 1)
        )
        norms = (squares / cells if form == "observed" else squares).sqrt()
        expected = squares / events if loss == "poisson" else norms
        torch.testing.assert_close(model.residuals(given, mode), expected)


def test_slices_come_in_the_order_of_x_and_unknown_ones_are_nan():
    days = ["2024-01-01", "2024-01-02", "2024-01-04"]
    table = {"shop": list("aaabbb"), "day": days * 2, "v": [1, 2, 3, 2, 4, 6]}
    x, labels = genten.from_table(table, ["shop", "day"], value="v", calendar=True)
    model = genten.cp_als(x, 1, labels=labels, penalties={"day": genten.penalties.Smooth(1e-9)})
    assert model.residuals(x, "day").tolist() == pytest.approx(
        [0, 0, math.nan, 0], abs=1e-3, nan_ok=True
    )
    later = {"shop": ["b", "b"], "day": ["2024-01-03", "2024-01-04"], "v": [7, 5]}
    y, _ = genten.from_table(later, ["shop", "day"], value="v")
    assert model.residuals(y, "day").tolist() == pytest.approx([2, 1], abs=1e-3)
    with pytest.raises(ValueError, match="does not have the model's log1p"):
        model.residuals(genten.from_table(later, ["shop", "day"], value="v", log1p=True)[0], 0)
    with pytest.raises(ValueError, match="other labels than the model's 'shop': 'c'"):
        model.residuals(genten.from_table(later | {"shop": ["c", "b"]}, ["shop", "day"])[0], 0)
    with pytest.raises(ValueError, match=r"shape \(3, 4\), but the model has \(2, 4\)"):
        model.residuals(torch.ones(3, 4), 0)


def test_zeros_that_are_left_out_are_told():
    x = (torch.rand(6, 5) < 0.5).double()
    model = genten.gcp(x, 1, loss="bernoulli", seed=0)
    expected = full(*model).log1p() - x * full(*model).log()
    torch.testing.assert_close(model.residuals(x, 0), expected.mean(1))
    with pytest.warns(UserWarning, match="leaves out the zeros"):
        model.residuals(x.to_sparse(), 0)


def uneven_rates():
    """The first mode's slices differ a hundredfold in volume."""
    volumes = torch.logspace(-1, 1, 80).double()
    return torch.einsum("i,j,k->ijk", volumes, torch.rand(20) + 0.2, torch.linspace(0, 3, 24) ** 2)


@pytest.mark.parametrize("solver", [genten.gcp, genten.cp_als])
def test_the_worst_slices_are_neither_the_quiet_nor_the_busy_ones(solver):
    rows = []
    for seed in range(8):
        torch.manual_seed(seed)
        x = torch.poisson(uneven_rates())
        x[30] = x[30].flip(1)
        model = solver(x, 1, seed=0)
        sums = compare_with_own_data(model, cells_of(x, x != 0)).slice_sums([0])[0]
        first, *others = worst_slices(sums, model._objective, 5)
        assert first.row == 30
        assert first.deviations > 4 > others[0].deviations
        rows += [each.row for each in others]
    assert 20 < sum(rows) / len(rows) < 60


def test_counts_have_errors_near_one_at_any_volume():
    x = torch.poisson(uneven_rates())
    errors = genten.gcp(x, 1, seed=0).residuals(x.to_sparse(), 0)
    assert [errors[:20].mean(), errors[-20:].mean()] == pytest.approx([1, 1], abs=0.1)
