"""What the Triton kernels must do beyond the operator tests that they share with the C++ ones."""

import collections
import os
import subprocess
import sys

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, full, random_coo, random_factors
from torch.overrides import TorchFunctionMode

import torch_genten as genten

pytest.importorskip("triton")
from torch_genten.triton_kernels import launch
from triton.runtime import interpreter

ops = torch.ops.genten
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="needs the interpreter")


@pytest.fixture(params=range(3))
def config(request, monkeypatch):
    def forced(configs):
        assert len(configs) == 3
        return configs[request.param]

    monkeypatch.setattr(launch, "fixed_rule", forced)


@pytest.mark.parametrize("rank", [1, 2, 3, 4, 7, 8, 13, 40, 48, 130])
def test_every_configuration(triton_device, config, rank):
    shape = (12, 7, 9)
    indices, values = random_coo(shape, 150, skew=2, device=triton_device)
    factors = random_factors(shape, rank, device=triton_device)
    expected = reference.mttkrp(indices, values, factors, 1)
    assert_close(ops.mttkrp(indices, values, factors, 1), expected)
    assert_close(ops.mttkrp(indices, values, factors, 1, None, indices[1].argsort()), expected)
    assert_close(ops.cp_values(indices, factors), reference.cp_values(indices, factors))


@pytest.fixture
def accesses(monkeypatch):
    """For each launch, the (kind, program, addresses) of every load, store and atomic."""
    launches, builder, start = [], interpreter.InterpreterBuilder, launch.start

    def spy(name, kind, pointer_at, mask_at):
        original = getattr(builder, name)

        def method(self, *arguments):
            addresses = arguments[pointer_at].data[arguments[mask_at].data.astype(bool)]
            launches[-1][1].append((kind, self.grid_idx, addresses.tolist()))
            return original(self, *arguments)

        monkeypatch.setattr(builder, name, method)

    def begin(kernel, grid, arguments):
        launches.append((arguments, []))
        start(kernel, grid, arguments)

    spy("create_masked_load", "load", 0, 1)
    spy("create_masked_store", "store", 0, 2)
    spy("create_atomic_rmw", "atomic", 1, 3)
    monkeypatch.setattr(launch, "start", begin)
    return launches


def writers(records, kind):
    """For each address, the program of each write of this kind."""
    found = collections.defaultdict(list)
    for record_kind, program, addresses in records:
        for address in addresses if record_kind == kind else ():
            found[address].append(program)
    return found


def skewed_case(rank=100):
    """Rows that span programs, end at block edges, and lie within blocks."""
    lengths = torch.tensor([128, 1, 2, 125, 1300, 0, 1, 107, 3, 3, 3, 700, 1])
    rows = torch.repeat_interleave(lengths)[torch.randperm(int(lengths.sum()))]
    indices, values = random_coo((1, 5, 6), len(rows), torch.float32)
    indices[0] = rows
    return indices, values, random_factors((len(lengths), 5, 6), rank, torch.float32)


@interpreted
@pytest.mark.parametrize("repeatable", [False, True])
def test_a_plainly_stored_address_has_no_other_writer(triton_device, config, accesses, repeatable):
    torch.use_deterministic_algorithms(repeatable)
    indices, values, factors = skewed_case()
    out = ops.mttkrp(indices, values, factors, 0, None, indices[0].argsort())
    assert_close(out, reference.mttkrp(indices, values, factors, 0))
    ops.cp_values(indices[:, :100], factors)

    for _, records in accesses:
        stores, atomics = writers(records, "store"), writers(records, "atomic")
        # Lanes of one program are different threads, so even it may store only once.
        assert all(len(programs) == 1 for programs in stores.values())
        assert not stores.keys() & atomics.keys()
        assert not stores.keys() & writers(records, "load").keys()
        if repeatable:
            assert all(len(programs) == 1 for programs in atomics.values())
    arguments, records = accesses[0]
    assert len({program for _, program, _ in records}) > 1
    assert writers(records, "store")
    atomics = sum(map(len, writers(records, "atomic").values()))
    assert atomics <= (0 if repeatable else 2 * -(-len(values) // arguments["STEPS"]) * 100)


@interpreted
@pytest.mark.parametrize("repeatable", [False, True])
def test_every_access_is_inside_a_tensor(triton_device, accesses, repeatable):
    torch.use_deterministic_algorithms(repeatable)
    indices, values, factors = skewed_case(rank=5)
    indices, values = indices[:, :333].contiguous(), values[:333].clone()
    ops.mttkrp(indices, values, factors, 0)
    ops.mttkrp(indices, values, factors, 2, None, indices[2].argsort())
    ops.cp_values(indices, factors)
    assert len(accesses) >= 3
    for arguments, records in accesses:
        tensors = [t for t in (*arguments.values(), *arguments["factors"]) if torch.is_tensor(t)]
        spans = [range(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]
        addresses = {address for *_, addresses in records for address in addresses}
        assert all(any(address in span for span in spans) for address in addresses)


@interpreted
def test_a_bad_index_starts_no_kernel(triton_device, accesses):
    indices, values, factors = skewed_case(rank=2)
    indices[1, 9] = 5
    with pytest.raises(IndexError, match=r"indices\[1, 9\] is 5"):
        ops.mttkrp(indices, values, factors, 0)
    assert accesses == []


@interpreted
def test_repeatable_bits_in_any_order_of_programs(triton_device, monkeypatch):
    indices, values, factors = skewed_case()
    set_grid_idx = interpreter.InterpreterBuilder.set_grid_idx

    def backwards(self, x, y, z):
        set_grid_idx(self, self.grid_dim[0] - 1 - x, y, z)

    def agree():
        forwards = ops.mttkrp(indices, values, factors, 0)
        with monkeypatch.context() as patch:
            patch.setattr(interpreter.InterpreterBuilder, "set_grid_idx", backwards)
            return torch.equal(forwards, ops.mttkrp(indices, values, factors, 0))

    assert not agree()
    torch.use_deterministic_algorithms(True)
    assert agree()


def test_offsets_past_2_to_the_31(triton_device):
    # The factor is never filled, so on a CPU its pages are never touched.
    rows, rank = 2**24 + 9, 128
    factor = torch.empty(rows, rank, dtype=torch.float16, device=triton_device)
    factor[-1] = 2
    small = torch.ones(1, rank, dtype=torch.float16, device=triton_device)
    indices = torch.tensor([[0], [rows - 1]], dtype=torch.int32, device=triton_device)
    assert ops.cp_values(indices, [small, factor]).tolist() == [256]
    for perm in (None, indices[0]):
        out = ops.mttkrp(indices, small[0, :1], [small, factor], 0, None, perm)
        assert out.tolist() == [[2] * rank]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_cp_als_matches_the_cpp_kernels(request, algorithm):
    x = reference.random_sparse((6, 40, 5, 4), 90) * 1e20
    options = {"seed": 0, "max_iter": 3, "tol": 0, "l2": 1e28}
    expected = genten.cp_als(x, 3, init="random", **options)
    x = genten.prepare(x.to(request.getfixturevalue("triton_device")), algorithm=algorithm)
    model = genten.cp_als(x, 3, init="random", **options)
    assert model.weights.device == x.device
    assert model.history[-1].loss == pytest.approx(expected.history[-1].loss, rel=1e-10)
    assert model.fit == pytest.approx(expected.fit, rel=1e-10)
    torch.testing.assert_close(full(*model).cpu() / 1e20, full(*expected) / 1e20)


def test_svd_start_and_singular_systems(triton_device):
    x = torch.randn(2, 3, 2, device=triton_device).to_sparse()
    assert genten.cp_als(x, 8, init="svd", max_iter=3).fit > 0.99


class CountSynchronisations(TorchFunctionMode):
    WAITING = frozenset(
        {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "cpu", "numpy"}
        | {"nonzero", "unique", "masked_select", "equal", "tensor", "new_tensor", "as_tensor"}
        | {"linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh", "linalg_pinv"}
    )
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in self.WAITING
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("l2", "repeatable"), [(0, False), (0.1, True)])
def test_one_synchronisation_in_an_iteration(triton_device, l2, repeatable):
    torch.use_deterministic_algorithms(repeatable)
    x, counts = reference.random_sparse((9, 8, 7), 200, device=triton_device), []
    for iterations in (3, 5):
        with CountSynchronisations() as counter:
            genten.cp_als(x, 2, max_iter=iterations, init="random", tol=0, l2=l2)
        counts.append(counter.count)
    assert counts[1] - counts[0] == 2


def test_tuning_clears_the_output_and_happens_once(triton_device, monkeypatch):
    from triton.runtime.autotuner import Autotuner

    trials = []

    def bench(call, **_):
        call()
        trials.append(call)
        return [len(trials) % 3] * 3

    monkeypatch.setattr(Autotuner, "do_bench", staticmethod(bench))
    monkeypatch.setattr(launch, "_may_tune", lambda nnz: True)
    launch._tuner.cache_clear()
    factors = random_factors((5, 6, 7), 4, device=triton_device)
    for nnz in (20, 33):
        indices, values = random_coo((5, 6, 7), nnz, device=triton_device)
        expected = reference.mttkrp(indices, values, factors, 0)
        for perm in (None, indices[0].argsort()):
            assert_close(ops.mttkrp(indices, values, factors, 0, None, perm), expected)
        assert_close(ops.cp_values(indices, factors), reference.cp_values(indices, factors))
        assert len(trials) == 3 * 3
    launch._tuner.cache_clear()


def test_triton_is_imported_late_and_its_absence_is_explained():
    code = """
import os, sys, torch, torch_genten
x = torch.ones(2, 2).to_sparse()
torch_genten.cp_als(x, 1)
assert "triton" not in sys.modules
assert all(torch._C._dispatch_has_kernel_for_dispatch_key(name, "CUDA")
           for name in ("genten::mttkrp.coo", "genten::cp_values"))
os.environ["GENTEN_KERNELS"] = "triton"
sys.modules["triton"] = None
for _ in range(2):
    try:
        torch_genten.cp_als(x, 1)
    except (ImportError, ValueError) as error:
        print(error)
    sys.modules.pop("triton", None)
"""
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "pip install triton" in output
    assert "needs TRITON_INTERPRET=1" in output
