"""Runs every solver test on each set of kernels.

Triton's interpreter takes 30 ms for a launch, so it is spared the tests that are marked `long`.
"""

import pytest


def pytest_generate_tests(metafunc):
    long = metafunc.definition.get_closest_marker("long")
    metafunc.parametrize("_kernels", ["cpp", "torch", "triton"][: 2 if long else 3], indirect=True)


@pytest.fixture(autouse=True)
def _kernels(request, monkeypatch):
    if request.param != "triton":
        monkeypatch.setenv("GENTEN_KERNELS", "torch" if request.param == "torch" else "")
        return
    if request.getfixturevalue("triton_device") != "cpu":
        pytest.skip("these tests make their tensors on the CPU, and so need the interpreter")
    from torch_genten.triton_kernels import configs, launch, row_tiles

    # The interpreter's time goes with the steps of a program, and hardly with their width.
    monkeypatch.setattr(launch, "fixed_rule", lambda rules: rules[0]._replace(lanes=512))
    monkeypatch.setattr(configs, "walk_length", lambda nnz: 4)
    monkeypatch.setattr(row_tiles, "_THREAD_BYTES", 4096)
