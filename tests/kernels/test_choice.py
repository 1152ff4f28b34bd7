"""Which kernels serve a device, and what is said when the fast ones cannot."""

import contextlib
import shutil
import sys
import types
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import warm

import _torch_genten_startup
import torch_genten
from torch_genten.kernels import choice, describe_kernels, kernels_for, triton
from torch_genten.kernels.plain import Kernels

WITHOUT_EXTENSION = """
import sys
# An editable install's finder would supply the real extension.
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in repr(f)]
import torch, torch_genten.cli, warnings
warnings.simplefilter("always")
for _ in range(2):
    print(torch_genten.cp_als(torch.eye(3).double().to_sparse(), 3, seed=0).fit > 0.999)
torch_genten.cli.main(["--version"])
"""


@pytest.mark.parametrize("contents", [None, b"not a library"], ids=["missing", "unloadable"])
def test_without_the_extension_all_runs_and_one_warning_says_how_to_get_it(tmp_path, contents):
    package = tmp_path / "torch_genten"
    shutil.copytree(
        Path(torch_genten.__file__).parent, package, ignore=shutil.ignore_patterns("*.so")
    )
    startup = Path(_torch_genten_startup.__file__).parent
    shutil.copytree(startup, tmp_path / startup.name)
    if contents:
        (package / "_C.abi3.so").write_bytes(contents)
    run = warm.run("-c", WITHOUT_EXTENSION, cwd=tmp_path)
    assert run.stdout.startswith("True\nTrue\n"), run.stderr
    assert "kernels: plain torch (the C++ extension is missing or cannot be loaded" in run.stdout
    assert run.stderr.count("Warning") == 1
    assert run.stderr.startswith("<string>:8: UserWarning: torch-genten is using its plain torch")
    assert "make build" in run.stderr


@pytest.fixture
def no_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(triton, "lack", triton.lack.__wrapped__)
    choice._warn_once.cache_clear()


@pytest.mark.parametrize(
    ("device", "advice"), [("cuda", "pip install triton"), ("mps", "move the"), ("xpu", "move the")]
)
def test_a_device_without_kernels_gets_the_plain_ones_and_one_warning(no_triton, device, advice):
    with pytest.warns(UserWarning, match=advice) as caught:
        found = [kernels_for(torch.device(device)) for _ in range(2)]
    assert [type(kernels) for kernels in found] == [Kernels, Kernels]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("device", ["cpu", "cuda", "mps"])
def test_plain_kernels_that_were_asked_for_come_without_a_warning(no_triton, monkeypatch, device):
    monkeypatch.setenv("GENTEN_KERNELS", "torch")
    with warnings.catch_warnings(action="error"):
        assert type(kernels_for(torch.device(device))) is Kernels
    assert describe_kernels().startswith("plain torch, ")


@pytest.mark.parametrize(
    ("backend", "architecture", "advice"),
    [
        ("cuda", None, r"\(Failed to find C compiler\). It needs a C compiler"),
        ("cuda", 61, "sm_70 or later, and this card is sm_61"),
        ("cuda", 70, None),
        ("hip", "gfx90a", None),
    ],
)
def test_a_triton_that_imports_may_still_not_run(
    no_triton, monkeypatch, backend, architecture, advice
):
    def target():
        if architecture is None:
            raise RuntimeError("Failed to find C compiler")
        return types.SimpleNamespace(backend=backend, arch=architecture)

    module = mock.Mock(**{"runtime.driver.active.get_current_target": target})
    monkeypatch.setitem(sys.modules, "triton", module)
    monkeypatch.setattr(triton, "as_current", contextlib.nullcontext)
    with pytest.warns(UserWarning, match=advice) if advice else contextlib.nullcontext():
        assert type(kernels_for(torch.device("cuda"))) is (
            Kernels if advice else triton.TritonKernels
        )


def test_unknown_kernels_are_refused(monkeypatch):
    monkeypatch.setenv("GENTEN_KERNELS", "cuda")
    with pytest.raises(ValueError, match="GENTEN_KERNELS is 'cuda'; set it to torch or triton"):
        torch_genten.cp_als(torch.eye(2), 1)


def test_everything_runs_on_a_device_without_float64():
    script = Path(__file__).with_name("foreign_device.py")
    run = warm.run(script)
    assert run.stdout == "all agree\n", run.stderr
