"""`bootstrap` against planted loadings, and on every kind of objective."""

import math
import pickle

import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.analysis.resampling import Resampler, matched_to
from torch_genten.penalties import L1, Simplex, Smooth

SHAPE = (30, 20, 25)
NOISES = {
    "normal": (genten.cp_als, lambda x: x + 0.5 * torch.randn_like(x)),
    "growing": (genten.cp_als, lambda x: x * (1 + 0.2 * torch.randn_like(x))),
    "sparse": (genten.cp_als, lambda x: torch.poisson(x / 2).to_sparse()),
    "counts": (genten.gcp, lambda x: torch.poisson(x).to_sparse()),
    "gaps": (
        genten.cp_complete,
        lambda x: (x + 0.3 * torch.randn_like(x)).masked_fill(torch.rand(SHAPE) < 0.7, math.nan),
    ),
}


@pytest.mark.parametrize("noise", NOISES)
def test_nine_in_ten_planted_loadings_are_covered(noise):
    solver, spoil = NOISES[noise]
    covered = []
    for seed in range(4):
        factors = [torch.distributions.Gamma(1.0, 1.0).sample((n, 2)).double() for n in SHAPE]
        truth = genten.CPModel(torch.ones(2), [f / f.norm(dim=0) for f in factors])
        x = spoil(full(torch.ones(2).double(), factors))
        model = solver(x, 2, seed=seed)
        intervals = genten.bootstrap(model, x, samples=15, level=0.9, seed=seed)
        ends = zip(intervals.low, matched_to(model, truth)[0], intervals.high, strict=True)
        covered += [(low <= true) & (true <= high) for low, true, high in ends]
    assert 0.85 < torch.cat(covered).double().mean() < 0.95


def test_the_zeros_get_the_variance_of_their_residuals():
    x = (torch.rand(6, 5, 4) < 0.4).double()
    model = genten.cp_als(x, 2, seed=0, nonnegative=True)
    resampler = Resampler(model, x.to_sparse())
    samples = (resampler.draw(seed).entries for seed in range(150))
    squares = sum(torch.zeros_like(x).index_put(tuple(s.indices), s.values) ** 2 for s in samples)
    ratio = (squares / 150)[x == 0].sum() / full(*model)[x == 0].square().sum()
    assert ratio == pytest.approx(1, abs=0.08)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (genten.cp_als, {"penalties": {0: Simplex(), 1: L1(0.1), 2: Smooth()}}),
        (genten.cp_als, {"tied": (0, 1), "l2": 0.1}),
        (genten.cp_als, {"unstored_weight": 0.5}),
        (genten.cp_als, {"missing": [[0, 1], [0, 1], [0, 1]], "holdout": 0.1}),
        (genten.cp_als, {"init": [torch.ones(8, 1)] * 3, "fixed_modes": [2], "nonnegative": True}),
        (genten.cp_complete, {"entry_weights": True}),
        (genten.gcp, {"missing": [[0], [0], [0]]}),
        (genten.gcp, {"loss": lambda x, m: (x - m).cosh().log()}),
    ],
)
@pytest.mark.usefixtures("short_searches")
def test_a_refit_has_the_model_s_objective(solver, options, sparse):
    x = torch.poisson(torch.full((8, 8, 8), 2.0))
    x = x.to_sparse() if sparse else x
    if "entry_weights" in options:
        options = {"entry_weights": 0.5 + torch.rand_like(x.values() if sparse else x)}
    model = solver(x, 1, seed=0, **options)
    again = {name: options[name] for name in ("entry_weights", "missing") if name in options}
    state = torch.get_rng_state()
    intervals = genten.bootstrap(model, x, 4, seed=0, **again)
    assert state.equal(torch.get_rng_state())
    for mode, factor in enumerate(model.factors):
        widths = (intervals.high[mode] - intervals.low[mode]) / factor.mean()
        assert widths.dtype == torch.float32
        assert widths.mean() < 1
        assert (widths.mean() == 0) == (mode in options.get("fixed_modes", ()))


def test_absent_days_stay_unknown_and_the_plot_has_bands():
    days = [f"2024-03-{day:02}" for day in range(1, 29) if day != 10]
    table = {"day": days * 3, "shop": sorted("abc" * 27), "n": 20 + torch.randn(81).numpy()}
    x, labels = genten.from_table(table, ["shop", "day"], value="n", calendar=True)
    model = genten.cp_als(x, 1, labels=labels, penalties={"day": Smooth(1)})
    intervals = genten.bootstrap(model, x, 10, seed=0)
    assert intervals.low[1][9] > 0.8 * model.factors[1].mean()
    frame = intervals.to_frame()
    assert ((frame.low < frame.loading) & (frame.loading < frame.high)).all()
    bars, line, _ = intervals.plot().axes
    assert len(bars.collections[0].get_segments()) == 3
    heights = line.collections[0].get_datalim(line.transData)
    assert heights.y1 == pytest.approx(intervals.high[1].max().item(), rel=0.02)
    with pytest.raises(ValueError, match="before any forecast"):
        genten.bootstrap(model.forecast("day", 2), x)


def test_the_scale_of_the_values_changes_no_interval():
    x = torch.poisson(torch.ones(6, 5, 4)).double().to_sparse()
    models = ((genten.cp_als(y, 1, seed=0), y) for y in (x, x * 2.0**700))
    torch.testing.assert_close(*(genten.bootstrap(*pair, 3, seed=0).low for pair in models))


def test_doubts_and_refusals():
    x = torch.randn(12, 12, 12).double()
    model = genten.cp_als(x, 3, seed=0)
    with pytest.warns(genten.DoubtfulModel, match="changed greatly"):
        genten.bootstrap(model, x, 4, seed=0)
    with pytest.warns(genten.DoubtfulModel, match="matrix can be mixed"):
        genten.bootstrap(genten.cp_als(x[0], 2), x[0], 2)
    with pytest.raises(ValueError, match="between 0 and 1"):
        genten.bootstrap(model, x, level=95)
    with pytest.raises(ValueError, match="x has shape"):
        genten.bootstrap(model, x[1:])
    with pytest.raises(ValueError, match="pass them to bootstrap too"):
        genten.bootstrap(genten.cp_als(x, 1, entry_weights=x.abs()), x)
    own = genten.gcp(x, 1, loss=lambda x, m: (x - m) ** 4, max_iter=1)
    with pytest.raises(ValueError, match="storing it has lost"):
        genten.bootstrap(pickle.loads(pickle.dumps(own)), x)
