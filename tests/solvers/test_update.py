import copy
import itertools
import math
import pickle

import pytest
import torch
import xarray
from reference import full, icews14, least_cosine, random_factors, real_data, true_fit

import torch_genten as genten
from torch_genten.solvers.driver.run import Run
from torch_genten.solvers.online import used_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|cancel each other)")
SHAPE = (14, 12, 40)


def planted(rank=3, noise=0.0):
    factors = [f.abs() ** 2 for f in random_factors(SHAPE, rank)]
    return full(torch.ones(rank), factors) + noise * torch.randn(SHAPE), factors


def stream(model, x, first, step, mode=2, **options):
    for part in x.narrow(mode, first, x.shape[mode] - first).split(step, mode):
        model = genten.update(model, part.to_sparse(), mode, **options)
    return model


def poisson_loss(x, model):
    rates = full(*model)
    return float((rates - x * (rates + 1e-10).log()).sum())


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_an_exact_stream_stays_exact(mode, dtype):
    x, factors = planted()
    model = stream((torch.ones(3, dtype=dtype), [
        (f[:5] if m == mode % 3 else f).to(dtype) for m, f in enumerate(factors)
    ]), x, 5, 4, mode)  # fmt: skip
    assert model.weights.dtype == dtype
    assert true_fit(x, model) > 0.999
    assert model.new_slices.explained == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("forget", [1.0, 0.25])
def test_a_step_is_least_squares_on_the_models_values_and_the_new_slices(forget):
    x, _ = planted(noise=1.0)
    old = genten.cp_als(x[..., :30], 3, seed=0)
    new = genten.update(old, x[..., 30:], 2, forget, tol=1e-13, max_iter=2000)
    new = genten.update(old := new, x[..., :5], 2, forget, tol=1e-13, max_iter=2000)
    target = torch.cat([full(*old), x[..., :5]], 2)
    discounts = torch.tensor([forget**2] * 30 + [forget] * 10 + [1.0] * 5)
    factors = [factor.clone().requires_grad_() for factor in new.factors]
    ((target - full(new.weights, factors)).square() * discounts).sum().backward()
    assert max(factor.grad.abs().max() for factor in factors) < 1e-6 * target.square().sum()


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"nonnegative": [1]}, {"l2": 20.0}])
def test_it_ends_near_a_refit_and_knows_its_fit(options):
    x, _ = planted(noise=1.0)
    model = stream(genten.cp_als(x[..., :10], 3, seed=0, **options), x, 10, 1)
    refit = genten.cp_als(x, 3, init=model, **options)
    assert true_fit(x, model) == pytest.approx(refit.fit, rel=0.01)
    assert model.fit == pytest.approx(true_fit(x, model), rel=0.01)
    assert float(model.weights.sum() / refit.weights.sum()) == pytest.approx(1, rel=0.02)
    assert model._objective == refit._objective
    assert all(model.factors[mode].min() >= 0 for mode in refit._objective.nonnegative_modes)


@pytest.mark.parametrize("l2", [0.0, 1.0])
def test_counts_end_near_a_refit_and_know_their_loss(l2, dtype):
    rates, factors = planted()
    x = torch.poisson(rates).to(dtype)
    model = stream(genten.gcp(x[..., :15], 3, seed=0, l2=l2), x, 15, 5)
    refit = genten.gcp(x, 3, init=model, l2=l2)
    assert poisson_loss(x, model) == pytest.approx(poisson_loss(x, refit), rel=0.01)
    assert model.history[-1].loss == pytest.approx(refit.history[-1].loss, rel=0.01)
    assert full(*model).sum() == pytest.approx(float(full(*refit).sum()), rel=0.01)
    assert least_cosine(model.factors, factors) > 0.97
    assert (model.fit, model._counts_events) == (None, True)


@pytest.mark.parametrize("forget", [1.0, 0.5])
def test_counts_at_rank_one_are_the_products_of_the_discounted_margins(forget):
    x = torch.poisson(torch.full((4, 5, 6), 2.0, dtype=torch.float64))
    model = stream(genten.gcp(x[..., :2], 1, tol=1e-12), x, 2, 2, forget=forget, tol=1e-12)
    counted = x * torch.tensor([forget**2, forget, 1.0]).repeat_interleave(2)
    margins = [counted.sum((1, 2)), counted.sum((0, 2)), x.sum((0, 1))]
    expected = full(1 / counted.sum()[None] ** 2, [margin[:, None] for margin in margins])
    torch.testing.assert_close(full(*model), expected)


@pytest.mark.also_on("torch")
def test_the_report_of_least_squares_on_paper():
    model = torch.ones(1), [torch.tensor([[1.0], [0.0]]), torch.ones(1, 1)]
    met = genten.update(model, torch.tensor([[3.0, 0, 0], [4, 2, 0]]), 1).new_slices
    assert met.errors.tolist() == pytest.approx([4, 2, 0])
    assert met.by_slice.tolist() == pytest.approx([9 / 25, 0, 0])
    assert met.explained == pytest.approx(9 / 29)


@pytest.mark.also_on("torch")
def test_the_report_of_counts_on_paper():
    model = genten.gcp(torch.tensor([[3.0], [1.0]]).double(), 1)
    assert model.new_slices is None
    met = genten.update(model, torch.tensor([[6.0, 4], [2, 0]]), 1).new_slices
    # The second slice is (4, 0) where (3, 1) was expected: squares of 2, among 4 events.
    assert met.errors.tolist() == pytest.approx([0, 2 / 4], abs=1e-5)
    assert met.by_slice.tolist() == pytest.approx([1, 1 - math.log(4 / 3) / math.log(2)], abs=1e-5)


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_a_planted_change_shows_in_its_step(solver):
    x = torch.poisson(planted()[0] + 0.1)
    x[:3, -3:, 26] += x[..., 26].norm().round()
    model, explained = solver(x[..., :20], 3, seed=0), []
    for day in range(20, 30):
        model = genten.update(model, x[..., day, None], 2)
        explained.append(model.new_slices.explained)
    assert explained.index(min(explained)) == 6


@pytest.mark.parametrize("nonnegative", [False, True])
def test_forgetting_follows_a_pattern_that_shares_no_row_with_the_old(nonnegative, dtype):
    x = torch.zeros(6, 6, 80, dtype=dtype)
    x[:3, :3, :50], x[3:, 3:, 50:] = 1, 1
    first = genten.cp_als(x[..., :50], 1, seed=0, nonnegative=nonnegative)
    kept, followed = (stream(first, x, 50, 5, forget=forget) for forget in (1.0, 0.05))
    torch.testing.assert_close(full(*kept)[..., :50], x[..., :50].double(), atol=1e-3, rtol=0)
    torch.testing.assert_close(full(*followed)[..., -5:], x[..., -5:].double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_slices_that_are_long_forgotten_keep_their_rows(solver):
    x = planted(rank=1)[0].float()
    model = stream(solver(x[..., :4], 1, seed=0), x, 4, 1, forget=0.01)
    assert true_fit(x, model) > 0.99
    assert len(model._stream.discounts) < 6


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
@pytest.mark.parametrize("fixed", [[0], [0, 1]])
@pytest.mark.parametrize("l2", [0.0, 5.0])
def test_fixed_modes_stay_and_the_rest_ends_near_a_refit(solver, fixed, l2):
    rates, factors = planted()
    x, options = torch.poisson(rates), {"fixed_modes": fixed, "l2": l2, "tol": 1e-8}
    first = solver(x[..., :20], 3, init=[*factors[:2], factors[2][:20]], **options)
    model = stream(first, x, 20, 4)
    assert all(torch.equal(model.factors[mode], factors[mode]) for mode in fixed)
    refit = solver(x, 3, init=model, **options)
    assert (full(*model) - full(*refit)).norm() < 0.02 * full(*refit).norm()
    assert model.history[-1].loss == pytest.approx(refit.history[-1].loss, rel=0.03)


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_a_fixed_mode_that_grows_keeps_its_old_rows(solver):
    x, factors = planted()
    start = [*factors[:2], factors[2][:30]]
    old = solver(x[..., :30], 3, init=start, fixed_modes=[1, 2])
    model = genten.update(old, x[..., 30:], 2, forget=0.3)
    assert torch.equal(model.factors[2][:30], start[2])
    assert true_fit(x, model) > 0.999
    with pytest.warns(UserWarning, match="'mode 1' is fixed, so its 12 new rows are zero"):
        wider = genten.update(old, x[..., 30:].repeat(1, 2, 1), 2)
    assert torch.equal(wider.factors[1], torch.cat([start[1], 0 * start[1]]))


def test_components_keep_their_places():
    x = torch.zeros(2, 2, 3).index_put_(
        tuple(torch.tensor([[0, 1, 1]] * 2 + [[0, 1, 2]])), torch.tensor([2.0, 1, 9])
    )
    model = genten.update(genten.cp_als(x[..., :2], 2, init="svd"), x[..., 2:], 2)
    assert model.weights.tolist() == pytest.approx([2, 82**0.5], rel=1e-3)


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_other_modes_grow(solver):
    x = planted(rank=1)[0]
    x[10:, :, :20] = x[:, 9:, :20] = 0
    model = genten.update(solver(x[:10, :9, :20], 1, seed=0), x[..., 20:], 2)
    assert model._shape == SHAPE
    torch.testing.assert_close(full(*model), full(*solver(x, 1, seed=0)), rtol=0.02, atol=0.02)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.also_on("torch")
def test_extreme_values(scale):
    x = planted(noise=0.5)[0].float()
    old, scaled = (genten.cp_als(x[..., :30] * s, 3, seed=0) for s in (1, scale))
    new, scaled = genten.update(old, x[..., 30:], 2), genten.update(scaled, x[..., 30:] * scale, 2)
    assert scaled.fit == pytest.approx(new.fit, rel=1e-3)
    assert scaled.new_slices.explained == pytest.approx(new.new_slices.explained, rel=1e-3)


@pytest.mark.parametrize("solver", [genten.cp_als, genten.gcp])
def test_empty_slices_and_an_empty_past(solver):
    x, nothing = planted(rank=1)[0], torch.zeros(14, 12, 2, dtype=torch.float64)
    model = genten.update(solver(x, 1, seed=0), nothing.to_sparse(), 2)
    assert true_fit(torch.cat([x, nothing], 2), model) > 0.999
    model = genten.update(solver(nothing, 1, seed=0), x, 2)
    assert true_fit(torch.cat([nothing, x], 2), model) > 0.999


def test_nothing_is_changed_and_a_stored_stream_goes_on_alike(tmp_path):
    x = planted(noise=1.0)[0]
    model = stream(genten.cp_als(x[..., :20], 2, seed=0, holdout=0.1), x, 20, 10, forget=0.5)
    assert model.held_out is None
    genten.save(model, tmp_path / "m.safetensors")
    before, random = copy.deepcopy(model), torch.get_rng_state()
    twins = model, genten.load(tmp_path / "m.safetensors"), pickle.loads(pickle.dumps(model))
    first, *others = (genten.update(twin, x[..., :3], 2, 0.5) for twin in twins)
    torch.testing.assert_close(list(map(tuple, others)), [tuple(first)] * 2)
    torch.testing.assert_close(tuple(model), tuple(before), rtol=0, atol=0)
    assert (model._objective, model._stream) == (before._objective, before._stream)
    assert torch.equal(random, torch.get_rng_state())


MONDAY = {"user": ["ann", "bo"], "item": ["tea", "tea"], "day": ["mon", "mon"], "n": [3, 4]}
TUESDAY = {"user": ["al", "bo"], "item": ["pie", "tea"], "day": ["tue", "tue"], "n": [9, 8]}
MODES = ["user", "item", "day"]


def fitted(**options):
    x, labels = genten.from_table(MONDAY, MODES, value="n", **options)
    return genten.cp_als(x, 3, labels=labels, init=[torch.eye(3)[:n] + 0.1 for n in x.shape])


@pytest.mark.parametrize("modes", [MODES, MODES[::-1]])
def test_a_table_is_matched_by_label(modes):
    model = genten.update(
        fitted(), genten.from_table(TUESDAY, modes, value="n")[0], "day", tol=1e-9
    )
    assert model.labels == {
        "user": ["ann", "bo", "al"],
        "item": ["tea", "pie"],
        "day": ["mon", "tue"],
    }
    cells = [[0, 1, 2, 1], [0, 0, 1, 0], [0, 0, 1, 1]]
    assert model.predict(cells).tolist() == pytest.approx([3, 4, 9, 8], abs=0.05)


@pytest.mark.parametrize("again", [False, True])
def test_the_models_transform_is_applied_once(again):
    options = {"log1p": True, "scale": "user"}
    x, _ = genten.from_table(TUESDAY, MODES, value="n", **(options if again else {}))
    model = genten.update(fitted(**options), x, "day", tol=1e-9)
    assert model.transform["divisors"] == pytest.approx([math.log(n) for n in (4, 5, 10)])
    found = model.predict([[2, 1], [1, 0], [1, 1]]).tolist()
    assert found == pytest.approx([1, math.log(9) / math.log(5)], abs=0.02)


def test_rows_without_labels_go_by_position():
    x = torch.ones(3, 1, 1)
    with pytest.warns(UserWarning, match="'user' were labelled by number"):
        model = genten.update(fitted(), x, 2, labels={"day": ["tue"]})
    assert model.labels == {"user": ["ann", "bo", "row 2"], "item": ["tea"], "day": ["mon", "tue"]}
    numbered = genten.cp_als(x, 1, labels=[range(3), ["a"], [2024]])
    assert genten.update(numbered, x, 2).labels["mode 2"] == ["2024", "2025"]


def test_an_xarray_is_matched_by_its_coordinates_or_else_counts_on():
    x = xarray.DataArray([[1.0, 2], [3, 6]], dims=["shop", "day"], coords={"shop": ["a", "b"]})
    model = genten.update(genten.cp_als(x, 1), x[::-1].T, "day")
    assert model.labels == {"shop": ["a", "b"], "day": ["0", "1", "2", "3"]}
    assert full(*model)[1].tolist() == pytest.approx([3, 6, 3, 6])


def test_labels_that_cannot_be_matched_are_warned_of():
    x, _ = genten.from_table(TUESDAY | {"item": ["1", "2"]}, MODES, value="n")
    with pytest.warns(UserWarning, match="knows none of the labels in 'item'"):
        genten.update(fitted(), x, 2)
    with pytest.warns(UserWarning, match="by position"):
        genten.update(tuple(fitted()), x, 2)


def test_a_model_that_explains_almost_nothing_is_warned_of():
    x = torch.eye(40, dtype=torch.float64)
    with pytest.warns(UserWarning, match="fit is below 0.05"):
        genten.update(genten.cp_als(x[:, :30], 1, seed=0), x[:, 30:], 1)


def test_a_doubt_names_the_component_in_its_place():
    factors = [torch.eye(2, dtype=torch.float64)] * 3
    model = genten.CPModel(factors[0][1] * 10, factors, method={"l2": 0.1})
    with pytest.warns(UserWarning, match="Component 1 of 2 collapsed"):
        genten.update(model, torch.tensor([[0.0, 0], [0, 5]])[..., None], 2)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_entries_with_any_strides(order):
    indices = torch.tensor([[0, 0], [1, 0], [2, 0]], dtype=torch.int32)[order].T
    x = indices, torch.tensor([[2.0, 0], [4, 0], [6, 0]])[order][:, 0], (3, 1)
    model = genten.update(
        (torch.ones(1), [torch.tensor([[1.0], [2], [3]]), torch.ones(1, 1)]), x, 1
    )
    assert full(*model)[:, 1].tolist() == pytest.approx([2, 4, 6], rel=1e-5)
    assert genten.tucker(x, 1).core.abs().item() == pytest.approx(56**0.5)


ONES = torch.ones(2, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: genten.update(fitted(), ONES, 2, 0), "forget is 0"),
        (lambda: genten.update(fitted(), ONES, 2, 1.5), "forget is 1.5"),
        (lambda: genten.update(fitted(), ONES, "date"), "mode is 'date'"),
        (lambda: genten.update(fitted(), ONES[0], 1), "has 3 modes"),
        (lambda: genten.update(fitted(), ONES[:1], 2), "at least as long"),
        (lambda: genten.update(fitted(), ONES[..., :0], 2), "at least 1"),
        (lambda: genten.update(fitted(), ONES * math.nan, 2), r"nan at coordinate \(0, 0, 0\)"),
        (lambda: genten.update(fitted(), ONES, 2, labels={"day": ["mon"]}), "already has 'mon'"),
        (lambda: genten.update(fitted(), ONES, 2, labels={"day": [1, 2]}), "has 2 labels"),
        (lambda: genten.update(fitted(), ONES, 2, labels={"user": [1, 1]}), "label twice"),
        (lambda: genten.update(fitted(), ONES, 2, labels={"hour": [1]}), "the model's modes"),
        (lambda: genten.update(tuple(fitted()), ONES, 2, labels={"day": [1]}), "has none"),
        (lambda: genten.update(fitted(log1p=True), ONES, 2, labels={"day": [1]}), "every mode"),
        (
            lambda: genten.update(fitted(), genten.from_table(TUESDAY, MODES, log1p=True)[0], 2),
            "log1p",
        ),
        (lambda: genten.update(genten.gcp(ONES, 1), -ONES, 2), "poisson"),
        (lambda: genten.update(genten.cp_complete(ONES, 1, l2=0), ONES, 2), "stored entries alone"),
        (lambda: genten.update(genten.gcp(ONES, 1, loss="gamma", max_iter=1), ONES, 2), "gamma"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def in_twenty_parts(x, mode, solver):
    bounds = [round(part * x.shape[mode] / 20) for part in range(21)]
    first, *rest = (x.narrow_copy(mode, a, b - a) for a, b in itertools.pairwise(bounds))
    model = solver(first, 8, seed=0)
    for part in rest:
        model = genten.update(model, part, mode)
    return model, solver(x, 8, init=model)


def test_real_facts_end_within_a_twentieth_of_a_refit():
    x = genten.load(real_data("codex-m.tns.gz"))
    model, refit = in_twenty_parts(x, 0, genten.cp_als)
    assert model.fit == pytest.approx(refit.fit, rel=0.05)


def test_real_events_end_within_a_twentieth_of_a_refit():
    model, refit = in_twenty_parts(icews14(), 3, genten.gcp)
    assert model.history[-1].loss == pytest.approx(refit.history[-1].loss, rel=0.05)


@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp])
def test_unused_rows_are_left_out_and_change_nothing(solve, monkeypatch):
    ids = torch.randperm(5000)[:30]
    columns = [torch.rand(n, 1).double() + 0.5 for n in (30, 6, 5)]
    dense = torch.poisson(9 * full(torch.ones(1).double(), columns))
    dense[20:, :, :3] = 0  # these users come with the update

    def spread_out(part):
        at = part.nonzero().T
        return torch.stack([ids[at[0]], *at[1:]]), part[tuple(at)], (5000, *part.shape[1:])

    model = solve(spread_out(dense[..., :3]), 1, seed=0)
    lengths, run = [], Run.solve
    monkeypatch.setattr(
        Run,
        "solve",
        lambda r, problem: lengths.append(problem.data.tensor.shape[0]) or run(r, problem),
    )
    found = genten.update(model, spread_out(dense[..., 3:]), 2, tol=1e-12)
    monkeypatch.setattr(used_rows, "_MOST_USED", 0)
    expected = genten.update(model, spread_out(dense[..., 3:]), 2, tol=1e-12)
    assert lengths[0] <= 31 < lengths[1]
    torch.testing.assert_close(full(*found), full(*expected), rtol=1e-4, atol=1e-6)
    assert found.new_slices.explained == pytest.approx(expected.new_slices.explained, rel=1e-4)
