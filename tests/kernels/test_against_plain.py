"""Each native step equals its plain definition. The operator tests hold both to a reference."""

import math
import random

import pytest
import torch
from reference import assert_close, random_coo, random_factors
from torch.utils._python_dispatch import TorchDispatchMode

from torch_genten.kernels import kernels_for, sorting
from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.factor import Mttkrp, ScaledFactor
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.rows import Lasso, RowKernels
from torch_genten.support.process_group import ONE_PROCESS

PLAIN, CPP = Kernels(asynchronous=False), CppKernels(asynchronous=False)
SHAPE = (40, 7, 300)


def test_passes_over_the_nonzeros(device, dtype):
    indices, values = random_coo(SHAPE, 500, dtype, device=device)
    first, *others = factors = random_factors(SHAPE, 10, dtype, device)

    def results(kernels):
        outs = torch.empty_like(first), torch.empty_like(first), torch.empty_like(values)
        kernels.blocked(indices, values, others, 0, outs[0])
        kernels.permuted(indices, values, others, 0, indices[0].argsort(), outs[1])
        kernels.cp_values(indices, factors, first[0], outs[2])
        return outs

    for pair in zip(results(kernels_for(values.device)), results(PLAIN), strict=True):
        assert_close(*pair)


def test_plain_kernels_never_hold_nnz_times_rank():
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.entries = max(self.entries, result.numel() if torch.is_tensor(result) else 0)
            return result

    indices, values = random_coo(SHAPE, 100_000)
    factors, found, expected = random_factors(SHAPE, 64), [], []
    for kernels, outs in ((CPP, expected), (PLAIN, found)):
        outs += torch.empty_like(factors[0]), torch.empty_like(values)
        with Largest() as largest:
            kernels.blocked(indices, values, factors[1:], 0, outs[0])
            kernels.cp_values(indices, factors, factors[0][0], outs[1])
    assert 0 < largest.entries <= indices.numel()
    torch.testing.assert_close(found, expected)


def updated(update, rows, rank, dtype, *options):
    """Returns the factor as it stands for the model, its cosines, and the inner product."""
    torch.manual_seed(rank)
    # In float32, not every BLAS makes the system symmetric to the last bit.
    design = torch.randn(4 * rank, rank).double()
    matrix, product = torch.randn(2, rows, rank).to(dtype)
    system, (weights, lengths) = design.T @ design / len(design), 0.5 + torch.rand(2, rank).double()
    scales = weights.new_empty(rank), weights.new_empty(rank, rank), weights
    factor = ScaledFactor(matrix.abs(), *scales, 1e-9, 1e6, ONE_PROCESS)
    factor.measure()
    inner = update(system, Mttkrp(product, lengths), factor, *options)
    stands_for = factor.matrix * factor.weights / factor.norms.clamp(min=1e-300)
    return stands_for, factor.cosines, torch.as_tensor(inner, dtype=torch.float64)


@pytest.mark.parametrize(
    ("rows", "rank"), [(1, 1), (1, 6), (50, 1), (5, 3), (200, 8), (131, 17), (700, 50)]
)
@pytest.mark.parametrize("overshoot", [0.0, 0.7])
@pytest.mark.parametrize("name", ["solve_rows", "nonnegative_rows"])
def test_updating_rows(capability, dtype, name, rows, rank, overshoot):
    found, expected = (
        updated(getattr(kernels, name), rows, rank, dtype, overshoot) for kernels in (CPP, PLAIN)
    )
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, dtype)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("overshoot", [0.0, 0.7])
def test_updating_rows_under_the_lasso(device, dtype, overshoot, nonnegative):
    if device != "cpu":
        pytest.skip("`updated` makes its tensors on the CPU")
    options = overshoot, Lasso(torch.linspace(0.1, 0.6, 5).double(), nonnegative)
    found, expected = (
        updated(kernels.lasso_rows, 70, 5, dtype, *options)
        for kernels in (kernels_for(torch.device(device)), PLAIN)
    )
    assert (found[0] == 0).equal(expected[0] == 0)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, dtype)


@pytest.mark.parametrize("rank", [3, 17, 50])
@pytest.mark.parametrize("overshoot", [0.0, 0.7])
def test_an_ill_conditioned_system_is_solved_natively(
    monkeypatch, capability, dtype, rank, overshoot
):
    monkeypatch.delattr(RowKernels, "solve_rows")
    gap = torch.finfo(dtype).eps ** 0.5
    system = (1 - gap) + gap * torch.eye(rank, dtype=torch.float64)
    old, solution = torch.randn(2, 300, rank, dtype=torch.float64)
    ones = torch.ones(rank, dtype=torch.float64)
    factor = ScaledFactor(
        old.to(dtype, copy=True), ones.clone(), system.clone(), ones.clone(), 1e-9, 1e6, ONE_PROCESS
    )
    CPP.solve_rows(system, Mttkrp((solution @ system).to(dtype), ones), factor, overshoot)
    error = factor.matrix * factor.weights / factor.norms - solution.lerp(old, -overshoot)
    # The loss sees an error through the system, which hides the directions that are ill-determined.
    assert ((error @ system) * error).mean() < 1e4 * gap**3


@pytest.mark.parametrize("index_dtype", [torch.int32, torch.int64])
def test_sorting_and_counting(index_dtype):
    indices, _ = random_coo(SHAPE, 3000, skew=3)
    indices, steps = indices.to(index_dtype), sorting.steps_of(SHAPE, [0, 2])

    def results(kernels):
        keys, perm = indices.new_empty(2, 3000)
        flags = torch.zeros(300, dtype=torch.bool)
        kernels.linearize(indices, steps, keys)
        kernels.argsort(keys, 12_000, perm)
        kernels.mark_present(indices[2], flags)
        answers = [kernels.strictly_ascending(part) for part in (indices, indices.unique(dim=1))]
        answers += [kernels.index_facts(indices + shift, SHAPE, None, 0) for shift in (-1, 0, 1)]
        return [t.tolist() for t in (keys, perm, flags)], answers

    assert results(CPP) == results(PLAIN)
    exact = PLAIN.count_distinct(indices, steps)
    assert CPP.count_distinct(indices, steps) == pytest.approx(exact, rel=0.1)


FIELDS = [
    *("0", "7", "007", "-0", "+3", "-2", "2.0", "2.5", "1e3", "1E+2", "1e-1", ".5", "5.", "-.5e1"),
    *("1234567", "12345678", "123456789", "0000012", "12:", "9/", "1234567.0", "12\xff"),
    *("1e999", "1e-999", "0e999", "5e-324", "inf", "-Infinity", "NaN", "nan(1)", "infinite"),
    *(str(2**53), f"{2**53}.0", f"+{2**53}", str(2**63 - 2), str(2**63 - 1), "9" * 30),
    *("", ".", "e5", "1e", "+-1", "++1", "1_0", "0x1", "1/2", "é", "\0", "# c", "% c", "// c"),
]


@pytest.mark.parametrize("delimiter", [" ", ",", ";"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_parsing(order, delimiter):
    rng = random.Random(order)

    def line():
        count = order + 1 if rng.random() < 0.8 else rng.randrange(5)
        fields = rng.choices(FIELDS[: rng.choice([3, len(FIELDS)])], k=count)
        pads = rng.choices(["", "", " ", "\t"], k=3)
        return pads[0] + (pads[1] + delimiter).join(fields) + pads[2] + rng.choice(["\n", "#\n"])

    faults = set()
    for _ in range(1500):
        block = "".join(line() for _ in range(3)).encode()
        found, expected = (
            (p.indices.tolist(), list(map(repr, p.values.tolist())), p.lines, p.faulty)
            for p in (kernels.parse_lines(block, order, delimiter) for kernels in (CPP, PLAIN))
        )
        assert found == expected, block
        faults.add(found[-1])
    assert faults == {False, True}


def test_printing():
    values = torch.tensor([[3, -0.0, 0.1], [1e300, 5e-324, torch.inf]], dtype=torch.float64)
    indices = torch.tensor([[1, 2**62]])
    expected = f"1 3 -0 0.1\n{2**62} 1e+300 5e-324 inf\n".encode()
    assert PLAIN.format_lines(indices, values) == CPP.format_lines(indices, values) == expected


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 3, 2**63 - 1])
@pytest.mark.parametrize(("count", "threads"), [(1, 1), (313, 2), (1_100_000, 5)])
def test_a_start_has_the_numbers_of_torchs_generator(dtype, seed, count, threads):
    torch.set_num_threads(threads)
    generator = torch.Generator().manual_seed(seed)
    expected = (torch.rand(count, dtype=torch.float64, generator=generator) - 0.5).to(dtype)
    for kernels in (CPP, PLAIN):
        kernels.draw_uniform(seed, 0.5, found := torch.empty(count, dtype=dtype))
        assert torch.equal(found, expected)


@pytest.mark.parametrize(("rows", "rank"), [(0, 3), (1, 1), (65, 7), (9000, 16), (300, 70)])
def test_measuring_and_copying_a_factor(capability, dtype, rows, rank):
    padded, columns = torch.randn(rows, rank + 3, dtype=dtype), torch.randperm(rank)
    divisors, places = 1 + torch.rand(rank, dtype=dtype), torch.randperm(rows + 9)[:rows]
    for matrix in (padded[:, :rank], padded.T.contiguous().T[:, :rank]):
        expected = torch.zeros(rows + 9, rank, dtype=dtype)
        expected[places] = matrix[:, columns] / divisors
        for kernels in (CPP, PLAIN):
            assert_close(kernels.gram(matrix), matrix.double().T @ matrix.double(), dtype)
            for given, wanted in ((places, expected), (None, expected[places])):
                out = torch.full_like(wanted, torch.nan)
                kernels.copy_columns(matrix, columns, divisors, given, out)
                assert torch.equal(out, wanted)


@pytest.mark.parametrize("count", [0, 1, 17, 4096, 200_003])
@pytest.mark.parametrize("special", [-7.5, math.inf, math.nan, "subnormal"])
def test_measuring_values(dtype, count, special):
    values = torch.randn(count, dtype=dtype)
    if special == "subnormal":
        values = values.sign() * torch.finfo(dtype).tiny / 8
    elif count:
        values[count // 2] = special
    wide = values.double().numpy()
    expected = pytest.approx((abs(wide).max(initial=0), (wide**2).sum()), 1e-12, 0, nan_ok=True)
    assert (CPP.measure_values(values), PLAIN.measure_values(values)) == (expected, expected)


@pytest.mark.parametrize("threads", [1, 7])
@pytest.mark.parametrize("underestimate", [False, True])
@pytest.mark.parametrize("shape", [(1, 5, 1), (300, 5, 200), (2**31, 5, 2**31)])
def test_numbering_the_distinct_keys(monkeypatch, threads, underestimate, shape):
    torch.set_num_threads(threads)
    if underestimate:
        monkeypatch.setattr(CppKernels, "count_distinct", lambda *_: 0.0)
    indices, _ = random_coo(shape, 200_000, skew=3)
    keys, steps = (indices[0] * shape[2] + indices[2]).tolist(), [shape[2], 0, 1]
    for kernels in (CPP, PLAIN):
        numbers = torch.empty(len(keys), dtype=torch.int32)
        distinct = kernels.number_distinct(indices, steps, numbers)
        assert (distinct.tolist(), distinct[numbers].tolist()) == (sorted(set(keys)), keys)
