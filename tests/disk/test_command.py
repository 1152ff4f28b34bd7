"""`torch-genten cp` with a tensor that does not fit."""

import json
import os
import signal
import subprocess
import sys

import pytest
import torch
from reference import random_coo

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.tensors.disk import budget
from torch_genten.tensors.disk.tensor import DiskTensor

SHAPE = (30, 200, 20)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("scratch")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    cells = random_coo(SHAPE, 9000, skew=3)[0].T.add(1).tolist()
    values = torch.randint(1, 6, (9000,)).tolist()
    lines = (f"{i} {j} {k} {value}\n" for (i, j, k), value in zip(cells, values, strict=True))
    (tmp_path / "x.tns").write_text("".join(lines))


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--nonnegative --dtype float32",
        "--duplicates max --log1p --scale 2",
        "--loss poisson --shape 31,300,20",
        "--complete --l2 1 --duplicates mean --missing-value 3",
    ],
)
@pytest.mark.usefixtures("short_searches")
def test_the_disk_changes_no_result(flags, run, monkeypatch):
    line = f"cp x.tns --rank 2 --seed 0 --init random --max-iter 4 --json --report r.html {flags}"
    wanted = json.loads(run(line).out)
    monkeypatch.delattr(DiskTensor, "coo")
    out, error = run(f"{line} --memory 400KB")
    found = json.loads(out)
    assert found["on_disk"]
    assert f"goes to a scratch file in {os.path.abspath('scratch')}" in error
    for name in ("shape", "nnz", "merged", "index_base", "notes", "hints"):
        assert found[name] == wanted[name]
    assert found["loss"] == pytest.approx(wanted["loss"], rel=1e-4)
    assert not os.listdir("scratch")


def test_it_goes_to_disk_by_itself_and_only_then(run, monkeypatch):
    assert "on disk" not in run("cp x.tns --rank 2 --max-iter 1 --memory 1GB").out
    monkeypatch.setattr(budget, "memory_bytes", lambda: 2_000_000)
    out, error = run("cp x.tns --rank 2 --max-iter 1")
    assert "nonzeros on disk" in out
    assert "note: the tensor does not fit in 1 MB of memory" in error


def test_errors_are_one_line(run):
    for flags, message in [
        ("--memory 400KB --complete", "x.tns, line "),
        ("--memory 400KB --shape 30,100,20", "out of range for mode 1"),
        ("--memory 4", "add a unit"),
        ("--memory 400KB --shape 30,2000000000000,20", "only the nonzeros go to disk"),
    ]:
        error = run(f"cp x.tns --rank 2 {flags}", 1).err.splitlines()
        assert [line.split(": ")[1] for line in error if "note:" not in line] == ["error"]
        assert message in error[-1]


def test_a_folder_is_an_input(run):
    x = genten.prepare("x.tns", folder="x", memory="400KB")
    assert (
        f"{x.nnz:,} nonzeros on disk, indices start at 1" in run("cp x --rank 2 --max-iter 1").out
    )
    found, wanted = (json.loads(run(f"info {name} --json").out) for name in ("x", "x.tns"))
    assert found["norm"] == pytest.approx(wanted["norm"])
    assert "add --duplicates sum" in run("cp x --rank 2 --complete", 1).err
    run("convert x y.safetensors")
    torch.testing.assert_close(genten.load("y.safetensors"), genten.load("x.tns"))


@pytest.mark.skipif(sys.platform != "linux", reason="it looks at the process's open files")
def test_a_killed_run_leaves_no_scratch_and_a_pipe_will_do():
    line = "-m torch_genten cp /dev/stdin --rank 2 --memory 400KB --tol 0 --max-iter 99999999"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *line.split()], text=True, **pipes) as process:
        try:
            with open("x.tns") as file:
                process.stdin.write(file.read())
            process.stdin.close()
            assert "nonzeros on disk" in process.stdout.readline()
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            folder = f"/proc/{process.pid}/fd"
            assert any("scratch" in os.readlink(f"{folder}/{name}") for name in os.listdir(folder))
        finally:
            process.kill()
    assert not os.listdir("scratch")
