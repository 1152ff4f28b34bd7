import pytest
import torch

from torch_genten.ops import extension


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


@pytest.fixture(params=["cpp"])
def device(request):
    """Each set of kernels, as the device that reaches it."""
    return "cpu"
