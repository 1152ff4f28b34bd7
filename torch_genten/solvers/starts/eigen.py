"""Leading eigenvectors of a matrix known only by its products. `torch.lobpcg` needs its entries."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...kernels.allocation import new_empty
from ...kernels.precision import float64_device
from ...kernels.threads import flushing_subnormals
from ...support.arithmetic import leading_signs
from ...tensors.base import Multiply, SolverTensor
from ...tensors.dense import DenseTensor

# A tensor counts as small if it has at most this many cells.
_SMALL_CELLS = 1 << 22
# It also does if both its nonzeros and its longest mode are within these limits.
_SMALL_NONZEROS, _SMALL_LENGTH = 1 << 17, 1 << 13

# On a small tensor, Lanczos goes on until it has the result of a dense SVD, or its budget is spent.
# Vectors that have not settled by then have close eigenvalues, and any mix of them is as good.
_TOLERANCE = 1e-13
_WORK_BUDGET = 2e9
_MIN_STEPS, _MAX_STEPS = 24, 1000
# A block has this many vectors more than are wanted, which speeds up convergence.
_SPARE_VECTORS = 4
# Lanczos restarts when its basis has this many blocks.
_MAX_BLOCKS = 4

# A large tensor gets this many steps of subspace iteration. On real tensors the vectors then
# captured over 98% of what the exact ones do.
_POWER_STEPS = 5


class SvdPlan(NamedTuple):
    """How exactly to find a tensor's singular vectors, and in which dtype to multiply by it."""

    exact: bool
    dtype: torch.dtype
    nnz: int

    @classmethod
    def of(cls, tensor: SolverTensor) -> Self:
        nnz = sum(tensor.group.gather(tensor.nnz))
        few = nnz <= _SMALL_NONZEROS and max(tensor.shape) <= _SMALL_LENGTH
        if few or math.prod(tensor.shape) <= _SMALL_CELLS:
            return cls(True, torch.float64, nnz)
        # A dense tensor is too large to be copied.
        dtype = tensor.dtype if isinstance(tensor, DenseTensor) else torch.float32
        return cls(False, dtype, nnz)


def singular_vectors(
    gram: Multiply,
    plan: SvdPlan,
    length: int,
    rank: int,
    generator: torch.Generator,
    device: torch.device,
) -> Tensor:
    """Finds up to `rank` leading left singular vectors of X, in `plan.dtype`.

    `gram` applies X Xᵀ, which has `length` rows. The values of X must be of moderate size.
    """
    count = min(rank, length)
    device = float64_device(device)
    block = count + _SPARE_VECTORS * plan.exact
    if length <= (2 * _MAX_BLOCKS if plan.exact else _POWER_STEPS) * block:
        identity = torch.eye(length, dtype=plan.dtype, device=device)
        whole = torch.cat([gram(part) for part in identity.split(block, dim=1)], dim=1)
        return upright(_eigh(whole)[1][:, :count].to(plan.dtype))
    if plan.exact:
        steps = int(_WORK_BUDGET / (block * (4 * plan.nnz + 16 * length * block)))
        steps = min(max(steps, _MIN_STEPS), _MAX_STEPS)
        return _lanczos(gram, length, count, steps, generator, device)
    start = torch.rand(length, count, dtype=torch.float32, generator=generator, device="cpu")
    with flushing_subnormals(device, length * block):
        return improve_vectors(gram, start.sub_(0.5).to(device, plan.dtype), _POWER_STEPS)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a symmetric matrix's eigenvalues and vectors in float64, the largest first."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return values.flip(0), vectors.flip(1)


def _times(tall: Tensor, small: Tensor) -> Tensor:
    return torch.mm(tall, small.to(tall.dtype), out=new_empty(tall, len(tall), small.shape[1]))


def _whitening(vectors: Tensor) -> Tensor:
    """Returns the small matrix that makes these vectors orthonormal, as far as rounding allows."""
    gram = (vectors.T @ vectors).double()
    scales = gram.diagonal().clamp(min=torch.finfo(vectors.dtype).tiny).rsqrt()
    # Eigenvalues of the cosines below this floor are rounding errors, and must not be magnified.
    floor = len(gram) * torch.finfo(vectors.dtype).eps
    cosines = gram * scales * scales[:, None]
    cosines.diagonal().add_(floor)
    values, mix = _eigh(cosines)
    # The symmetric root turns each vector least, so that they stay apart by size as they converge.
    return scales[:, None] * (mix * values.clamp(min=floor).rsqrt()) @ mix.T


def improve_vectors(multiply: Multiply, vectors: Tensor, steps: int) -> Tensor:
    """Turns some vectors towards the leading eigenvectors of a positive semi-definite matrix."""
    for _ in range(steps - 1):
        images = multiply(vectors)
        vectors = _times(images, _whitening(images))
    images = multiply(vectors)
    # The Rayleigh-Ritz combinations are taken of the images, which gains one more step for free.
    best = _times(images, _eigh(vectors.T @ images)[1])
    return upright(torch.linalg.qr(best).Q)


def _lanczos(
    multiply: Multiply,
    size: int,
    count: int,
    steps: int,
    generator: torch.Generator,
    device: torch.device,
) -> Tensor:
    """Finds `count` eigenvectors of a positive semi-definite matrix, by restarted block Lanczos."""
    block = count + _SPARE_VECTORS
    fresh = torch.randn(size, block, dtype=torch.float64, generator=generator, device="cpu")
    fresh = fresh.to(device)
    basis = images = fresh[:, :0]
    for _ in range(steps):
        for _ in range(2):  # once is not enough when a residual is nearly inside the basis
            fresh = torch.linalg.qr(fresh - basis @ (basis.T @ fresh)).Q
        basis, images = torch.cat([basis, fresh], 1), torch.cat([images, multiply(fresh)], 1)
        values, mix = _eigh(basis.T @ images)
        vectors = basis @ mix[:, :block]
        fresh = images @ mix[:, :block] - vectors * values[:block]
        if fresh[:, :count].norm() <= _TOLERANCE * values[0]:
            break
        if basis.shape[1] >= _MAX_BLOCKS * block:
            basis, images = basis @ mix[:, : 2 * block], images @ mix[:, : 2 * block]
    return upright(vectors[:, :count])


def upright(vectors: Tensor) -> Tensor:
    """Makes the largest entry of each column positive."""
    return vectors * leading_signs(vectors)
