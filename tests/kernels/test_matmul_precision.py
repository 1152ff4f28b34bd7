"""Solvers turn TF32 off while they run, and leave every way of setting it as it was."""

import threading

import pytest
import tensorly as tl
import torch
from tensorly.decomposition import parafac

import torch_genten as genten
from torch_genten.kernels.matmul_precision import without_tf32

backends = torch.backends
MATMULS = backends.cuda.matmul, backends.mkldnn.matmul
SETTERS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "one backend": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def _torch_s_defaults():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (backends, *MATMULS):
        backend.fp32_precision = "none"


def settings():
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = None
    return older, *(backend.fp32_precision for backend in MATMULS)


def through_tensorly(x, rank, callback):
    with tl.backend_context("torch_genten"):
        parafac(x, rank, callback=callback)


@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp, through_tensorly])
@pytest.mark.parametrize("name", SETTERS)
def test_off_within_a_run_and_back_after_one_that_fails(name, solve):
    SETTERS[name]()
    before = settings()

    def callback(*_):
        assert settings() == ("highest", "ieee", "ieee")
        raise KeyError

    with pytest.raises(KeyError):
        solve(torch.rand(4, 5, 6), 2, callback=callback)
    assert settings() == before


def test_an_inherited_setting_still_follows_its_parent():
    SETTERS["all backends"]()
    genten.cp_als(torch.rand(4, 5), 1)
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == "ieee"


def test_a_run_that_ends_does_not_turn_it_on_for_another_thread():
    SETTERS["high"]()
    with without_tf32:
        thread = threading.Thread(target=genten.cp_als, args=(torch.rand(4, 5), 1))
        thread.start()
        thread.join()
        assert settings()[0] == "highest"
    assert settings()[0] == "high"
