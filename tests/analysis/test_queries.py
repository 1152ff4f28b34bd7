"""Questions by label: `predict`, `top` and `to_frame`."""

import datetime
import itertools
import math
import pickle

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_genten.DoubtfulModel")
MODES = ["site", "t:date", "t:hour"]


@pytest.fixture
def readings():
    """The reading is the site's size, times the day of the month, times 1 plus the hour."""
    cells = itertools.product({"b": 2, "a": 1}.items(), [1, 2, 3, 13, 22], range(4))
    rows = [(s, f"2024-01-{d:02} {h:02}:30", n * d * (h + 1.0)) for (s, n), d, h in cells]
    return pd.DataFrame(rows, columns=["site", "t", "v"]).sample(frac=1, random_state=0)


def fitted(table, modes=MODES, rank=1, solver=genten.cp_als, **reading):
    x, labels = genten.from_table(table, modes, value="v", **reading)
    return solver(x, rank, labels=labels, seed=0, tol=1e-12)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table, dict, "file"])
def test_a_table_is_answered_row_for_row(readings, kind, tmp_path):
    asked = pd.concat([readings, readings[:7]])
    asked.to_csv(tmp_path / "t.csv", index=False)
    table = tmp_path / "t.csv" if kind == "file" else kind(asked.reset_index(drop=True))
    assert fitted(readings).predict(table).tolist() == pytest.approx(asked.v.tolist())


def test_columns_may_hold_the_labels_themselves(readings):
    asked = {"t:hour": [3.0, 0.0], "t:date": datetime.date(2024, 1, 13), "site": "b"}
    assert fitted(readings).predict(asked).tolist() == pytest.approx([104, 26])


def test_a_tucker_model_answers_too(readings):
    model = fitted(readings, rank=(1, 1, 1), solver=genten.tucker)
    assert model.predict(readings).tolist() == pytest.approx(readings.v.tolist())
    assert len(model.to_frame()) == 2 + 5 + 4


def test_what_the_model_lacks_is_named(readings):
    model = fitted(readings)
    asked = {"site": "a", "t": ["2024-01-20 01:00", "2024-01-21 01:00"]}
    with pytest.raises(ValueError, match=r"lacks 2 of .* 't:date': '2024-01-20', '2024-01-21'"):
        model.predict(asked)
    with pytest.raises(ValueError, match="no column 'site'"):
        model.predict(readings[["t"]])
    with pytest.raises(TypeError, match="or a table of labels"):
        model.top(["a"], "site")
    with pytest.raises(ValueError, match="has no labels"):
        genten.cp_als(torch.ones(2, 2), 1).predict(readings)
    with pytest.warns(UserWarning, match="'2024-01-20'.* no longer the model's"):
        genten.from_table(asked | {"site": ["a", "b"]}, MODES, labels=model.labels)


def test_times_are_read_as_the_model_s_were(readings, tmp_path):
    readings["t"] += "+00:00"
    x, labels = genten.from_table(readings, MODES, value="v", time_zone="Etc/GMT-2")
    model = genten.cp_als(x.float(), 1, labels=pickle.loads(pickle.dumps(labels)), seed=0)
    genten.save(model, tmp_path / "m.safetensors")
    for each in (model, genten.load(tmp_path / "m.safetensors")):
        assert each.predict(readings).tolist() == pytest.approx(readings.v.tolist(), rel=1e-4)


@pytest.mark.parametrize("calendar", [False, True])
def test_a_date_is_found_in_the_spelling_of_the_table_or_in_iso_form(calendar):
    days = ["01/02/2024", "02/02/2024", "13/02/2024", "02/01/2024"]
    table = {"day": days * 2, "shop": list("aaaabbbb"), "v": [1, 2, 3, 4, 2, 4, 6, 8]}
    with pytest.warns(UserWarning, match="nothing is known") if calendar else torch.no_grad():
        model = fitted(table, ["shop", "day"], calendar=calendar)
    for day in ("01/02/2024", "2024-02-01", pd.Timestamp("2024-02-01")):
        assert model.predict({"shop": "b", "day": day}).item() == pytest.approx(2)


@pytest.mark.parametrize("flags", ["--log1p", "--scale a", "--log1p --center a --scale b"])
def test_the_data_s_own_scale(flags, tmp_path):
    table = pd.DataFrame(itertools.product("xyz", "pq"), columns=["a", "b"])
    table["v"] = [1.0, 500, 30, 2, 7, 9]
    table.to_csv(tmp_path / "t.csv", index=False)
    line = f"cp {tmp_path}/t.csv --modes a,b --value v --rank 2 --output {tmp_path}/m.safetensors"
    assert main([*line.split(), *flags.split()]) == 0
    model = genten.load(tmp_path / "m.safetensors")
    assert model.predict(table, original_scale=True).tolist() == pytest.approx(table.v, rel=1e-4)
    best = model.top({"b": ["p", "q"]}, "a", original_scale=True)
    assert best.labels == [["y", "z", "x"], ["x", "z", "y"]]


@pytest.mark.parametrize("loss", ["bernoulli", "bernoulli-logit"])
def test_odds_become_probabilities(loss):
    x = 1 - torch.eye(4).double()
    model = genten.gcp(x, 1, loss=loss, init=[torch.ones(4, 1).double()] * 2, max_iter=1)
    assert model.predict([[0], [1]], original_scale=True).item() == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse, genten.prepare])
@pytest.mark.parametrize("mode", range(3))
def test_top_leaves_out_what_x_has(form, mode, monkeypatch):
    monkeypatch.setattr("torch_genten.analysis.candidates._SCORES_AT_ONCE", 20)
    monkeypatch.setattr("torch_genten.analysis.given_data._ENTRIES_AT_ONCE", 17)
    x = (torch.rand(6, 5, 4) < 0.5).double()
    model = genten.cp_als(x, 3, seed=0)
    queries = torch.stack([torch.randint(length, (40,)) for length in x.shape])
    scores = full(*model).masked_fill(x != 0, -math.inf).movedim(mode, -1)
    expected = scores[tuple(queries[m] for m in range(3) if m != mode)].topk(3)
    values, rows = model.top(queries, mode, 3, exclude=form(x))
    torch.testing.assert_close(values, expected.values)
    assert rows.equal(expected.indices.where(values.isfinite(), -1))


def test_top_by_label_excludes_by_label():
    plays = {"user": list("aaabbcd"), "song": list("xyzxyxw")}
    x, labels = genten.from_table(plays, ["user", "song"])
    model = genten.cp_als(x, 1, labels=labels, seed=0)
    later = {"user": list("ccq"), "song": list("xzy")}
    for exclude in (later, genten.from_table(later, ["user", "song"])[0]):
        assert model.top({"user": "c"}, "song", exclude=exclude).labels == [["y", "w"]]
    best = model.top({"user": ["c", "a"]}, "song", k=2, exclude=x)
    assert best.labels == pickle.loads(pickle.dumps(best)).labels == [["y", "z"], ["w"]]
    assert "['y', 'z'], ['w']" in repr(best)
    frame = best.to_frame()
    assert frame.index.tolist() == [(0, 1), (0, 2), (1, 1)]
    assert frame.value.tolist() == pytest.approx(model.predict(frame).tolist())
    with pytest.raises(ValueError, match=r"exclude has shape \(2, 2\)"):
        model.top({"user": "c"}, "song", exclude=torch.ones(2, 2))


def test_the_frame_of_counts_has_each_label_s_share(readings):
    model = fitted(readings, solver=genten.gcp)
    frame = model.to_frame()
    assert list(frame) == ["mode", "label", "component", "loading", "share"]
    shares = frame.set_index(["mode", "label"]).share
    assert [shares["site", "b"], shares["t:hour", "3"]] == pytest.approx([2 / 3, 0.4])
    frame = (model := fitted(readings, rank=2)).to_frame()
    second = frame.query("mode == 't:date' and component == 2")
    assert second.loading.tolist() == model.factors[1][:, 1].tolist()
    assert (second.label.tolist(), "share" in frame) == (model.labels["t:date"], False)
