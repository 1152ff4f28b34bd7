"""The C++ kernels over every instruction set, dtype, rank, order and thread count."""

import itertools

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, random_coo, random_factors

import torch_genten as genten
from torch_genten.kernels import cpp, sorting

ops = torch.ops.genten


def check_every_kernel(indices, values, factors, mode, prepared):
    expected = reference.mttkrp(indices, values, factors, mode)
    assert_close(ops.mttkrp(indices, values, factors, mode), expected)
    perm = indices[mode].argsort()
    assert_close(ops.mttkrp(indices, values, factors, mode, None, perm), expected)
    for tensor in prepared:
        assert_close(tensor.mttkrp(factors, mode), expected)
    out = torch.empty_like(factors[mode])
    others = [factor for m, factor in enumerate(factors) if m != mode]
    for atomics in (cpp.Atomics.ALWAYS, cpp.Atomics.VERSION_A):
        cpp.blocked_with(atomics, indices, values, others, mode, out)
        assert_close(out, expected)
    assert_close(ops.cp_values(indices, factors), reference.cp_values(indices, factors))


def prepare_all(indices, values, shape):
    return [genten.prepare((indices, values, shape), algorithm=name) for name in ALGORITHMS]


@pytest.mark.parametrize("order", range(2, 9))
def test_every_rank(capability, dtype, order):
    shape = [3, 40, 5, 2, 7, 1, 4, 3][:order]
    # The few nonzeros are read in place, and the many from padded copies.
    tensors = [random_coo(shape, nnz, dtype) for nnz in (90, 800)]
    prepared = [prepare_all(*tensor, shape) for tensor in tensors]
    ranks = range(1, 261) if order == 3 else [*range(1, 67, 3), 100, 128, 260]
    for rank in ranks:
        which = rank // 2 % 2
        factors = random_factors(shape, rank, dtype)
        check_every_kernel(*tensors[which], factors, rank % order, prepared[which])


THREADED = [
    ((20_000, 30_000), 70, 6),
    ((9_000, 2, 14_000), 37, 1),
    ((5, 3_000, 4, 1, 9_000, 3), 16, 30),
]


# The split among threads is the same for every instruction set, so each takes some of the cases.
@pytest.mark.parametrize(
    ("capability", "threads", "shape", "rank", "skew"),
    [
        (capability, threads, *case)
        for salt, capability in enumerate(cpp.CAPABILITIES)
        for case, threads in reference.some_of(itertools.product(THREADED, [1, 2, 7, 64]), 3, salt)
    ],
    indirect=["capability"],
)
def test_every_thread_count(capability, dtype, threads, shape, rank, skew):
    indices, values = random_coo(shape, 60_000, dtype, skew)
    factors = random_factors(shape, rank, dtype)
    torch.set_num_threads(threads)
    prepared = prepare_all(indices, values, shape)
    check_every_kernel(indices, values, factors, 1, prepared)


def test_factors_beyond_the_cache_are_prefetched_without_harm(capability):
    shape = (50_000, 60_000, 3)
    indices, values = random_coo(shape, 5_000)
    factors = random_factors(shape, 9)
    assert cpp.worth_prefetching(factors[1:])
    check_every_kernel(indices, values, factors, 0, prepare_all(indices, values, shape))


@pytest.mark.parametrize("threads", [1, 7])
@pytest.mark.parametrize("bound", [1, 2, 4096, 4097, 10**6, 2**31 - 1, 2**40, 2**63 - 1])
def test_argsort_is_torchs_stable_one(threads, bound):
    torch.set_num_threads(threads)
    keys = torch.randint(bound, (5_000,))[torch.randint(5_000, (300_000,))]
    keys[4] = bound - 1
    keys = (keys.int() if bound < 2**31 else keys)[::2]
    assert torch.equal(sorting.argsort(keys, bound).long(), keys.argsort(stable=True))


def test_unknown_capability_is_refused(monkeypatch):
    monkeypatch.setenv("GENTEN_CPU_CAPABILITY", "avx1024")
    with pytest.raises(ValueError, match="GENTEN_CPU_CAPABILITY is 'avx1024'"):
        ops.cp_values(torch.zeros(2, 1, dtype=torch.long), random_factors((2, 2), 2))


@pytest.mark.parametrize("threads", [2, 64])
def test_a_workspace_s_private_sums_serve_again(dtype, threads):
    shape = (3_000, 2_000, 900)
    indices, values = random_coo(shape, 300_000, dtype, skew=4)
    factors = random_factors(shape, 5, dtype)
    torch.set_num_threads(threads)
    workspace = genten.prepare((indices, values, shape), rank=5)._tensor.workspace(factors)
    for mode in (0, 1, 2, 0):
        rows, expected = workspace.rows[mode], reference.mttkrp(indices, values, factors, mode)
        found = workspace.mttkrp(mode, overwrite=False)
        assert_close(found, expected if rows is None else expected[rows])
