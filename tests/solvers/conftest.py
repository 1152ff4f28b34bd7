"""Runs the solver tests on the C++ kernels, and those that are marked `also_on` on others too.

Convergence is tested once. That the other kernels take the same steps is tested on each of them,
and so is what they must do at the edges, such as on singular systems.
"""

import pytest


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("also_on"):
        metafunc.parametrize("_kernels", ["cpp", *marker.args], indirect=True)


@pytest.fixture(autouse=True)
def _kernels(request, monkeypatch):
    kernels = getattr(request, "param", "cpp")
    if kernels != "triton":
        monkeypatch.setenv("GENTEN_KERNELS", "torch" if kernels == "torch" else "")
        return
    if request.getfixturevalue("triton_device") != "cpu":
        pytest.skip("these tests make their tensors on the CPU, and so need the interpreter")
    from torch_genten.triton_kernels import configs, launch, row_tiles

    # The interpreter's time goes with the steps of a program, and hardly with their width.
    monkeypatch.setattr(launch, "fixed_rule", lambda rules: rules[0]._replace(lanes=512))
    monkeypatch.setattr(configs, "walk_length", lambda nnz: 4)
    monkeypatch.setattr(row_tiles, "_THREAD_BYTES", 4096)
