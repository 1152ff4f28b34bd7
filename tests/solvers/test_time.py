"""Unknown slices, the learned strength of `Smooth`, and forecasts."""

import datetime
import functools
import math
import pickle
import warnings

import pytest
import torch
from penalised import objective_of, room_to_improve, roughness_matrix, with_weights_inside
from reference import full

import torch_genten as genten
from torch_genten.io.loading import read
from torch_genten.penalties import L1, Smooth, Unimodal
from torch_genten.results.calendars import following_labels

DAYS = [str(datetime.date(2024, 2, 1) + datetime.timedelta(day)) for day in range(49)]
ABSENT = [9, 20, 21, 22, 34]
MODES = ["place", "day", "hour"]
SOLVERS = {
    "cp_als": genten.cp_als,
    "cp_complete": genten.cp_complete,
    "poisson": genten.gcp,
    "robust": functools.partial(
        genten.gcp, loss=lambda x, m: (9 + (x - m).square()).sqrt(), max_iter=8
    ),
}


def weekly_rates():
    """Returns place × day × hour, with weekdays, weekends and a slow rise."""
    days = torch.arange(49.0).double()
    weekend = (days % 7 >= 5).double()
    by_day = torch.stack([(1.2 - weekend) * (1 + days / 40), 0.3 + weekend], 1)
    return full(
        torch.full((2,), 60.0).double(),
        [torch.rand(6, 2).double(), by_day, torch.rand(4, 2).double()],
    )


def table_of(counts, days):
    cells = [(p, d, h) for p in range(len(counts)) for d in days for h in range(counts.shape[2])]
    places, rows, hours = zip(*cells, strict=True)
    values = [float(counts[cell]) for cell in cells]
    return {"place": places, "day": [DAYS[row] for row in rows], "hour": hours, "n": values}


def weekday_means(counts, known):
    return torch.stack(
        [counts[:, [k for k in known if k % 7 == day % 7]].mean(1) for day in range(49)], 1
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_absent_days_and_the_next_week_beat_the_weekday_s_mean(solver):
    rates = weekly_rates()
    counts, known = torch.poisson(rates), sorted(set(range(42)).difference(ABSENT))
    x, labels = genten.from_table(table_of(counts, known), MODES, value="n", calendar=True)
    assert labels["day"] == DAYS[:42]
    with warnings.catch_warnings(action="error"):
        model = SOLVERS[solver](x, 2, penalties={"day": Smooth(period=7)}, labels=labels, seed=0)
    longer = model.forecast("day", 7)
    assert longer.labels["day"] == DAYS
    assert full(*longer)[:, :42].equal(full(*model))
    errors, baseline = full(*longer) - rates, weekday_means(counts, known) - rates
    for days in (ABSENT, range(42, 49)):
        assert errors[:, days].norm() < 0.7 * baseline[:, days].norm()
    torch.testing.assert_close(model.factors[1].norm(dim=0), torch.ones(2).double())


@pytest.mark.parametrize("more", [{}, {"nonnegative": True}])
@pytest.mark.parametrize("loss", ["gaussian", "poisson", "bernoulli-logit"])
def test_the_objective_leaves_out_missing_slices_and_cells(loss, more):
    x = torch.poisson(weekly_rates()[:, :14] / 20)
    x = x.clamp(max=1) if loss == "bernoulli-logit" else x
    unknown = torch.rand(x.shape) < 0.1
    unknown[:, [0, 5, 6]] = True
    penalties = {1: Smooth(0.3)}
    given = x.masked_fill(unknown, math.nan).to_sparse()
    model = genten.gcp(
        given,
        1,
        loss=loss,
        missing=unknown.nonzero().T,
        penalties=penalties,
        seed=0,
        tol=1e-9,
        **more,
    )

    def cell_losses(m):
        terms = {
            "gaussian": lambda: (x - m).square(),
            "poisson": lambda: m - x * m.log(),
            "bernoulli-logit": lambda: m.exp().log1p() - x * m,
        }
        return terms[loss]() * ~unknown

    expected = objective_of(with_weights_inside(model), cell_losses, penalties)
    assert model.history[-1].loss == pytest.approx(float(expected))
    assert room_to_improve(model, cell_losses, penalties, bool(more) or loss == "poisson") < 1e-5


@pytest.mark.parametrize("holdout", [0, 0.2])
@pytest.mark.parametrize("solver", SOLVERS)
def test_without_smooth_an_unknown_slice_is_warned_of_and_changes_nothing(solver, holdout):
    rates = weekly_rates()[:, :14]
    known = [0, 1, 2, 5, 6, 7, 8, 9, 12, 13]
    x, labels = genten.from_table(table_of(rates, known), MODES, value="n", calendar=True)
    with pytest.warns(
        UserWarning, match="nothing is known of 4 whole slices of 'day', such as '2024-02-04'"
    ):
        model = SOLVERS[solver](x.float(), 2, labels=labels, seed=0, holdout=holdout)
    assert (full(*model) - rates)[:, known].norm() < 0.03 * rates.norm()
    if holdout and solver == "cp_als":
        assert model.held_out < 0.03 * rates.mean()


def test_the_tensor_alone_and_its_file_know_the_absent_dates(tmp_path):
    x, labels = genten.from_table(
        table_of(weekly_rates(), [0, 1, 3]), MODES, value="n", calendar=True
    )
    torch.save((x, labels), tmp_path / "x.pt")
    genten.save(x, tmp_path / "x.safetensors", labels=labels)
    loaded, loaded_labels = torch.load(tmp_path / "x.pt")
    from_file = read([tmp_path / "x.safetensors"]).labels
    for given, named in [
        (genten.prepare(x), None),
        (loaded, None),
        (x.clone(), loaded_labels),
        (x.clone(), from_file),
    ]:
        with pytest.warns(UserWarning, match="nothing is known of 1 whole"):
            genten.cp_als(given, 1, labels=named)
    with pytest.warns(UserWarning, match="tucker fits them as slices of zeros"):
        genten.tucker(x, 1)
    # Once a slice has entries, it is known whatever the labels say.
    with warnings.catch_warnings(action="error"):
        genten.cp_als(x.to_dense() + 1, 1, labels=labels)


def test_a_peak_is_not_split_by_an_unknown_slice():
    column = torch.tensor([1.0, 2, 3, 99, 5, 4, 1]).double()
    x, missing = torch.outer(column, torch.ones(2).double()), [[3, 3], [0, 1]]
    with pytest.warns(UserWarning, match="nothing is known of 1 whole slice of 'mode 0'"):
        model = genten.cp_als(x, 1, penalties={0: Unimodal()}, missing=missing, seed=0)
    assert full(*model)[:, 0].tolist() == pytest.approx([1, 2, 3, 4, 5, 4, 1], rel=1e-4)


def test_the_learned_strength_follows_the_noise_and_is_near_the_best():
    curve = torch.linspace(0, 9, 150).double().sin()[:, None] + 2
    clean = full(
        torch.ones(1).double(), [curve, torch.rand(9, 1).double(), torch.rand(5, 1).double()]
    )
    noise, strengths = torch.randn_like(clean), []
    for size in (0.02, 1):
        models = [
            genten.cp_als(clean + size * noise, 1, penalties={0: Smooth(s)}, seed=0)
            for s in (None, 0.01, 0.3, 3, 30, 300)
        ]
        learned, *given = ((full(*model) - clean).norm() for model in models)
        assert learned < 1.25 * min(given)
        strengths.append(models[0].penalties[0][0].strength)
    assert strengths[1] > 10 * strengths[0]


def test_a_checkpoint_keeps_the_learned_strength(tmp_path):
    call = functools.partial(
        genten.cp_als,
        torch.poisson(weekly_rates()),
        2,
        seed=0,
        tol=0,
        penalties={1: Smooth(period=7)},
    )
    call(max_iter=2, checkpoint=tmp_path / "c")
    resumed, unbroken = call(max_iter=5, checkpoint=tmp_path / "c", resume=True), call(max_iter=5)
    assert full(*resumed).equal(full(*unbroken))
    assert genten.load(tmp_path / "c").penalties == unbroken.penalties


@pytest.mark.parametrize("smooth", [Smooth(1), Smooth((0.2, 3), 7)], ids=repr)
def test_a_forecast_is_the_least_rough_way_on(smooth, tmp_path):
    model = genten.cp_als(
        torch.poisson(weekly_rates()), 2, penalties={1: smooth}, seed=0, max_iter=3
    )
    longer, matrix = model.forecast(1, 10), roughness_matrix(smooth, 59)
    expected = -torch.linalg.solve(matrix[49:, 49:], matrix[49:, :49] @ model.factors[1])
    torch.testing.assert_close(longer.factors[1][49:], expected)
    assert model._shape == (6, 49, 4)
    genten.save(longer, tmp_path / "m.safetensors")
    for stored in (genten.load(tmp_path / "m.safetensors"), pickle.loads(pickle.dumps(longer))):
        assert stored._gaps == {1: list(range(49, 59))}
        torch.testing.assert_close(
            full(*stored.forecast(1, 1)), full(*model.forecast(1, 11)), rtol=1e-2, atol=0
        )


@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp])
def test_an_update_fills_the_dates_that_its_table_lacks(solve):
    rates = weekly_rates()
    x, labels = genten.from_table(table_of(rates, range(35)), MODES, value="n", calendar=True)
    model = solve(x, 2, penalties={"day": Smooth(1e-3, 7)}, labels=labels, seed=0)
    more, _ = genten.from_table(table_of(rates, [35, 36, 38, 39]), MODES, value="n", calendar=True)
    model = genten.update(model, more, "day")
    assert (full(*model) - rates[:, :40])[:, 37].norm() < 0.05 * rates[:, 37].norm()
    assert model._gaps == {1: [37]}


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ("2024-02-27 2024-02-28", "2024-02-29 2024-03-01"),
        ("2024-02-01 2024-02-02 2024-02-05", "2024-02-06 2024-02-07"),
        ("2024-01-01 2024-01-08", "2024-01-15 2024-01-22"),
        ("2023-10-01 2023-11-01 2023-12-01", "2024-01-01 2024-02-01"),
        ("2023-10-31 2023-11-30 2023-12-31", "2024-01-31 2024-02-29"),
        ("2020-W51 2020-W52", "2020-W53 2021-W01"),
        ("2023-11 2023-12", "2024-01 2024-02"),
        ("2023Q2 2023Q3", "2023Q4 2024Q1"),
        ("2024-01-01T22:00:00Z 2024-01-01T23:00:00Z", "2024-01-02T00:00:00Z 2024-01-02T01:00:00Z"),
        ("2024-01-01T10:00 2024-01-01T10:15", "2024-01-01T10:30 2024-01-01T10:45"),
        ("2022 2023", "2024 2025"),
        ("0.1 0.3", "0.5 0.7"),
        ("a +1", "+2 +3"),
    ],
)
def test_labels_go_on(labels, following):
    assert following_labels(labels.split(), 2) == following.split()


def test_what_is_refused_or_warned_of():
    x = weekly_rates()
    with pytest.raises(ValueError, match="ties the rows of 'mode 1' together"):
        genten.cp_als(x, 1, penalties={1: L1(1)}).forecast(1, 3)
    cyclic = genten.cp_als(x, 1, penalties={1: Smooth(period=7, cyclic=True)})
    with pytest.raises(ValueError, match="is cyclic"):
        cyclic.forecast(1, 3)
    with pytest.raises(ValueError, match="steps is 0"):
        cyclic.forecast(1, 0)
    with pytest.raises(ValueError, match="needs 3 known slices"):
        genten.cp_als(x[:, :2], 1, penalties={1: Smooth()})
    with pytest.raises(ValueError, match="has Smooth twice"):
        genten.cp_als(x, 1, penalties={1: [Smooth(), Smooth(1, 7)]})
    y, labels = genten.from_table(table_of(x, [0, 1, 2, 5]), MODES, value="n")
    with pytest.warns(UserWarning, match="have gaps or are out of order.*calendar=True"):
        genten.cp_als(y, 1, penalties={1: Smooth(1)}, labels=labels)
    y, labels = genten.from_table(
        table_of(x, [d for d in range(21) if d % 7 != 3]), MODES, value="n", calendar=True
    )
    with pytest.warns(UserWarning, match="row 3 and all that are whole periods from it"):
        model = genten.cp_als(y, 2, penalties={1: Smooth(period=7)}, labels=labels)
    assert full(*model).abs().max() < 2 * x.max()
