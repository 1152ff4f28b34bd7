"""Finds the leading eigenvectors of a matrix that is known only by its products with vectors.

`torch.lobpcg` cannot be used, since it needs the matrix's entries.
"""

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
# A tensor also counts as small if it has at most this many nonzeros, and no long mode.
_SMALL_NONZEROS = 1 << 17
# For that test, a mode is long if it has more than this many rows.
_SMALL_LENGTH = 1 << 13

# On a small tensor, Lanczos stops when the residual is this share of the largest eigenvalue, which
# gives the result of a dense SVD.
_TOLERANCE = 1e-13
# It stops earlier after about this many operations. Vectors that have not converged by then have
# close eigenvalues, and any mix of them is as good.
_WORK_BUDGET = 2e9
# Lanczos is allowed at least this many steps, whatever they cost.
_MIN_STEPS = 24
# It never takes more than this many steps.
_MAX_STEPS = 1000
# It also gives up if `_MIN_STEPS` steps have not divided the residual by this much.
_LEAST_PROGRESS = 30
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
        # A large dense tensor keeps its dtype, since a cast would copy it.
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
        return upright(_directly(gram, length, count, plan.dtype, device)[1].to(plan.dtype))
    if plan.exact:
        steps = int(_WORK_BUDGET / (block * (4 * plan.nnz + 16 * length * block)))
        steps = min(max(steps, _MIN_STEPS), _MAX_STEPS)
        return _by_parts(gram, length, count, steps, generator, device)
    start = torch.rand(length, count, dtype=torch.float32, generator=generator, device="cpu")
    with flushing_subnormals(device, length * block):
        return improve_vectors(gram, start.sub_(0.5).to(device, plan.dtype), _POWER_STEPS)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a symmetric matrix's eigenvalues and vectors in float64, the largest first."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return values.flip(0), vectors.flip(1)


def _directly(
    multiply: Multiply, size: int, count: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Forms a small matrix, and returns its `count` leading eigenvalues and vectors."""
    identity = torch.eye(size, dtype=dtype, device=device)
    whole = torch.cat([multiply(part) for part in identity.split(count + _SPARE_VECTORS, 1)], 1)
    values, vectors = _eigh(whole)
    return values[:count], vectors[:, :count]


def _by_parts(
    multiply: Multiply,
    size: int,
    count: int,
    steps: int,
    generator: torch.Generator,
    device: torch.device,
) -> Tensor:
    """Finds `count` eigenvectors, and leaves to Lanczos only the rows that are coupled to others.

    A slice that shares no fiber with another is an eigenvector by itself. A very sparse tensor has
    thousands of those, with eigenvalues so close that Lanczos would hardly ever tell them apart.
    """
    # Find those uncoupled rows with three random vectors: the matrix multiplies such a row's entry
    # by the same number in all three. The probes have a generator of their own, so that they do not
    # change the random start of Lanczos.
    probing = torch.Generator().manual_seed(0)
    probes = 1 + torch.rand(size, 3, dtype=torch.float64, generator=probing, device="cpu").to(
        device
    )
    least, most = (multiply(probes) / probes).aminmax(dim=1)
    is_alone = most - least <= _TOLERANCE * most
    coupled = (~is_alone).nonzero().squeeze(1)
    if len(coupled) == size:
        return upright(_lanczos(multiply, size, count, steps, generator, device)[1])

    def in_all_rows(vectors: Tensor) -> Tensor:
        return vectors.new_zeros(size, vectors.shape[1]).index_copy_(0, coupled, vectors)

    def among_coupled(vectors: Tensor) -> Tensor:
        return multiply(in_all_rows(vectors))[coupled]

    values, rows = most.masked_fill(~is_alone, -1).topk(min(count, size - len(coupled)))
    vectors = probes.new_zeros(size, len(rows)).scatter_(0, rows[None], 1)
    if len(coupled):
        if len(coupled) <= 2 * _MAX_BLOCKS * (count + _SPARE_VECTORS):
            found = _directly(among_coupled, len(coupled), count, torch.float64, device)
        else:
            found = _lanczos(among_coupled, len(coupled), count, steps, generator, device)
        values = torch.cat([found[0], values])
        vectors = torch.cat([in_all_rows(found[1]), vectors], 1)
    return upright(vectors[:, values.argsort(descending=True, stable=True)[:count]])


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
    # Of all the ways to orthonormalise, the symmetric inverse root turns each vector least. So
    # vectors with large and small eigenvalues are not mixed again as they converge.
    return scales[:, None] * (mix * values.clamp(min=floor).rsqrt()) @ mix.T


def improve_vectors(multiply: Multiply, vectors: Tensor, steps: int) -> Tensor:
    """Moves vectors towards the leading eigenvectors, by `steps` steps of subspace iteration.

    `multiply` must apply a positive semi-definite matrix.
    """
    for _ in range(steps - 1):
        images = multiply(vectors)
        vectors = _times(images, _whitening(images))
    images = multiply(vectors)
    # Apply the Rayleigh-Ritz rotation to the images and not to the vectors, which gains one more
    # step without another product.
    best = _times(images, _eigh(vectors.T @ images)[1])
    return upright(torch.linalg.qr(best).Q)


def _lanczos(
    multiply: Multiply,
    size: int,
    count: int,
    steps: int,
    generator: torch.Generator,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """Finds `count` eigenvalues and vectors of a Gram matrix, by restarted block Lanczos."""
    block = count + _SPARE_VECTORS
    fresh = torch.randn(size, block, dtype=torch.float64, generator=generator, device="cpu")
    fresh = fresh.to(device)
    basis = images = fresh[:, :0]
    residuals: list[float] = []
    for _ in range(steps):
        # Orthogonalise twice, since once is not enough for a residual that lies nearly in the
        # basis.
        for _ in range(2):
            fresh = torch.linalg.qr(fresh - basis @ (basis.T @ fresh)).Q
        basis, images = torch.cat([basis, fresh], 1), torch.cat([images, multiply(fresh)], 1)
        values, mix = _eigh(basis.T @ images)
        vectors = basis @ mix[:, :block]
        fresh = images @ mix[:, :block] - vectors * values[:block]
        residuals.append(float(fresh[:, :count].norm()))
        if residuals[-1] <= _TOLERANCE * values[0] or _has_stalled(residuals):
            break
        if basis.shape[1] >= _MAX_BLOCKS * block:
            basis, images = basis @ mix[:, : 2 * block], images @ mix[:, : 2 * block]
    return values[:count], vectors[:, :count]


def _has_stalled(residuals: list[float]) -> bool:
    """Says whether the last steps of Lanczos have gained too little for it to go on."""
    if len(residuals) < 2 * _MIN_STEPS:
        return False
    return min(residuals[-_MIN_STEPS:]) * _LEAST_PROGRESS > min(residuals[:-_MIN_STEPS])


def upright(vectors: Tensor) -> Tensor:
    """Flips each column so that its entry of largest magnitude is positive."""
    return vectors * leading_signs(vectors)
