import json
import os
import random
import re
import signal
import subprocess
import sys
import time

import numpy
import pytest
import torch
import warm
from reference import random_sparse

import torch_genten as genten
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
    assert "2 x 2 x 3, 2 nonzeros, indices start at 1" in out
    assert (
        "component 1, weight 4, 64.0% of the explained sum of squares\n"
        "  mode 0  2 (1.00)\n  mode 1  2 (1.00)\n  mode 2  3 (1.00)" in out
    )


def test_version_names_the_kernels(capsys, monkeypatch):
    monkeypatch.setenv("GENTEN_CPU_CAPABILITY", "default")
    assert main(["--version"]) == 0
    assert re.search(r"C\+\+ (OpenMP|on torch's threads), (default|neon)", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("contents", "rank", "message"),
    [
        (None, "2", "No such file"),
        ("1 1 x\n", "2", "line 1"),
        ("1 1 1\n2 1 nan\n", "2", "nan at coordinate (1, 0)"),
        ("1 100000000000000 1\n", "2", "of memory"),
        ("1 1 1\n", "10000000000", "of memory"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, capsys, contents, rank, message):
    if contents:
        (tmp_path / "x.tns").write_text(contents)
    assert main(["cp", str(tmp_path / "x.tns"), "--rank", rank]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("user,film,stars\nann,up,5\nann,it,1\nbo,up,4\nann,up,3\n")

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_repeats_in_a_shuffled_file_are_counted(command, tmp_path):
    (tmp_path / "r.tns").write_text("2 2 3 4\n1 1 1 1\n2 2 3 -1\n1 1 1 1\n1 1 1 2\n")
    report = json.loads(command("cp r.tns --rank 2 --seed 0 --json")[1])
    assert (report["nnz"], report["merged"]) == (2, 3)
    assert report["weights"] == pytest.approx([4, 3], abs=1e-4)


def test_from_a_table_to_every_result(command, tmp_path):
    status, out, _ = command(
        "cp t.csv --modes user,film --value stars --rank 1 --restarts 2 --dtype float32 "
        "--threads 1 --algorithm permuted --output m.safetensors --output m.csv --plot m.png"
    )
    assert status == 0
    assert "2 user x 2 film, 3 nonzeros, 1 repeated coordinates merged by sum" in out
    assert "user  ann (0.90); bo (0.44)" in out
    model = genten.load("m.safetensors")
    assert (model.labels["film"], model.weights.dtype) == (["it", "up"], torch.float32)
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    assert "ann (0.90)" in command("info m.safetensors")[1]


@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {}), ("--no-accelerate", {"accelerate": False}), ("--refine 2", {"refine": 2})],
)
def test_flags_of_least_squares(command, flags, options):
    genten.save(x := random_sparse((9, 8, 7), 200), "x.safetensors")
    report = json.loads(command(f"cp x.safetensors --rank 3 --seed 0 --json {flags}")[1])
    model = genten.cp_als(x, 3, seed=0, **options)
    assert (report["fit"], report["iterations"]) == (model.fit, len(model.history))


@pytest.mark.parametrize(
    ("flags", "solve", "word"),
    [
        ("", genten.cp_als, "error"),
        ("--complete", genten.cp_complete, "error"),
        ("--loss poisson", genten.gcp, "loss"),
    ],
)
@pytest.mark.usefixtures("short_searches")
def test_the_held_out_error_is_reported(command, flags, solve, word):
    genten.save(x := random_sparse((9, 8, 7), 200).coalesce().abs(), "x.safetensors")
    line = f"cp x.safetensors --rank 1 --seed 0 {flags}"
    expected = solve(x, 1, seed=0, holdout=0.2).held_out
    assert json.loads(command(f"{line} --holdout 0.2 --json")[1])["held_out"] == expected
    assert f"held-out {word} {expected:.6g}" in command(f"{line} --holdout 0.2")[1]
    assert json.loads(command(f"{line} --json")[1])["held_out"] is None


def test_convert_and_info(command):
    assert command("convert t.csv x.safetensors --modes user,film --value stars")[0] == 0
    status, _, error = command("convert x.safetensors x.tns.gz")
    assert (status, error.count("\n")) == (0, 1)
    assert "warning: x.tns.gz cannot hold the labels" in error
    facts = json.loads(command("info x.tns.gz --json")[1])
    assert (facts["shape"], facts["nnz"], facts["norm"]) == ([2, 2], 3, 9)
    assert "memory for a run at rank 16" in command("info x.tns.gz")[1]


def test_ranks_are_compared(command, tmp_path):
    line = (
        "cp t.csv --modes user,film --rank 1,2 --seed 0 --output m.safetensors --plot p.svg --json"
    )
    first, second = json.loads(command(line)[1])["ranks"]
    assert first["fit"] < second["fit"] == pytest.approx(1)
    assert first["agreement"] == pytest.approx(1, abs=1e-3)
    assert {"m-rank1.safetensors", "p-rank2.svg", "p.svg"} <= set(os.listdir(tmp_path))


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--nonnegative", {"solver": "cp_als", "nonnegative": [0, 1]}),
        ("--complete --duplicates mean", {"solver": "cp_complete", "l2": None}),
        ("--complete --duplicates mean --l2 0", {"solver": "cp_complete", "l2": 0}),
        ("--complete --duplicates mean --nonnegative", {"l2": None, "nonnegative": [0, 1]}),
        ("--loss poisson", {"loss": "poisson", "unstored": "zero"}),
        ("--loss gamma --complete --duplicates max", {"loss": "gamma", "unstored": "missing"}),
    ],
)
def test_other_models(command, flags, method):
    line = f"cp t.csv --modes user,film --value stars --rank 1 --max-iter 3 {flags}"
    assert command(f"{line} --output m.safetensors")[0] == 0
    assert method.items() <= genten.load("m.safetensors")._objective.as_json().items()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output no/m.safetensors", "no/m.safetensors: No such file"),
        ("--output t.csv", "is the input"),
        ("--output m.xyz", "must end in"),
        ("--plot m.txt", "must end in .png"),
        ("--refine 1 --loss poisson", "--refine is for least squares"),
        ("--resume", "--resume needs --checkpoint"),
        ("--complete", "('ann', 'up') occurs more than once"),
        ("--device cuda:99", "torch finds"),
        ("--value film2", "no column 'film2'"),
    ],
)
def test_mistakes_are_found_before_the_work(command, flags, message):
    status, out, error = command(f"cp t.csv --modes user,film --rank 1 {flags}")
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert message in error


def test_help_and_bad_flags_need_no_torch():
    code = "import sys; sys.modules['torch'] = None; "
    code += "from _torch_genten_startup.command import main; main()"
    assert b"--rank" in subprocess.check_output([sys.executable, "-c", code, "cp", "--help"])
    run = subprocess.run(
        [sys.executable, "-c", code, "cp", "x", "--rank", "0"], capture_output=True
    )
    assert (run.returncode, run.stderr.count(b"\n")) == (2, 1)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_resumes_to_the_same_model(command, tmp_path, name):
    stop = signal.Signals[name]
    genten.save(random_sparse((50, 60, 70), 5000), "x.safetensors")
    line = "cp x.safetensors --rank 4 --seed 1 --tol 0 --threads 1 --output m.safetensors"
    saving = f"{line} --checkpoint c.safetensors"
    with warm.Python("-m", "torch_genten", *saving.split(), "--max-iter", 10**8) as process:
        deadline = time.monotonic() + 60
        while not (tmp_path / "c.safetensors").exists():
            assert process.poll() is None, process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        time.sleep(random.Random(stop).random() * 0.2)
        process.send_signal(stop)
        process.communicate(timeout=60)
    done = len(genten.load("c.safetensors").history)
    if stop != signal.SIGKILL:
        assert (process.returncode, len(genten.load("m.safetensors").history)) == (128 + stop, done)
    assert command(f"{saving} --resume --max-iter {done + 5}")[0] == 0
    resumed = genten.load("m.safetensors")
    command(f"{line} --max-iter {done + 5}")
    torch.testing.assert_close(tuple(resumed), tuple(genten.load("m.safetensors")), rtol=0, atol=0)


@pytest.mark.parametrize("gap", [0, -999, -999.9])
@pytest.mark.parametrize("name", ["x.npy", "x.tns", "x.csv --modes i,j --value v"])
def test_a_number_that_marks_gaps(command, tmp_path, name, gap):
    truth = torch.outer(torch.tensor([1, 2.5, 7, 4.1]), torch.tensor([3, 1.2, 5.5]))
    x = truth.clone()
    x[0, 0] = x[3, 2] = gap
    numpy.save("x.npy", x.numpy())
    rows = "".join(f"{i},{j},{x[i, j]}\n" for i in range(4) for j in range(3))
    (tmp_path / "x.tns").write_text(rows)
    (tmp_path / "x.csv").write_text("i,j,v\n" + rows)
    line = f"cp {name} --rank 1 --seed 0 --missing-value {gap} --output m.safetensors"
    assert "count as zeros" in command(line)[2]
    assert command(f"{line} --complete --l2 0 --tol 0")[0] == 0
    weights, (left, right) = genten.load("m.safetensors")
    torch.testing.assert_close((weights * left @ right.T).float(), truth, rtol=1e-3, atol=0)


@pytest.mark.parametrize("corner", ["", "nm"])
def test_a_matrix_file_for_each_sample(command, tmp_path, corner):
    x = torch.rand(3, 4, 2, dtype=torch.float64)
    for name, matrix in zip("abc", x.tolist(), strict=True):
        rows = [f"{98.5 + n},{left!r},{right!r}" for n, (left, right) in enumerate(matrix)]
        rows = rows[::-1] if name == "b" else rows
        (tmp_path / f"{name}.csv").write_text("\n".join([f"{corner},250,252.5", *rows]))
    flags = "--stack sample --modes 1 --wide excitation"
    assert command(f"convert a.csv b.csv c.csv x.safetensors {flags}")[::2] == (0, "")
    found, labels = genten.load("x.safetensors", return_labels=True)
    assert torch.equal(found.to_dense(), x)
    assert list(labels.values()) == [
        list("abc"),
        ["98.5", "99.5", "100.5", "101.5"],
        ["250", "252.5"],
    ]

    command(f"cp a.csv b.csv {flags} --rank 1 --output m.safetensors")
    assert command("update m.safetensors c.csv")[0] == 0
    assert genten.load("m.safetensors").labels["sample"] == list("abc")
    (tmp_path / "d.csv").write_text(f"{corner},250,251\n98.5,1,2\n")
    assert "a.csv lacks '251' in 'excitation'" in command(f"info a.csv d.csv {flags}")[2]
