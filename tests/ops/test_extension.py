import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import _torch_genten_startup
import torch_genten


@pytest.mark.parametrize("contents", [None, b"not a library"], ids=["missing", "unloadable"])
def test_a_broken_extension_says_how_to_rebuild(tmp_path, contents):
    package = tmp_path / "torch_genten"
    shutil.copytree(
        Path(torch_genten.__file__).parent, package, ignore=shutil.ignore_patterns("*.so")
    )
    startup = Path(_torch_genten_startup.__file__).parent
    shutil.copytree(startup, tmp_path / startup.name)
    if contents:
        (package / "_C.abi3.so").write_bytes(contents)
    # An editable install's finder would supply the real extension.
    code = (
        "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f)]\n"
        "import torch_genten"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 1
    assert "ImportError: torch-genten's C++ extension is missing or cannot be loaded" in run.stderr
    assert "make build" in run.stderr
