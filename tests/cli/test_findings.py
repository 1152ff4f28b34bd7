"""From a table to what the command says of it: ranks, hints, signs and numbering."""

import csv
import json
import os
import re

import pytest
import torch
from reference import full, random_factors

import torch_genten as genten


def csv_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))[2:]


@pytest.mark.parametrize("seed", range(4))
def test_signs_agree_everywhere(command, seed):
    line = f"cp t --modes row,col --value v --rank 1 --seed {seed} --output m.csv"
    table = "row,col,v\na,x,-1\na,y,-2\nb,x,-2\nb,y,-4\n"
    out = command(f"{line} --output m.safetensors", table)[1]
    for text in (out, command("info m.safetensors")[1]):
        assert "row  b (0.89); a (0.45)\n  col  y (-0.89); x (-0.45)" in text
    assert [round(float(row[2]), 2) for row in csv_rows("m.csv")] == [0.45, 0.89, -0.45, -0.89]
    axes = genten.load("m.safetensors").plot().axes
    assert [axes[mode].texts[0].get_text() for mode in (0, 1)] == ["b", "y (−)"]


@pytest.mark.parametrize(
    ("first", "files"), [(1, ["m.safetensors", "m.ktensor"]), (0, ["m.safetensors"])]
)
def test_rows_are_numbered_as_in_the_input(command, first, files):
    line = "cp t --rank 1 --seed 0 --output m.safetensors --output m.ktensor --output m.csv"
    out = command(line, f"{first} {first} {first} 0.1\n2 3 4 9\n")[1]
    for text in (out, *(command(f"info {file}")[1] for file in files)):
        assert "mode 0  2 (1.00)\n  mode 1  3 (1.00)\n  mode 2  4 (1.00)" in text
    command("convert m.safetensors again.csv")
    assert csv_rows("m.csv") == csv_rows("again.csv")
    assert csv_rows("m.csv")[0][1] == str(first)
    assert genten.load("m.safetensors").plot().axes[2].texts[0].get_text() == "4"


def test_the_planted_rank_is_named(command, monkeypatch):
    x = full(torch.ones(3).double(), [f - f.mean() for f in random_factors((12, 11, 10), 3)])
    genten.save(x + 0.3 * x.std() * torch.randn_like(x), "x.safetensors")
    seeds, choose = set(), genten.solvers.als.problem.choose_cells
    monkeypatch.setattr(
        "torch_genten.solvers.als.problem.choose_cells",
        lambda tensor, share, seed: seeds.add(seed) or choose(tensor, share, seed),
    )
    line = "cp x.safetensors --rank 1,3,12 --holdout 0.2 --seed 5"
    out = command(f"{line} --plot p.png")[1]
    assert "best: rank 3, which has the least held-out error\n" in out
    assert len(re.findall("^component", out, re.MULTILINE)) == 3
    found = json.loads(command(f"{line} --json")[1])
    assert found["best_rank"] == 3
    assert min(found["ranks"][1]["stability"]) > 0.95
    assert seeds == {5}
    assert "so try higher ones" in command("cp x.safetensors --rank 1,2 --holdout 0.2")[1]


def test_counts_get_a_hint(command):
    table = "a,b,v\nx,y,1\nx,z,2\nw,y,1.5\n"
    assert "--loss poisson" in command("cp t --modes a,b --rank 1", table)[1]
    assert "of the events" in (out := command("cp t --modes a,b --rank 1 --loss poisson")[1])
    assert "a  x (66.7%); w (33.3%)" in out
    assert "hint" not in out + command("cp t --modes a,b --value v --rank 1")[1]


def test_a_failed_plot_does_not_cost_the_fit(command, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    line = "cp t --rank 1 --plot p.png --output m.safetensors"
    status, out, error = command(line, "1 1 0.5\n")
    assert (status, sorted(os.listdir())) == (1, ["m.safetensors", "t"])
    assert "component 1" in out
    assert "p.png could not be written: division by zero" in error


def test_a_wide_table_with_gaps(command):
    table = "country,series,2020,2021\nA,x,1,2\nA,y,4,NA\nB,x,7,\n"
    line = "cp t --modes 1,2 --wide year --rank 1 --log1p --scale 2 --output m.safetensors"
    assert "use --complete" in command(line, table)[2]
    status, out, error = command(f"{line} --complete --l2 0.01")
    assert (status, "2 of the 6 values are empty or NA" in error) == (0, True)
    assert "2 country x 2 series x 2 year, 4 nonzeros" in out
    assert "each slice of 'series' was divided by its norm" in command("info m.safetensors")[1]


def test_a_tensor_file_is_transformed_and_its_nan_counted(command):
    line = "convert t x.safetensors --skip-missing --scale 0"
    assert "1 of the 3 values are NaN" in command(line, "1 1 3\n1 2 4\n2 2 nan\n")[2]
    assert genten.load("x.safetensors").to_dense().tolist() == [[0.6, 0.8], [0, 0]]
    assert "transformed already" in command("info x.safetensors --log1p")[2]


def test_a_table_without_modes_has_its_columns_listed(command):
    error = command("info t", "shop,time\nA,2024-01-01 10:00\n")[2]
    assert error.endswith("with --modes or from_table. It begins with 'shop', 'time'\n")
