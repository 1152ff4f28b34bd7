"""The option `penalties`, against sums on paper and a dense objective that autograd follows."""

import functools
import itertools
import math
import pickle
import warnings

import pytest
import torch
from penalised import (
    Below,
    FewRows,
    bumps,
    objective_of,
    room_to_improve,
    roughness_matrix,
    with_weights_inside,
)
from reference import full, hubs, least_cosine, random_sparse
from safetensors import safe_open

import torch_genten as genten
from torch_genten.penalties import L1, Penalty, Simplex, Smooth, Unimodal
from torch_genten.solvers.als import focused
from torch_genten.solvers.gcp import quasi_newton

SMOOTHS = [
    Smooth(2),
    Smooth(2, cyclic=True),
    Smooth(2, 3),
    Smooth((0.1, 5), 4, cyclic=True),
    Smooth((0, 5), 3),
]
CONVEX = {
    "L1": {0: L1(0.5)},
    "L1 everywhere": {mode: L1(0.2) for mode in range(3)},
    "Smooth": {1: Smooth(2)},
    "a period and a cycle": {1: Smooth(0.5, 5), 2: Smooth(1, cyclic=True)},
    "both": {0: L1(0.3), 1: [Smooth(2), L1(0.2)]},
}


def problem(solver):
    """Returns a call that lacks only its options, and the loss of each cell of a dense model."""
    _, x = bumps()
    if solver == "cp_als":
        return functools.partial(genten.cp_als, x, 3), lambda m: (x - m).square()
    if solver == "cp_complete":
        known = torch.rand(x.shape) < 0.6
        call = functools.partial(genten.cp_complete, x.where(known, math.nan), 3, l2=0)
        return call, lambda m: (x - m).square() * known
    if solver == "poisson":
        counts = torch.poisson(5 * x.clamp(min=0))
        call = functools.partial(genten.gcp, counts.to_sparse(), 3)
        return call, lambda m: m - counts * (m + 1e-10).log()

    def robust(data, model):
        return (1 + (data - model).square()).sqrt()

    return functools.partial(genten.gcp, x, 3, loss=robust), functools.partial(robust, x)


@pytest.mark.parametrize("smooth", SMOOTHS, ids=repr)
def test_smooth_has_the_formula_of_the_manual(smooth):
    rows, matrix = torch.randn(11, 3).double(), roughness_matrix(smooth, 11)
    assert smooth.value(rows) == pytest.approx(float((rows * (matrix @ rows)).sum()))
    expected = torch.linalg.solve(torch.eye(11) + 2 * 0.7 * matrix, rows)
    torch.testing.assert_close(smooth.prox(rows, 0.7), expected)


def test_the_other_proximal_steps_on_paper():
    column = torch.tensor([[1.0], [-0.25], [0.5]])
    assert L1(1).prox(column, 0.5).flatten().tolist() == [0.5, 0, 0]
    assert Simplex().prox(column, 1).flatten().tolist() == [0.75, 0, 0.25]
    assert Unimodal().prox(column, 1).flatten().tolist() == [1, 0.125, 0.125]
    for constraint in (Simplex(), Unimodal()):
        assert (constraint.value(column), constraint.value(constraint.prox(column, 1))) == (
            math.inf,
            0,
        )


@pytest.mark.also_on("torch", "triton")
@pytest.mark.parametrize(
    ("penalty", "rows", "loss"),
    [
        # With the other factor fixed at 2, the entries a minimise Σ (x − 2 a)² plus their penalty.
        (L1(8), [3, 0, -1], 4 + 1 + 4 + 8 * 4),
        (FewRows(8), [3, 0, -1], 4 + 1 + 4 + 8 * 4),
        ([L1(8), Below(2)], [2, 0, -1], 16 + 1 + 4 + 8 * 3),
        (Smooth(4), [2.375, 0.75, -0.625], 3.25**2 + 0.5**2 + 2.75**2 + 4 * (1.625**2 + 1.375**2)),
    ],
)
def test_a_fit_on_paper(penalty, rows, loss):
    x, start = torch.tensor([[8.0], [1], [-4]]).double(), [torch.ones(3, 1), torch.tensor([[2.0]])]
    model = genten.cp_als(x, 1, penalties={0: penalty}, init=start, fixed_modes=[1])
    assert (model.factors[0] * model.weights).flatten().tolist() == pytest.approx(rows)
    assert model.history[-1].loss == pytest.approx(loss)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("solver", ["cp_als", "cp_complete", "poisson", "robust"])
def test_the_loss_is_the_objective_and_its_minimum(solver, name):
    call, cell_losses = problem(solver)
    model = call(penalties=CONVEX[name], seed=0, tol=1e-7)
    losses = [record.loss for record in model.history]
    expected = objective_of(with_weights_inside(model), cell_losses, CONVEX[name])
    assert losses[-1] == pytest.approx(float(expected))
    assert all(now <= before + 1e-5 * abs(before) for before, now in itertools.pairwise(losses))
    assert room_to_improve(model, cell_losses, CONVEX[name], solver == "poisson") < 1e-4
    if 0 in CONVEX[name]:
        assert (model.factors[0] == 0).double().mean() > 0.1


@pytest.mark.parametrize(
    "penalties", [CONVEX["both"], {0: FewRows(1), 1: Smooth(1)}], ids=["ours", "own"]
)
@pytest.mark.parametrize("solver", ["cp_als", "cp_complete"])
def test_beside_nonnegative(solver, penalties):
    call, cell_losses = problem(solver)
    model = call(penalties=penalties, nonnegative=True, seed=0)
    assert min(factor.min() for factor in model.factors) == 0
    assert room_to_improve(model, cell_losses, penalties, nonnegative=True) < 1e-4


def test_each_penalty_brings_a_noisy_fit_nearer_to_the_truth():
    planted, x = bumps((30, 60, 8), noise=0.6)
    clean = full(torch.ones(3).double(), planted)

    def error(penalties):
        return (full(*genten.cp_als(x, 3, penalties=penalties, seed=0)) - clean).norm()

    for penalties in ({0: L1(0.6)}, {1: Smooth(2)}, {1: Unimodal()}, {0: Simplex()}):
        assert error(penalties) < error(None), penalties


def test_l1_finds_the_planted_zeros_whatever_the_start_s_scale():
    planted, x = bumps(noise=0.05)
    for scales in ([1, 1, 1], [1e-4, 1e4, 1]):
        start = [scale * torch.rand_like(f) for scale, f in zip(scales, planted, strict=True)]
        model = genten.cp_als(x, 3, penalties={0: L1(0.5)}, init=start, max_iter=300, tol=0)
        assert least_cosine(model.factors, planted) > 0.98
        assert sorted((model.factors[0] == 0).T.tolist()) == sorted((planted[0] == 0).T.tolist())


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete])
def test_constraints_hold_exactly_together(solve):
    _, x = bumps(noise=0.3)
    penalties = {0: [Simplex(), L1(0.3)], 1: [Unimodal(), Smooth(0.1), L1(0.1), Simplex()]}
    model = solve(x, 3, penalties=penalties, seed=0)
    first, second, _ = model.factors
    assert Simplex().value(first) == Simplex().value(second) == Unimodal().value(second) == 0
    assert (first == 0).any()
    assert model.weights.tolist() == sorted(model.weights.tolist(), reverse=True)
    assert model.fit == pytest.approx(float(1 - (x - full(*model)).norm() / x.norm()))


def test_unimodal_turns_a_column_that_starts_as_a_valley():
    planted, x = bumps(noise=0.01)
    start = [planted[0], -planted[1], -planted[2]]
    model = genten.cp_als(x, 3, penalties={1: Unimodal()}, init=start)
    assert Unimodal().value(model.factors[1]) == 0
    assert least_cosine(model.factors, planted) > 0.99


def test_a_limit_on_the_scale_is_not_dodged():
    model = genten.cp_als(bumps()[1], 3, penalties={0: Below(0.5)}, seed=0)
    assert (model.factors[0] * model.weights).abs().max() == pytest.approx(0.5)


def test_conflicting_constraints_get_a_warning():
    class Negative(Penalty):
        def value(self, factor):
            return 0.0 if factor.max() <= -1 else math.inf

        def prox(self, factor, step):
            return factor.clamp(max=-1)

    with pytest.warns(UserWarning, match="Negative does not hold on 'mode 0'"):
        genten.cp_als(bumps()[1], 1, penalties={0: Negative()}, nonnegative=[0], seed=0, max_iter=2)


def test_smooth_reaches_the_empty_slices_of_any_layout(tmp_path):
    x = bumps()[1].clamp(min=0)
    x[:, ::3] = 0
    expected = full(*genten.cp_als(x, 2, penalties={1: Smooth(3)}, seed=0, tol=1e-10))
    for given in (x.to_sparse(), genten.prepare(x), genten.prepare(x, folder=tmp_path / "x")):
        model = genten.cp_als(given, 2, penalties={1: Smooth(3)}, seed=0, tol=1e-10)
        torch.testing.assert_close(full(*model), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("solve", [genten.cp_als, functools.partial(genten.cp_complete, l2=0)])
@pytest.mark.parametrize(("scale", "dtype"), [(1e-12, torch.float32), (1e100, torch.float64)])
def test_at_any_scale(solve, scale, dtype):
    _, x = bumps()

    def fitted(data, unit):
        penalties = {0: L1(0.3 * unit), 1: Smooth(1), 2: FewRows(0.3 * unit)}
        return full(*solve(data, 3, penalties=penalties, seed=0)).double() / unit

    torch.testing.assert_close(
        fitted((x * scale).to(dtype), scale), fitted(x, 1), atol=0.01, rtol=0
    )


def test_l1_on_a_working_set(monkeypatch):
    x, penalties = hubs(), {0: L1(1)}
    expected = genten.cp_als(x, 4, penalties=penalties, seed=0)
    monkeypatch.setattr(focused, "_MIN_WORK", 0)
    model = genten.cp_als(x, 4, penalties=penalties, seed=0)
    assert model.history[-1].loss == pytest.approx(expected.history[-1].loss, rel=1e-4)


def test_a_sampled_loss(monkeypatch):
    call, cell_losses = problem("robust")
    exact = call(penalties=CONVEX["both"], seed=0)
    monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    model = call(penalties=CONVEX["both"], seed=0, tol=1e-4)
    found = objective_of(with_weights_inside(model), cell_losses, CONVEX["both"])
    assert float(found) == pytest.approx(exact.history[-1].loss, rel=1e-3)
    assert ((model.factors[0] == 0) == (exact.factors[0] == 0)).double().mean() > 0.9


def test_the_learned_prior_stays_beside_a_penalty():
    """With a few entries for each row, a fit with no prior would be far off."""
    planted, x = bumps((200, 30, 4), noise=0.3)
    clean, seen = (
        full(torch.ones(3).double(), planted),
        x.where(torch.rand(x.shape) < 0.06, math.nan),
    )
    with warnings.catch_warnings(action="ignore"):
        models = [
            genten.cp_complete(seen, 3, penalties={1: Smooth(0.02)}, l2=l2, seed=0)
            for l2 in (None, 0)
        ]
    learned, plain = ((full(*model) - clean).norm() for model in models)
    assert learned < 0.8 * min(plain, (clean - clean.mean()).norm())


@pytest.mark.parametrize("solver", ["cp_als", "cp_complete", "poisson", "robust"])
@pytest.mark.usefixtures("short_searches")
def test_a_resumed_run_has_the_same_bits(solver, tmp_path):
    call, _ = problem(solver)
    penalties = CONVEX["both"] | ({2: FewRows(0.5)} if solver.startswith("cp_") else {})
    call = functools.partial(
        call, seed=0, tol=0, init=call(seed=0, max_iter=2, penalties=penalties)
    )
    call(penalties=penalties, max_iter=4, checkpoint=tmp_path / "c")
    resumed = call(penalties=penalties, max_iter=7, checkpoint=tmp_path / "c", resume=True)
    assert full(*resumed).equal(full(*call(penalties=penalties, max_iter=7)))
    with pytest.raises(ValueError, match="from another run: its penalties"):
        call(penalties=penalties | {0: L1(9)}, checkpoint=tmp_path / "c", resume=True)


def test_no_start_leaves_a_weak_entry_stuck_at_zero():
    call, _ = problem("robust")
    penalties = CONVEX["both"] | {2: Simplex()}
    losses = [call(penalties=penalties, seed=seed, tol=1e-9).history[-1].loss for seed in range(3)]
    assert max(losses) - min(losses) < 3e-5


@pytest.mark.parametrize("name", ["L1", "both"])
@pytest.mark.parametrize("solver", ["cp_als", "cp_complete", "poisson", "robust"])
def test_fold_in_gives_the_model_s_own_rows(solver, name):
    call, _ = problem(solver)
    model = call(penalties=CONVEX[name] | {2: Simplex()}, seed=0, tol=1e-9, max_iter=400)
    for mode, factor in enumerate(model.factors):
        rows = genten.fold_in(model, call.args[0], mode, loss=call.keywords.get("loss"))
        torch.testing.assert_close(rows, factor, atol=3e-3, rtol=0)
    assert (genten.fold_in(model, call.args[0], 0, loss=call.keywords.get("loss")) == 0).any()


@pytest.mark.parametrize(
    "penalties", [{0: L1(0.5), 2: Simplex()}, {1: Smooth(3)}], ids=["L1", "Smooth"]
)
@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp])
def test_updates_do_not_apply_a_penalty_again_and_again(solve, penalties):
    (sparse, smooth, _), _ = bumps()
    waves = 1 + 0.7 * (torch.arange(24.0).double()[:, None] * torch.tensor([0.3, 0.5, 0.8])).sin()
    clean = full(torch.ones(3).double(), [sparse, waves, smooth])
    x = torch.poisson(9 * clean) if solve is genten.gcp else clean + 0.1 * torch.randn_like(clean)
    if solve is genten.gcp and 1 in penalties:
        penalties = {1: Smooth(0.03)}
    model = solve(x[:, :18], 3, penalties=penalties, seed=0, tol=1e-8)
    for day in range(18, 24):
        model = genten.update(model, x[:, day : day + 1], 1)
    refitted = solve(x, 3, penalties=penalties, seed=0, tol=1e-8)
    assert (full(*model) - full(*refitted)).norm() < 0.02 * full(*refitted).norm()
    assert model.penalties == refitted.penalties
    if 0 in penalties:
        assert (model.factors[0] == 0).any()
        assert Simplex().value(model.factors[2]) == 0
    else:
        with pytest.raises(ValueError, match="leave forget at 1"):
            genten.update(model, x[:, :1], 1, 0.9)


def test_files_keep_our_penalties_and_ask_again_for_the_user_s(tmp_path):
    _, x = bumps()
    ours = {1: [Smooth((1, 2), 5, cyclic=True), Unimodal()], 2: [L1(0.1), Simplex()]}
    own = {0: FewRows(1)}
    model = genten.cp_als(x, 2, penalties=ours | own, seed=0, max_iter=3)
    genten.save(model, path := tmp_path / "m.safetensors")
    with safe_open(path, "pt") as file:
        assert file.metadata()["format_version"] == "3"
    assert b"FewRows" not in path.read_bytes() + pickle.dumps(model)
    for stored in (genten.load(path), pickle.loads(pickle.dumps(model))):
        assert {mode: stored.penalties[mode] for mode in ours} == ours
        for call in (genten.fold_in, genten.update):
            with pytest.raises(ValueError, match="your own on 'mode 0', which no file holds"):
                call(stored, x, 0)
        assert genten.fold_in(stored, x, 0, penalties=own).equal(genten.fold_in(model, x, 0))
    path.write_bytes(path.read_bytes().replace(b'"Unimodal"', b'"os.abort"'))
    with pytest.raises(ValueError, match="damaged"):
        genten.load(path)


def test_a_penalty_that_takes_all_gets_a_warning():
    with pytest.warns(genten.DoubtfulModel, match="collapsed to zero. Lower the penalties"):
        model = genten.cp_als(random_sparse((9, 8, 7), 90), 2, penalties={1: L1(1e6)}, seed=0)
    assert not model.weights.any()


class Returns(Penalty):
    def __init__(self, value=0.0, prox=lambda factor: factor):
        self._value, self._prox = value, prox

    def value(self, factor):
        return self._value

    def prox(self, factor, step):
        return self._prox(factor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalties": L1(1)}, "must map modes to penalties"),
        ({"penalties": {0: 0.1}}, r"penalties\[0\] must be a genten.penalties.Penalty"),
        ({"penalties": {0: Simplex}}, r"pass Simplex\(...\)"),
        ({"penalties": {0: Penalty()}}, "has no value of its own"),
        ({"penalties": {"day": L1(1)}}, "a mode of penalties is 'day'"),
        ({"penalties": {0: Smooth(1, 7)}}, "period of 7, but that mode has only 4 rows"),
        ({"penalties": {0: Unimodal()}, "loss": "poisson"}, "Unimodal on 'mode 0' needs least"),
        ({"penalties": {0: Below(1)}, "loss": "gamma"}, "Below on 'mode 0' needs least"),
        ({"penalties": {0: L1(1)}, "fixed_modes": [0], "init": [torch.ones(4, 1)] * 2}, "is fixed"),
        ({"penalties": {0: Returns(value=None)}}, "Returns.value must return a number"),
        ({"penalties": {0: Returns(prox=torch.sum)}}, r"Returns.prox must return .* \(4, 1\)"),
        ({"penalties": {0: Returns(prox=lambda factor: factor / 0)}}, "prox gave NaN or infinity"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        genten.gcp(torch.rand(4, 4), 1, **{"loss": "gaussian"} | options)


def test_bad_settings():
    for make in (
        lambda: L1(-1),
        lambda: Smooth(math.nan),
        lambda: Smooth(1, 1),
        lambda: Smooth((1, 2)),
    ):
        with pytest.raises((TypeError, ValueError), match=r"strength|period"):
            make()
