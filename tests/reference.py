"""Plain, obviously right versions of the operators, and generated inputs."""

import math
import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_genten as genten

ROOT = Path(__file__).parent.parent
ALGORITHMS = ["blocked", "permuted", "packed"]
TOLERANCE = {torch.float64: 1e-12, torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}


def some_of(cases, one_in, salt=0):
    """Thins a product of cases to every `one_in`-th, unless GENTEN_EVERY_CASE is set.

    Tests that differ in `salt` take different cases, and so cover them all between them.
    """
    cases = list(cases)
    return cases if os.environ.get("GENTEN_EVERY_CASE") else cases[salt % one_in :: one_in]


def mttkrp(indices, values, factors, mode, weights=None):
    terms = values.double()[:, None]
    for m, factor in enumerate(factors):
        if m != mode % len(factors):
            terms = terms * factor.double()[indices[m].long()]
    out = terms.new_zeros(factors[mode].shape).index_add(0, indices[mode].long(), terms)
    return out if weights is None else out * weights.double()


def cp_values(indices, factors, weights=None):
    terms = 1 if weights is None else weights.double()
    for index, factor in zip(indices, factors, strict=True):
        terms = terms * factor.double()[index.long()]
    return terms.sum(1)


def full(weights, factors):
    """The dense tensor of a CP model."""
    out = weights.double()
    for factor in factors[:-1]:
        out = out[..., None, :] * factor.double()
    return out @ factors[-1].double().T


def true_fit(x, model):
    dense = x.to_dense().double()
    scale = dense.abs().max()
    residual = dense / scale - full(model.weights / scale, model.factors)
    return 1 - float(residual.norm() / (dense / scale).norm())


def assert_close(actual, expected, dtype=None):
    """Within rounding of the largest entry, since sums cancel."""
    assert actual.shape == expected.shape
    scale = float(expected.detach().abs().max()) if expected.numel() else 0.0
    tolerance = TOLERANCE[dtype or actual.dtype] * scale
    torch.testing.assert_close(
        actual.double().cpu(), expected.double().cpu(), rtol=0, atol=tolerance
    )


def random_coo(shape, nnz, dtype=torch.float64, skew=1, device="cpu"):
    """Unsorted, with repeats. A skew above 1 crowds the first rows."""
    indices = torch.stack([(torch.rand(nnz).double() ** skew * n).long() for n in shape])
    return indices.to(device), torch.randn(nnz).to(device, dtype)


def random_factors(shape, rank, dtype=torch.float64, device="cpu"):
    return [torch.randn(n, rank, dtype=torch.float64).to(device, dtype) for n in shape]


def sparse(indices, values, shape, **options):
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False, **options)


def random_sparse(shape, nnz, dtype=torch.float64, device="cpu"):
    return sparse(*random_coo(shape, nnz, dtype, device=device), shape)


def real_data(name):
    folder = os.environ.get("GENTEN_TEST_DATA")
    if not folder or not (path := Path(folder, name)).exists():
        pytest.skip(f"{name} is not in the folder that GENTEN_TEST_DATA names")
    return path


def icews14():
    table = real_data("icews14.tsv.gz")
    return genten.from_table(table, ["source", "event", "target", "date"])[0]


def hubs(dtype=torch.float64, length=300, noise=6000, height=10):
    """Four overlapping blocks of rank 1, which a model explains, among many small entries."""
    generator = torch.Generator().manual_seed(0)
    factors = [torch.rand(8, 4, dtype=torch.float64, generator=generator) ** 3 for _ in range(3)]
    blocks = (height * full(torch.ones(4), factors)).to_sparse()
    scattered = (torch.rand(3, noise, generator=generator) ** 2 * length).long()
    indices = torch.cat([blocks.indices(), scattered], 1)
    values = torch.cat([blocks.values(), torch.rand(noise, generator=generator).double()])
    return sparse(indices, values.to(dtype), (length,) * 3).coalesce()


def known_start(shape, rank):
    """The start of the known results on real data."""
    generator = np.random.default_rng(0)
    return [torch.from_numpy(generator.random((length, rank))) for length in shape]


def least_cosine(found, planted):
    """Of the planted component that is matched worst."""
    unit = torch.nn.functional.normalize
    pairs = zip(found, planted, strict=True)
    cosines = torch.stack([unit(a.double(), dim=0).T @ unit(b.double(), dim=0) for a, b in pairs])
    return float(cosines.prod(0).abs().amax(0).min())


def entries(x):
    return tuple(x.shape), x.indices().T.tolist(), x.values().tolist()


def shorten_the_search(monkeypatch):
    """Each step of the search for a start still runs, but slow kernels are spared the repeats."""
    for name in ("_RANDOM_SWEEPS", "_SHORT_TRIAL", "_LONG_TRIAL"):
        monkeypatch.setattr(f"torch_genten.solvers.als.search.{name}", 1)
    for name in ("_SWEEPS_TO_PART", "_SWEEPS_TO_SETTLE", "_MAX_ROUNDS"):
        monkeypatch.setattr(f"torch_genten.solvers.gcp.search.{name}", 1)


def shorten_every_search(monkeypatch):
    """Does so for all the solvers, unless GENTEN_EVERY_CASE is set.

    A search takes hundreds of sweeps, however few iterations follow it.
    """
    if os.environ.get("GENTEN_EVERY_CASE"):
        return
    shorten_the_search(monkeypatch)
    for name, value in {
        "gcp.poisson._POWERS": (0.5, 0.8),
        "gcp.problem._POISSON_ITERATIONS": 3,
        "completion.search._MAX_SWEEPS": 7,  # the prior is learned only after the first five
        "completion.search._CYCLES": 1,
    }.items():
        monkeypatch.setattr(f"torch_genten.solvers.{name}", value)


def cp_convolution_case(seed, side, channels, device="cpu"):
    """Draws the arguments of `cp_conv2d`, with sizes up to those given."""
    draw = random.Random(seed).randint
    inputs, rank, outputs = (draw(1, channels) for _ in range(3))
    kernel = [(3, 3), (1, 1), (3, 3), (draw(1, 7), draw(1, 7))][seed % 4]
    stride, padding, dilation = ([draw(*ends), draw(*ends)] for ends in ((1, 3), (0, 3), (1, 2)))
    least = [
        max((k - 1) * d + 1 - 2 * p, 1) for k, d, p in zip(kernel, dilation, padding, strict=True)
    ]
    image = torch.randn(draw(1, 3), inputs, *(length + draw(0, side) for length in least))
    if seed % 3:
        image = image.contiguous(memory_format=torch.channels_last)
    shapes = (rank, inputs, 1, 1), (rank, 1, *kernel), (outputs, rank, 1, 1)
    weights = [torch.randn(shape).div(math.prod(shape[1:]) ** 0.5).to(device) for shape in shapes]
    bias = torch.randn(outputs).to(device) if draw(0, 2) else None
    return image.to(device), *weights, bias, stride, padding, dilation


def full_convolution(image, reduce, depthwise, expand, bias, stride, padding, dilation):
    """Builds the weight of a CP convolution, and convolves with that in float64."""
    factors = (weight.double().cpu() for weight in (expand, reduce, depthwise))
    weight = torch.einsum("orab,riab,rchw->oihw", *factors)
    bias = None if bias is None else bias.double().cpu()
    return torch.conv2d(image.double().cpu(), weight, bias, stride, padding, dilation)
