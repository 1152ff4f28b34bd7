"""Runs another library's reader in a process of its own, since a damaged file can crash it."""

import os
import pickle
import subprocess
import sys
from types import ModuleType
from typing import Any


def run_reader(program: ModuleType, library: str, *arguments: str) -> Any:
    """Runs the program, and returns what it pickled to its output. A string is an error message."""
    reader = subprocess.run(
        [sys.executable, "-P", str(program.__file__), library, *arguments],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if reader.returncode:
        raise ValueError(f"it is damaged, or too large: {library} ended with {reader.returncode}")
    answer = pickle.loads(reader.stdout)  # written by our own program, and not by the file's author
    if isinstance(answer, str):
        raise ValueError(answer)
    return answer
