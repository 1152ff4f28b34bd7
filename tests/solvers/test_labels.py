"""A labelled model meets new data by label, or else says that it went by position."""

import copy

import pytest
import torch

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error:.*by position")
MODES = ["user", "item", "day"]
MONDAY = {"user": ["bo", "bo", "cy"], "item": ["tea", "pie", "tea"], "day": ["mon"] * 3}
TUESDAY = {"user": ["ann"] * 9 + ["cy"], "item": ["tea"] * 9 + ["pie"], "day": ["tue"] * 10}
BY_POSITION = "by position in 'user', 'item', since"


@pytest.fixture
def model():
    x, labels = genten.from_table(MONDAY, MODES)
    return genten.gcp(x, 1, labels=labels)


@pytest.mark.parametrize(
    "change", [genten.prepare, copy.deepcopy, lambda y: genten.prepare(genten.prepare(y))]
)
def test_labels_that_stay_with_the_tensor(model, change):
    y, _ = genten.from_table(TUESDAY, MODES)
    assert genten.update(model, change(y), "day").labels["user"] == ["bo", "cy", "ann"]
    with pytest.raises(ValueError, match=r"in 'user', x has other rows"):
        genten.fold_in(
            model, change(genten.from_table(TUESDAY | {"user": ["cy"] * 10}, MODES)[0]), 2
        )


@pytest.mark.parametrize("change", [torch.Tensor.float, torch.Tensor.to_dense, torch.Tensor.clone])
def test_lost_labels_are_told_and_can_be_passed(model, change):
    y, labels = genten.from_table(TUESDAY, MODES)
    with pytest.warns(UserWarning, match=BY_POSITION):
        genten.update(model, change(y), "day", labels={"day": ["tue"]})
    assert "ann" in genten.update(model, change(y), "day", labels=labels).labels["user"]

    y, labels = genten.from_table(MONDAY, MODES, labels=model.labels | {"day": None})
    with pytest.warns(UserWarning, match=BY_POSITION):
        rows = genten.fold_in(model, change(y), "day")
    assert torch.equal(genten.fold_in(model, change(y), "day", labels=labels), rows)


def test_only_the_modes_without_labels_are_named(model):
    with pytest.warns(UserWarning, match="by position in 'item', since"):
        genten.update(model, torch.ones(1, 2, 1), "day", labels={"user": ["cy"], "day": ["tue"]})


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete, genten.gcp, genten.tucker])
@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_a_labelled_start(solve):
    x, labels = genten.from_table(MONDAY, MODES)
    start = solve(x, 1, labels=labels, max_iter=1)
    solve(x, 1, init=start, max_iter=1)
    solve(x.float(), 1, init=start, labels=labels, max_iter=1)
    with pytest.warns(UserWarning, match="by position in 'user', 'item', 'day', since"):
        solve(x.float(), 1, init=start, max_iter=1)
    with pytest.warns(UserWarning, match="by position in 'user', since"):
        solve(x, 1, init=start, labels=labels | {"user": ["cy", "bo"]}, max_iter=1)


def test_a_saved_tensor_needs_no_class_of_ours(model, tmp_path):
    torch.save(genten.from_table(TUESDAY, MODES, log1p=True)[0], tmp_path / "y.pt")
    assert torch.serialization.get_unsafe_globals_in_checkpoint(tmp_path / "y.pt") == []
    assert b"genten" not in (tmp_path / "y.pt").read_bytes()
    torch.save(genten.from_table(TUESDAY, MODES)[0], tmp_path / "y.pt")
    assert "ann" in genten.update(model, torch.load(tmp_path / "y.pt"), "day").labels["user"]
