"""Bad arguments are named, and never reach a kernel."""

import re

import pytest
import torch
from reference import random_factors, sparse

import torch_genten as genten

ops = torch.ops.genten
SHAPE = (3, 4, 5)


@pytest.fixture
def good(device):
    return {
        "indices": torch.tensor([[2, 0, 1], [3, 0, 1], [4, 0, 1]], device=device),
        "values": torch.ones(3, dtype=torch.float64, device=device),
        "factors": random_factors(SHAPE, 2, device=device),
        "mode": 0,
        "weights": torch.ones(2, dtype=torch.float64, device=device),
        "perm": torch.tensor([1, 2, 0], device=device),
    }


def raises(message):
    return pytest.raises((ValueError, TypeError, IndexError), match=re.escape(message))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("indices", lambda i: i[0], "indices must have shape (order, nnz)"),
        ("indices", lambda i: i[:2], "factors has 3 matrices, but indices has 2 modes"),
        ("indices", lambda i: i[:1], "indices must have at least 2 modes"),
        ("indices", lambda i: i.float(), "indices has dtype torch.float32"),
        ("indices", lambda i: i.to_sparse(), "indices must be a dense tensor"),
        ("values", lambda v: v[:2], "values has 2 entries"),
        ("values", lambda v: v[:, None], "values must have shape (nnz,)"),
        ("values", lambda v: v.float(), "values has dtype torch.float32, but the factors have"),
        ("values", lambda v: v.cdouble(), "values has dtype torch.complex128"),
        ("values", lambda v: v.to("meta"), "values is on device meta"),
        ("factors", lambda f: [], "factors has 0 matrices"),
        ("factors", lambda f: [*f[:2], f[2][:, :1]], "factors[2] has shape (5, 1)"),
        ("factors", lambda f: [*f[:2], f[2][:, 0]], "factors[2] must have shape (length, rank)"),
        ("factors", lambda f: [*f[:2], f[2].float()], "factors[2] has dtype torch.float32"),
        ("factors", lambda f: [*f[:2], f[2].to("meta")], "factors[2] is on device meta"),
        ("factors", lambda f: [*f[:2], f[2][:4]], "indices[2, 0] is 4, out of range for mode 2"),
        ("factors", lambda f: [m.long() for m in f], "factors[0] has dtype torch.int64"),
        ("mode", lambda m: 3, "mode is 3, but with 3 modes it must be from -3 to 2"),
        ("mode", lambda m: -4, "mode is -4"),
        ("weights", lambda w: w[:1], "weights has shape (1,), but factors[0] has rank 2"),
        ("weights", lambda w: w.float(), "weights has dtype torch.float32"),
        ("perm", lambda p: p[:2], "perm has 2 entries"),
        ("perm", lambda p: p.double(), "perm has dtype torch.float64"),
        ("perm", lambda p: p.flip(0), "perm does not sort indices[0]"),
        ("perm", lambda p: p * 0, "perm must hold each of 0 to 2 once"),
        ("perm", lambda p: p - (p == 0).long(), "perm must hold each of 0 to 2 once"),
        ("perm", lambda p: p + (p == 2) * 2**40, "perm must hold each of 0 to 2 once"),
    ],
)
def test_coo_overload(good, name, spoil, message):
    with raises(message):
        ops.mttkrp.coo(**{**good, name: spoil(good[name])})


@pytest.mark.parametrize("index", [-1, 4, 2**32, 2**63 - 1, -(2**63)])
def test_index_out_of_range_by_every_route(good, index):
    indices, values, factors = good["indices"], good["values"], good["factors"]
    indices[1, 2] = index
    for call in (
        lambda: ops.mttkrp(**good),
        lambda: ops.mttkrp(indices, values, factors, 1),
        lambda: ops.mttkrp(sparse(indices, values, SHAPE), factors, 1),
        lambda: ops.cp_values(indices, factors),
        lambda: genten.prepare((indices, values, SHAPE)),
    ):
        with raises(f"indices[1, 2] is {index}, out of range for mode 1, which has length 4"):
            call()


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_sparse_overload_and_prepared(good):
    x, factors = sparse(good["indices"], good["values"], SHAPE), good["factors"]
    for mttkrp in (lambda *rest: ops.mttkrp(x, *rest), genten.prepare(x).mttkrp):
        with raises("factors[1] has 5 rows, but mode 1 of x has length 4"):
            mttkrp([factors[0], factors[2], factors[2]], 0)
        with raises("x has dtype torch.float64, but the factors have torch.float32"):
            mttkrp([factor.float() for factor in factors], 0)
        with raises("factors has 2 matrices, but x has 3 modes"):
            mttkrp(factors[:2], 0)
        with raises("on device"):
            mttkrp([factor.to("meta") for factor in factors], 0)
    with raises("hybrid"):
        ops.mttkrp(x.to_dense().to_sparse(2), factors, 0)
    with raises("x.to_sparse_coo()"):
        ops.mttkrp(x.to_dense()[0].to_sparse_csr(), factors[1:], 0)


def test_prepare(good):
    indices, values = good["indices"], good["values"]
    for x, options, message in [
        ((indices, values, SHAPE), {"algorithm": "csf"}, "algorithm is 'csf'"),
        ((indices, values, SHAPE), {"rank": 0}, "rank is 0"),
        ((indices, values, (3, 4)), {}, "shape has 2 modes"),
        ((indices, values, (3, -4, 5)), {}, "shape[1] is -4"),
        ((indices, values, (3, 4.0, 5)), {}, "shape[1] must be an integer"),
        ((indices, values, (3, 2**63, 5)), {}, "below 2**63"),
        ((indices, values, 3), {}, "shape must be a sequence"),
        ((indices.tolist(), values, SHAPE), {}, "indices must be a torch tensor"),
        ((indices.to("meta"), values.to("meta"), SHAPE), {}, "no kernels for device meta"),
        (torch.ones(2), {}, "at least 2 modes"),
        (3.5, {}, "but it is a float"),
    ]:
        with raises(message):
            genten.prepare(x, **options)
