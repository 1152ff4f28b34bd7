import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, random_coo, random_factors, sparse

import torch_genten as genten

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)
SHAPE = (6, 70, 8)


def test_coo_is_what_torch_coalesces_to(algorithm, device):
    x = reference.random_sparse(SHAPE, 900, device=device)
    prepared, expected = genten.prepare(x, algorithm=algorithm), x.coalesce()
    indices, values, shape = prepared.coo()
    assert torch.equal(indices, expected.indices())
    assert_close(values, expected.values())
    assert (shape, prepared.shape, prepared.algorithm) == (SHAPE, SHAPE, algorithm)
    assert prepared.nnz == len(values)


def test_it_is_a_snapshot(algorithm):
    x = reference.random_sparse(SHAPE, 100).coalesce()
    prepared, factors = genten.prepare(x, algorithm=algorithm), random_factors(SHAPE, 3)
    before = prepared.mttkrp(factors, 1)
    for tensor in (x.values(), x.indices(), *prepared.coo()[:2]):
        tensor.fill_(10**6)
    assert torch.equal(prepared.mttkrp(factors, 1), before)


def test_more_cells_than_torch_can_count(algorithm, device):
    shape = (20_000,) * 9
    indices, values = random_coo(shape, 40, device=device)
    # Repeats, and near-repeats that differ in only the first or only the last mode.
    indices = indices.repeat(1, 4)
    indices[0, :40], indices[-1, 40:80] = 0, 0
    values = values.repeat(4)
    prepared = genten.prepare((indices, values, shape), algorithm=algorithm)
    assert prepared.coo()[0].T.tolist() == sorted(map(list, set(map(tuple, indices.T.tolist()))))
    factors = random_factors(shape, 2, device=device)
    assert_close(prepared.mttkrp(factors, 4), reference.mttkrp(indices, values, factors, 4))


def test_modes_longer_than_int32(algorithm):
    indices = torch.tensor([[2**40, 5, 2**40], [1, 0, 1]])
    prepared = genten.prepare((indices, torch.ones(3), (2**41, 2)), algorithm=algorithm)
    assert [t.tolist() for t in prepared.coo()[:2]] == [[[5, 2**40], [0, 1]], [1, 2]]


@pytest.mark.parametrize("shape", [(900, 800), (10**6,) * 3, (40, 30, 9, 10**5), (30,) * 8])
def test_it_holds_less_than_twice_the_coo_bytes(algorithm, dtype, shape):
    x = sparse(*random_coo(shape, 20_000, dtype), shape).coalesce()
    coo_bytes = x.indices().nbytes + x.values().nbytes
    assert x.values().nbytes < genten.prepare(x, algorithm=algorithm).nbytes < 2 * coo_bytes


def test_copies_keep_everything(algorithm):
    indices, _ = random_coo(SHAPE, 300)
    values = torch.ones(300, dtype=torch.bool)
    prepared = genten.prepare((indices, values, SHAPE), algorithm=algorithm)
    factors = random_factors(SHAPE, 3, torch.float32)
    for other in (
        pickle.loads(pickle.dumps(prepared)),
        copy.deepcopy(prepared),
        prepared.to("cpu"),
        genten.prepare(prepared, algorithm=algorithm),
    ):
        assert repr(other) == repr(prepared)
        assert_close(other.mttkrp(factors, 2), reference.mttkrp(indices, values, factors, 2))


def test_several_python_threads_at_once(algorithm):
    indices, values = random_coo((9, 8, 3000), 40_000)
    prepared = genten.prepare((indices, values, (9, 8, 3000)), algorithm=algorithm)
    jobs = [(random_factors(prepared.shape, 20), job % 3) for job in range(24)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: prepared.mttkrp(*job), jobs))
    for job, result in zip(jobs, results, strict=True):
        assert_close(result, reference.mttkrp(indices, values, *job))
