import json
import os
import re
from pathlib import Path

import pytest
import torch
from reference import full

import torch_genten as genten
from torch_genten.cli import rewriting, update

MONDAY = "shop;item;time;n\na;tea;03/06/2024 09:00;1,5\nb;tea;03/06/2024 10:00;3\n"
TUESDAY = """n;shop;item;time
3;a;tea;04/06/2024 09:00
6;b;tea;04/06/2024 09:30
1;0c;tea;04/06/2024 11:00
"""
FIT = "cp t --modes shop,item,time:date --value n --date-order dmy --rank 1 --output m.safetensors"


@pytest.mark.parametrize("flags", ["", "--loss poisson", "--nonnegative --log1p --scale item"])
def test_a_new_table_is_read_as_the_first_was(command, flags):
    command(f"{FIT} {flags}", MONDAY)
    before = genten.load("m.safetensors")
    status, out, error = command("update m.safetensors t", TUESDAY)
    assert (status, error) == (0, "")
    assert "new rows: 1 shop, 1 time:date\nthe old model explained " in out
    after = genten.load("m.safetensors")
    assert after.labels["shop"] == ["a", "b", "0c"]
    assert after.labels["time:date"] == ["2024-06-03", "2024-06-04"]
    assert (after.transform, after._counts_events) == (before.transform, before._counts_events)
    assert sorted(os.listdir()) == ["m.safetensors", "t"]


def test_json_and_another_output(command):
    command(FIT, MONDAY)
    before = Path("m.safetensors").read_bytes()
    found = json.loads(command("update m.safetensors t --json --output n.safetensors", TUESDAY)[1])
    assert found["slices"] == [
        {"label": "2024-06-04", "explained": pytest.approx(45 / 46), "error": pytest.approx(1)}
    ]
    assert Path("m.safetensors").read_bytes() == before
    out = command("update n.safetensors t --forget 0.5", TUESDAY.replace("04/", "05/"))[1]
    assert "at the update before, 97.8%" in out


@pytest.mark.parametrize(
    ("line", "table", "message"),
    [
        ("update m.safetensors t --mode time:date", MONDAY, "already has '2024-06-03'"),
        ("update m.safetensors t", MONDAY, "none has new labels alone"),
        ("update m.safetensors t --mode hour", TUESDAY, "are 'shop', 'item', 'time:date'"),
        ("update m.safetensors t --forget 2", TUESDAY, "forget is 2"),
        ("update m.safetensors t", TUESDAY + "x;a;tea;04/06/2024\n", "not a finite number"),
        ("update m.safetensors t --output m.csv", TUESDAY, "could not be read again"),
        ("update m.safetensors m.safetensors", TUESDAY, "is the input"),
        ("update t m.safetensors", "1 1 1\n", "holds no CP model"),
    ],
)
def test_a_refusal_leaves_the_model(command, line, table, message):
    command(FIT, MONDAY)
    before = Path("m.safetensors").read_bytes()
    status, _, error = command(line, table)
    assert status == 1
    assert message in error
    assert Path("m.safetensors").read_bytes() == before


def test_a_full_disk_leaves_the_model(command, monkeypatch):
    command(FIT, MONDAY)
    before = Path("m.safetensors").read_bytes()

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert "No space" in command("update m.safetensors t", TUESDAY)[2]
    assert Path("m.safetensors").read_bytes() == before
    assert sorted(os.listdir()) == ["m.safetensors", "t"]


@pytest.mark.parametrize("flags", ["", "--scale 1"])
@pytest.mark.parametrize("slice_", [0, 2])
def test_a_tensor_file_keeps_its_first_index_and_may_count_on(command, slice_, flags):
    first = "".join(f"{i} 1 {t} 1\n" for i in (1, 2) for t in (0, 1)) + "3 2 1 0\n"
    command(f"cp t --rank 1 --output m.safetensors {flags}", first)
    assert command("update m.safetensors t --mode 2", f"1 1 {slice_} 3\n2 1 {slice_} 3\n")[0] == 0
    expected = torch.zeros(4, 3, 3, dtype=torch.float64)
    expected[1:3, 1] = torch.tensor([1, 1, 3]) / (2 if flags else 1)
    torch.testing.assert_close(full(*genten.load("m.safetensors")), expected)


@pytest.mark.parametrize("line", ["info m.safetensors", "update m.safetensors t"])
def test_a_tucker_model_is_refused(command, line):
    genten.save(genten.tucker(torch.eye(2), 1), "m.safetensors")
    assert re.search("holds (a Tucker|no CP) model", command(line, MONDAY)[2])


def test_a_tensor_file_that_counts_on_is_not_taken_twice(command):
    command("cp t --rank 1 --output m.safetensors", "1 1 1 1\n1 1 2 1\n")
    assert command("update m.safetensors t --mode 2", "1 1 3 1\n")[0] == 0
    assert "begin in its slice 3 along mode 2" in command("update m.safetensors t")[2]


def test_the_growing_mode_may_be_named_as_in_modes(command):
    command("cp t --modes 2,1 --header --rank 1 --output m.safetensors", "day,user\nmon,a\n")
    assert command("update m.safetensors t --mode 1", "day,user\ntue,a\n")[0] == 0
    assert genten.load("m.safetensors").labels == {"user": ["a"], "day": ["mon", "tue"]}


def test_of_two_updates_at_once_the_later_is_refused(command, monkeypatch):
    command(FIT, MONDAY)

    def overtaken(*arguments, **options):
        monkeypatch.setattr(update, "update", genten.update)
        assert command("update m.safetensors t", TUESDAY.replace("04/", "05/"))[0] == 0
        return genten.update(*arguments, **options)

    monkeypatch.setattr(update, "update", overtaken)
    status, _, error = command("update m.safetensors t", TUESDAY)
    assert status == 1
    assert "has been changed since this command read it" in error
    assert genten.load("m.safetensors").labels["time:date"] == ["2024-06-03", "2024-06-05"]


def test_an_update_waits_only_so_long_for_another_to_write(command, monkeypatch):
    command(FIT, MONDAY)
    monkeypatch.setattr(rewriting, "_WAIT_SECONDS", 0)
    with rewriting.still_at(rewriting.version_of("m.safetensors"), "m.safetensors"):
        assert "another command is writing" in command("update m.safetensors t", TUESDAY)[2]
    assert command("update m.safetensors t")[0] == 0


@pytest.mark.parametrize(
    ("mode", "labels"),
    [("t:date", ["2024-04-01", "2024-04-02"]), ("t", ["01/04/2024", "02/04/2024"])],
)
def test_the_order_of_dates_outlasts_the_turn_of_the_month(command, mode, labels):
    line = f"cp t --modes u,{mode} --rank 1 --output m.safetensors"
    command(line, "u,t\na,30/03/2024\nb,31/03/2024\n")
    for day in (1, 2):
        assert command("update m.safetensors t", f"u,t\na,0{day}/04/2024\n")[::2] == (0, "")
    assert genten.load("m.safetensors").labels[mode][2:] == labels


@pytest.mark.parametrize("mode", ["t", "t:date"])
def test_late_rows_for_a_known_day_are_not_taken_for_new_users(command, mode):
    first = "u,t\na,2024-03-01\nb,2024-03-02\n"
    command(f"cp t --modes u,{mode} --rank 1 --output m.safetensors", first)
    status, _, error = command("update m.safetensors t", "u,t\nc,2024-03-02\n")
    assert status == 1
    assert f"rows for a '{mode}' that the model has already" in error
    assert command("update m.safetensors t --mode u --output n.safetensors")[0] == 0
    assert command("update m.safetensors t", "u,t\nc,2024-03-03\n")[0] == 0


def test_rows_that_may_be_late_get_a_warning_where_days_are_no_dates(command):
    command("cp t --modes u,d --rank 1 --output m.safetensors", "u,d\na,d1\nb,d2\n")
    assert "late ones for 'd2'" in command("update m.safetensors t", "u,d\nx,d2\ny,d2\n")[2]
