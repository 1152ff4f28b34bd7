import pytest
import tensorly as tl


@pytest.fixture
def our_backend():
    with tl.backend_context("torch_genten"):
        yield
