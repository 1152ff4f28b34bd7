import json
import subprocess
import sys

import pytest

from torch_genten.cli import main


@pytest.fixture
def file(tmp_path):
    (tmp_path / "x.tns").write_text("1 1 1 3\n2 2 3 4\n")
    return str(tmp_path / "x.tns")


def test_json_is_alone_on_standard_output(file):
    command = ["cp", file, "--rank", "1", "--max-iter", "30", "--tol", "0", "--seed", "1", "--json"]
    report = json.loads(subprocess.check_output([sys.executable, "-m", "torch_genten", *command]))
    assert (report["shape"], report["nnz"], report["iterations"]) == ([2, 2, 3], 2, 30)
    # One component keeps one of the two entries of a tensor of norm 5.
    assert round(report["fit"], 9) in (1 - 3 / 5, round(1 - 4 / 5, 9))


def test_text(file, capsys):
    assert main(["cp", file, "--rank", "2", "--seed", "0"]) == 0
    out = capsys.readouterr().out
    assert "2 x 2 x 3, 2 nonzeros" in out
    assert "weights: 4 3" in out


def test_version_names_the_kernels(capsys, monkeypatch):
    monkeypatch.setenv("GENTEN_CPU_CAPABILITY", "default")
    assert main(["--version"]) == 0
    assert "C++ OpenMP, default" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("contents", "rank", "message"),
    [
        (None, "2", "No such file"),
        ("1 1 1\n", "0", "rank is 0"),
        ("1 1 x\n", "2", "line 1"),
        ("1 1 1\n2 1 nan\n", "2", "nan at coordinate (1, 0)"),
        ("1 1000000000000000 1\n", "2", "of memory"),
        ("1 1 1\n", "10000000000", "of memory"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, capsys, contents, rank, message):
    if contents:
        (tmp_path / "x.tns").write_text(contents)
    assert main(["cp", str(tmp_path / "x.tns"), "--rank", rank]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
