import gc
import os

import pytest
import torch
from reference import shorten_every_search, shorten_the_search

from torch_genten.kernels import extension

# Triton reads this once, so a process has either the interpreter or the GPU.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
# NumPy's idle threads spin, which takes the core of another test. Only the workers, and the
# processes that tests start, import NumPy late enough to read this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries make millions of lasting objects, which the garbage collector must skip."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _seed_and_restore_torch():
    threads = torch.get_num_threads()
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=extension.CAPABILITIES)
def capability(request, monkeypatch):
    monkeypatch.setenv("GENTEN_CPU_CAPABILITY", request.param)
    if extension.CAPABILITIES[extension.capability()] != request.param:
        pytest.skip(f"this CPU has no {request.param}")


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def short_searches(monkeypatch):
    """For tests whose claims hold from any start."""
    shorten_every_search(monkeypatch)


@pytest.fixture
def triton_device(monkeypatch):
    """The GPU if there is one, and else the CPU, sent through Triton's interpreter."""
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        return "cuda"
    from triton.runtime.interpreter import GridExecutor, InterpretedFunction

    slow_call, launch, patched_for = InterpretedFunction.__call__, GridExecutor.__call__, set()

    def begin(executor, *arguments, **options):
        patched_for.clear()
        return launch(executor, *arguments, **options)

    def call(function, *arguments, **options):
        """Each call would patch triton.language again, though once in a launch is enough."""
        module = function.fn.__module__
        if module.startswith("torch_genten") or module in patched_for:
            return function.rewrite()(*arguments, **options)
        patched_for.add(module)
        return slow_call(function, *arguments, **options)

    monkeypatch.setattr(GridExecutor, "__call__", begin)
    monkeypatch.setattr(InterpretedFunction, "__call__", call)
    monkeypatch.setenv("GENTEN_KERNELS", "triton")
    shorten_the_search(monkeypatch)
    return "cpu"


@pytest.fixture(params=["cpp", "torch", "triton"])
def device(request, monkeypatch):
    """Each set of kernels, as the device that reaches it."""
    if request.param == "triton":
        return request.getfixturevalue("triton_device")
    monkeypatch.setenv("GENTEN_KERNELS", "torch" if request.param == "torch" else "")
    return "cpu"
