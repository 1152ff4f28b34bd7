import os
import subprocess
import sys
from pathlib import Path

import pytest
from reference import ROOT

pytest.importorskip("triton")


def test_generated_code():
    """In a process of its own, since a process that interprets Triton cannot compile it."""
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    checks = Path(__file__).with_name("compiled_code.py")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", checks]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
