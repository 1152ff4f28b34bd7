"""Runs Python in a process of its own, but forks it from one that has already imported torch.

A new interpreter takes seconds to import torch. The process that is forked here has done nothing
else: it has not imported our package, nor started torch's threads. Use `subprocess` instead where
the start or the end of the interpreter, its imports, or its peak memory is the subject.

The child has the `sys.path` of the tests, so it can import their helpers.
"""

import atexit
import gc
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import types
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
if sys.platform == "linux":
    # The first call of `torch.testing.assert_close` would import `torch.distributed.tensor`.
    _CONTEXT.set_forkserver_preload(["pytest", "torch", "torch.distributed.tensor"])


def _become_python(arguments, folder, environment, outputs):
    """Does in the child what `python *arguments` would do."""
    gc.freeze()  # a collection would copy every page that is shared with the parent
    import torch

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if "OMP_NUM_THREADS" in environment:  # torch reads it only when it is imported
        torch.set_num_threads(int(environment["OMP_NUM_THREADS"]))
    # A shell starts background jobs with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for descriptor, path in enumerate(outputs, 1):
        with open(path, "wb") as file:
            os.dup2(file.fileno(), descriptor)

    first, *rest = arguments
    sys.path.insert(0, folder if first in ("-c", "-m") else os.path.dirname(first))
    try:
        if first == "-c":
            sys.argv = [first, *rest[1:]]
            main = sys.modules["__main__"] = types.ModuleType("__main__")
            exec(rest[0], vars(main))
        elif first == "-m":
            sys.argv = rest
            runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
        else:
            sys.argv = arguments
            runpy.run_path(first, run_name="__main__")
    finally:
        atexit._run_exitfuncs()


class Python:
    """Like `subprocess.Popen([sys.executable, *arguments])`, with both outputs captured as text.

    The arguments begin with a script, `-c` or `-m`. The end of a `with` block kills the process.
    """

    def __init__(self, *arguments, cwd=".", env=None):
        self.args = list(map(str, arguments))
        self._scratch = tempfile.TemporaryDirectory()
        self._outputs = [Path(self._scratch.name, name) for name in ("stdout", "stderr")]
        job = self.args, os.path.abspath(cwd), dict(env or os.environ), self._outputs
        self._process = _CONTEXT.Process(target=_become_python, args=job)
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._process.join()
        self._scratch.cleanup()

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self._process.kill()

    def communicate(self, timeout=None):
        self._process.join(timeout)
        out, error = (path.read_text(encoding="utf-8") for path in self._outputs)
        if self.returncode is None:
            raise TimeoutError(f"{self.args} still runs after {timeout} seconds:\n{error}")
        return out, error


def run(*arguments, timeout=300, **options):
    """Like `subprocess.run` with `capture_output=True` and `text=True`."""
    with Python(*arguments, **options) as process:
        outputs = process.communicate(timeout)
        return subprocess.CompletedProcess(process.args, process.returncode, *outputs)


def output(*arguments, **options):
    """Returns what the process prints. It must succeed."""
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
