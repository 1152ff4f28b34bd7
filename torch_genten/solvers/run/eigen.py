"""Leading eigenvectors of a matrix known only by its products. `torch.lobpcg` needs its entries."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...kernels.precision import float64_device
from ...tensors.base import SolverTensor

_SPARE_VECTORS = 4
_MAX_BLOCKS = 4
# Vectors that have not settled by then have close eigenvalues, and any mix of them is as good.
# Where steps are cheap there are more of them, so that the result is that of a dense SVD.
_MIN_STEPS, _MAX_STEPS, _WORK_BUDGET = 24, 1000, 2e9
_TOLERANCE = 1e-13


def singular_vectors(
    gram: Callable[[Tensor], Tensor],
    tensor: SolverTensor,
    mode: int,
    rank: int,
    generator: torch.Generator,
) -> Tensor:
    """Finds up to `rank` leading left singular vectors of X, where `gram` applies X Xᵀ."""
    length, block = tensor.shape[mode], rank + _SPARE_VECTORS
    nnz = sum(tensor.team.gather(len(tensor.values)))
    steps = int(_WORK_BUDGET / (block * (4 * nnz + 16 * length * block)))
    steps = min(max(steps, _MIN_STEPS), _MAX_STEPS)
    device = float64_device(tensor.values.device)
    return _lanczos(gram, length, min(rank, length), steps, generator, device)


def _lanczos(
    multiply: Callable[[Tensor], Tensor],
    size: int,
    count: int,
    steps: int,
    generator: torch.Generator,
    device: torch.device,
) -> Tensor:
    """Finds `count` eigenvectors of a positive semi-definite matrix, by restarted block Lanczos."""
    block = count + _SPARE_VECTORS
    if size <= 2 * _MAX_BLOCKS * block:
        basis = torch.eye(size, dtype=torch.float64, device=device)
        images = torch.cat([multiply(part) for part in basis.split(block, dim=1)], dim=1)
        return _upright(torch.linalg.eigh(images).eigenvectors.flip(1)[:, :count])

    fresh = torch.randn(size, block, dtype=torch.float64, generator=generator, device="cpu")
    fresh = fresh.to(device)
    basis = images = fresh[:, :0]
    for _ in range(steps):
        for _ in range(2):  # once is not enough when a residual is nearly inside the basis
            fresh = torch.linalg.qr(fresh - basis @ (basis.T @ fresh)).Q
        basis, images = torch.cat([basis, fresh], 1), torch.cat([images, multiply(fresh)], 1)
        values, mix = (t.flip(-1) for t in torch.linalg.eigh(basis.T @ images))
        vectors = basis @ mix[:, :block]
        fresh = images @ mix[:, :block] - vectors * values[:block]
        if fresh[:, :count].norm() <= _TOLERANCE * values[0]:
            break
        if basis.shape[1] >= _MAX_BLOCKS * block:
            basis, images = basis @ mix[:, : 2 * block], images @ mix[:, : 2 * block]
    return _upright(vectors[:, :count])


def _upright(vectors: Tensor) -> Tensor:
    """Makes the largest entry of each column positive."""
    return vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
