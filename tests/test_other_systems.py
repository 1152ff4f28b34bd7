"""What differs on Windows and macOS, as far as Linux can show it."""

import ctypes
import errno
import os
import subprocess
import sys
import types

import pytest
import torch

import torch_genten as genten
from torch_genten.cli import main
from torch_genten.io import atomic
from torch_genten.support import machine

WITHOUT_UNIX = """
import errno, fcntl, gc, mmap, os, signal, sys
gc.disable()  # the imports make only lasting objects
import pyarrow, pyarrow.csv, torch, torch._dynamo, tensorly, tqdm.auto
gc.freeze()
gc.enable()

def fsync(descriptor, sync=os.fsync, flags=fcntl.fcntl, get=fcntl.F_GETFL):
    if flags(descriptor, get) & 3 == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    sync(descriptor)

def replace(source, target, rename=os.replace):
    held = open("/proc/self/maps").read()
    held += " ".join(os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd"))
    assert source not in held and target not in held, f"{target} is open, or {source} is"
    rename(source, target)

def mapping(fileno, length, tagname=None, access=0, make=mmap.mmap):
    assert tagname is None
    return make(fileno, length, access=access)

os.fsync, os.replace, mmap.mmap = fsync, replace, mapping
for module, prefixes in [
    (os, ("sysconf", "fork", "sched_", "getuid", "fchmod", "pread", "uname", "O_NONBLOCK")),
    (mmap, ("MAP_", "PROT_", "MADV_")),
    (signal, ("SIGKILL", "SIGPIPE", "SIGHUP", "SIGALRM", "SIGUSR", "alarm", "pthread_")),
]:
    for name in [name for name in vars(module) if name.startswith(prefixes)]:
        delattr(module, name)
sys.modules.update(fcntl=None, resource=None, pwd=None, termios=None)

import torch_genten as genten
from torch_genten.cli import main
x = torch.rand(60, 60, 60).sub(0.3).relu().double().to_sparse()
for name in ("x.tns", "x.tns.gz", "x.safetensors"):
    genten.save(x, name)
    genten.save(back := genten.load(name), name)
    assert torch.equal(back.values(), x.values())
for solve in (genten.cp_als, genten.cp_complete, genten.gcp):
    solve(x, 1, max_iter=1, checkpoint=solve.__name__)
    assert len(solve(x, 1, max_iter=2, checkpoint=solve.__name__, resume=True).history) == 2
tensorly.set_backend("torch_genten")
tensorly.decomposition.parafac(x, 2, n_iter_max=2)
with open("t.csv", "w", encoding="utf-8") as file:
    file.write("a,b\\n\\u6771\\u4eac,x\\n")
raise SystemExit(main("cp t.csv --modes a,b --rank 1 --output m.csv".split()))
"""


def test_all_works_without_unix_s_names_and_with_a_narrow_console(tmp_path):
    strict = ["-X", "warn_default_encoding", "-W", "error::EncodingWarning:torch_genten"]
    run = subprocess.run(
        [sys.executable, *strict, "-c", WITHOUT_UNIX],
        cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True,
    )  # fmt: skip
    assert run.returncode == 0, run.stderr.decode(errors="replace")
    assert rb"\u6771\u4eac (1.00)" in run.stdout


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        assert (ctypes.sizeof(status), status[0]) == (64, 64)
        status[1] = 5 << 30
        return 1

    monkeypatch.delattr(os, "sysconf", raising=False)
    kernel = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    assert machine._physical_bytes() == 5 << 30


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_has_open(refusals, tmp_path, monkeypatch):
    path, tries, rename = tmp_path / "x.tensor", [], os.replace
    path.write_text("old")

    def replace(*names):
        tries.append(names)
        if len(tries) <= refusals:
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        rename(*names)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(atomic.time, "sleep", lambda _: None)
    if refusals == 2:
        genten.save(torch.ones(1, 1), path)
        assert genten.load(path).tolist() == [[1]]
    else:
        with pytest.raises(OSError, match=r"Another program has it open.*x\.tensor"):
            genten.save(torch.ones(1, 1), path)
        assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_another_name_for_the_input_is_no_output(tmp_path, capsys):
    """A hard link stands in for a name that differs only in its case."""
    (tmp_path / "x.tns").write_text("1 1 1\n")
    os.link(tmp_path / "x.tns", tmp_path / "other.tns")
    assert main(["convert", str(tmp_path / "x.tns"), str(tmp_path / "other.tns")]) == 1
    assert "is the input" in capsys.readouterr().err
