"""Subnormal numbers and the persistent region: the caller's threads are left as they were."""

import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
import reference
import torch
import warm
from reference import assert_close, random_coo, random_factors, random_sparse

import torch_genten as genten
from torch_genten.kernels.extension import HAS_OPENMP
from torch_genten.kernels.threads import PersistentRegion, flushing_subnormals

CPU, TINY = torch.device("cpu"), torch.finfo(torch.float32).tiny
SHAPE = (300, 20, 4000)
needs_openmp = pytest.mark.skipif(not HAS_OPENMP, reason="only OpenMP lets us reach every thread")


def flushed_share():
    """The share of a product, spread over all threads, that was taken for zero."""
    halves = torch.full((1 << 18,), TINY) / 2
    return (halves.view(torch.int32) == 0).double().mean().item()


@pytest.fixture(params=[1, 2, 5])
def threads(request):
    torch.set_num_threads(request.param)
    return request.param


@needs_openmp
def test_every_thread_flushes_within_the_block_and_none_after_an_error(threads):
    def fail():
        with flushing_subnormals(CPU, 1 << 20):
            with flushing_subnormals(CPU, 1 << 20):
                pass
            raise KeyError(flushed_share())

    with pytest.raises(KeyError) as caught:
        fail()
    assert (caught.value.args[0], flushed_share()) == (1, 0)


def test_threads_that_a_small_run_starts_do_not_flush_for_good():
    code = """if True:
        import torch, torch_genten
        torch.set_num_threads(2)
        x = torch.tensor([[0], [0]]), torch.ones(1), (2, 2)
        # A new thread inherits the mode of the one that starts it.
        def loss(data, model):
            return (data - model).square() + 0 * torch.ones(1 + (model.requires_grad << 18)).sum()
        torch_genten.gcp(x, 1, loss=loss, max_iter=1, init=[torch.ones(2, 1)] * 2)
        assert (torch.full((1 << 18,), 2.0**-126) / 2).view(torch.int32).all()
    """
    warm.output("-c", code, timeout=120)


SOLVERS = {
    "als": genten.cp_als,
    "watched": functools.partial(genten.cp_als, nonnegative=True, callback=lambda *_: None),
    "complete": functools.partial(genten.cp_complete, init=random_factors(SHAPE, 8)),
    "poisson": genten.gcp,
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
# Above two threads, OpenMP replaces some as BLAS varies its team. New ones take the caller's mode.
@pytest.mark.parametrize(
    ("threads", "caller_flushes"),
    [(1, False), (2, False), (5, False), (1, True), (2, True)],
    indirect=["threads"],
)
def test_a_solver_leaves_each_thread_s_mode_as_it_was(threads, solve, caller_flushes):
    x = random_sparse(SHAPE, 20_000).coalesce().abs()
    flushed_share()  # so that the pool's threads exist, and do not inherit the mode below
    torch.set_flush_denormal(caller_flushes)
    try:
        before = flushed_share()
        solve(x, 8, max_iter=2)
        assert (flushed_share(), torch.get_num_threads()) == (before, threads)
    finally:
        torch.set_flush_denormal(False)


def test_a_callback_runs_in_the_caller_s_mode_with_all_threads():
    torch.set_num_threads(2)
    seen = []

    def callback(*_):
        # Only the calling thread takes this up, so its share shows whether others took part.
        torch.set_flush_denormal(True)
        own_share = flushed_share()
        torch.set_flush_denormal(False)
        seen.append((own_share, flushed_share()))

    genten.cp_als(random_sparse(SHAPE, 20_000), 8, max_iter=2, callback=callback)
    assert seen == [(0.5, 0)] * 2


def test_the_operators_neither_make_nor_read_subnormal_numbers(threads, capability):
    indices, _ = random_coo(SHAPE, 50_000)
    values, ops = torch.ones(50_000), torch.ops.genten
    for entries in ([1, TINY**0.5, TINY**0.5 / 1e4], [1, TINY / 4, 1e20]):
        factors = [
            torch.full((n, 16), float(entry)) for n, entry in zip(SHAPE, entries, strict=True)
        ]
        prepared = genten.prepare((indices, values, SHAPE))
        assert not ops.mttkrp(indices, values, factors, 0).any()
        assert not prepared.mttkrp(factors, 0).any()
        assert not ops.cp_values(indices, factors).any()
    dense = [torch.full((200, 16), TINY / 4)] * 2
    assert not (HAS_OPENMP and ops.mttkrp(torch.ones(200, 200), dense, 0).any())


def test_values_near_1e_minus_30_keep_their_digits(device):
    indices, values = random_coo((5, 6, 7), 200, torch.float32, device=device)
    factors = random_factors((5, 6, 7), 4, torch.float32, device)
    out = torch.ops.genten.mttkrp(indices, values * 1e-30, factors, 0)
    assert_close(out, reference.mttkrp(indices, values * 1e-30, factors, 0))


@pytest.mark.parametrize("kernels", ["", "torch"], ids=["cpp", "plain"])
def test_rows_that_sink_to_zero_never_become_subnormal(monkeypatch, kernels):
    monkeypatch.setenv("GENTEN_KERNELS", kernels)
    monkeypatch.setattr("torch_genten.kernels.extension.LACK", kernels or None)
    x, smallest = torch.logspace(0, -1, 200).diag().to_sparse(), []

    def look(_, model):
        entries = torch.cat(model.factors).abs()
        smallest.append(entries[entries > 0].min().item())

    model = genten.cp_als(x, 1, seed=0, max_iter=30, tol=0, accelerate=False, callback=look)
    assert (model.factors[0] == 0).any()
    assert min(smallest) > TINY / 2


def test_one_region_gives_the_same_bits_as_separate_regions(threads):
    indices, values = random_coo(SHAPE, 100_000)
    x, factors = genten.prepare((indices, values, SHAPE)), random_factors(SHAPE, 16)

    def work():
        return [x.mttkrp(factors, k % 3) for k in range(30)]

    with ThreadPoolExecutor(2) as pool:
        regions = [pool.submit(PersistentRegion(threads).run, work) for _ in range(2)]
        nested = PersistentRegion(threads).run(lambda: PersistentRegion(threads).run(work))
        for results in (nested, *(region.result() for region in regions)):
            assert all(map(torch.equal, results, work()))


@needs_openmp
def test_lapack_works_in_one_region_after_the_threads_were_set():
    code = """if True:
        import torch
        from torch_genten.kernels.threads import PersistentRegion
        torch.set_num_threads(3)
        tall, settings = torch.randn(20_000, 16), torch.__config__.parallel_info()
        region = PersistentRegion.for_work(tall.device, 1 << 20)
        q, r = region.run(lambda: torch.linalg.qr(tall))
        assert region.threads == 3 and torch.dist(q @ r, tall) < 1e-2
        assert torch.__config__.parallel_info() == settings
    """
    # In a process of its own, because the fault is a wait without end.
    warm.output("-c", code, timeout=120)


def test_an_error_leaves_the_region(threads):
    with pytest.raises(ZeroDivisionError):
        PersistentRegion(threads).run(lambda: 1 / 0)
    assert PersistentRegion(threads).run(lambda: 7) == 7


@pytest.mark.parametrize("solve", [genten.cp_als, genten.gcp])
@pytest.mark.usefixtures("short_searches")
def test_a_callback_changes_no_bit(threads, solve):
    x = random_sparse(SHAPE, 60_000).coalesce().abs()
    alone, watched = (solve(x, 16, seed=0, max_iter=6, callback=c) for c in (None, lambda *_: None))
    torch.testing.assert_close(tuple(alone), tuple(watched), rtol=0, atol=0)
