import pytest
import torch

from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.adam import MEAN_DECAY, SQUARE_DECAY, AdamState
from torch_genten.tensors.entries import padded_copy


@pytest.mark.parametrize("kernels", [Kernels, CppKernels])
@pytest.mark.parametrize("squared", [False, True])
def test_steps_equal_those_of_torch_s_optimizer(kernels, squared, dtype):
    start, slopes, shared = torch.rand(3000, 5) + 1, torch.randn(3000, 5), torch.randn(5).double()
    root = padded_copy(start.to(dtype))
    factor = padded_copy(root.square()) if squared else root
    state = AdamState(factor, root, *torch.zeros(2, 3000, 5).double())
    expected = start.double().requires_grad_()
    optimizer = torch.optim.Adam([expected], 0.1, (MEAN_DECAY, SQUARE_DECAY), eps=0)
    for step in (1, 2, 3):
        rate = 0.1 * (1 - SQUARE_DECAY**step) ** 0.5 / (1 - MEAN_DECAY**step)
        gradient = padded_copy(slopes.to(dtype))
        kernels(asynchronous=False).adam_step(state, gradient, shared + 9, 0.3, rate)
        entries = expected.square() if squared else expected
        optimizer.zero_grad()
        ((slopes + shared + 9 + 0.3 * entries) * entries).sum().backward()
        optimizer.step()
    torch.testing.assert_close(factor, expected.detach().pow(1 + squared).to(dtype))
