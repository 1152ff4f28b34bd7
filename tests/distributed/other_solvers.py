"""Poisson, completion, `holdout`, `missing` and the disk, against the solvers for one process."""

import functools
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from shared import FOLDER, IS_LAST, ME, SIZE, check_same, skewed

import torch_genten as genten
from torch_genten.kernels import allocation
from torch_genten.penalties import L1, Simplex, Smooth
from torch_genten.solvers.als import accelerated, search
from torch_genten.solvers.completion import search as completion_search
from torch_genten.solvers.driver import interrupts
from torch_genten.solvers.gcp import poisson
from torch_genten.solvers.gcp import search as poisson_search
from torch_genten.tensors.disk.tensor import DiskTensor
from torch_genten.tensors.sharing.ownership import SharedOwnership

warnings.simplefilter("ignore", genten.DoubtfulModel)
torch.manual_seed(0)
# One mode has fewer rows than there are processes, and one has empty slices.
SHAPE = (40, 2, 900)
INDICES, MINE = skewed(SHAPE, 3000)
VALUES = torch.randint(1, 6, (3000,)).double()
WHOLE, SHARD = (INDICES, VALUES, SHAPE), (INDICES[:, MINE], VALUES[MINE], SHAPE)
START = [torch.rand(n, 3).double() for n in SHAPE]
SOLVERS = [
    ("gcp", {}),
    ("gcp", {"unstored": "missing", "duplicates": "max", "l2": 0.3}),
    ("cp_complete", {"duplicates": "mean"}),
    ("cp_complete", {"duplicates": "sum", "l2": 0.5, "nonnegative": [0]}),
]
# Each step of the searches still runs, but the processes are spared thousands of exchanges.
search._SHORT_TRIAL = search._LONG_TRIAL = 1
poisson._POWERS = (0.5, 0.8)
poisson._MIN_FLOAT32_WORK = 0
poisson_search._SWEEPS_TO_PART = poisson_search._SWEEPS_TO_SETTLE = poisson_search._MAX_ROUNDS = 1
completion_search._MAX_SWEEPS = completion_search._SWEEPS_AFTER_PRUNING = 2
completion_search._CYCLES = 1


def both(name):
    return getattr(genten.distributed, name), getattr(genten, name)


def from_given_factors():
    for (name, options), fixed in zip(SOLVERS, ([], [2], [0], []), strict=True):
        several, one = both(name)
        options = options | {"init": START, "max_iter": 3, "tol": 0, "fixed_modes": fixed}
        model, expected = several(SHARD, 3, **options), one(WHOLE, 3, **options)
        check_same(model, expected)
        torch.testing.assert_close(model._parameters(), expected._parameters())
    model = genten.distributed.gcp(SHARD, 3, init=START, max_iter=2)
    x = torch.zeros(SHAPE).double().index_put_(tuple(INDICES), VALUES, accumulate=True)
    means = torch.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    assert model.history[-1].loss == pytest.approx(float((means - x.xlogy(means)).sum()))


def penalties():
    options = {"penalties": {0: L1(0.5), 2: [L1(0.1), Simplex()]}, "max_iter": 2, "tol": 0}
    options["init"] = genten.cp_als(WHOLE, 3, init=START, **options)
    for name, more in (
        ("cp_als", {}),
        ("gcp", {}),
        ("cp_complete", {"duplicates": "mean", "l2": 0.1}),
    ):
        several, one = both(name)
        check_same(several(SHARD, 3, **options, **more), one(WHOLE, 3, **options, **more))
    model = genten.distributed.cp_als(SHARD, 2, penalties={0: L1(3)}, seed=0, max_iter=2)
    assert (model.factors[0] == 0).any()
    with pytest.raises(ValueError, match="Smooth on 'mode 0' runs in one process"):
        genten.distributed.cp_als(SHARD, 3, penalties={0: Smooth(1)})


def from_a_seed():
    # Rounding decides whether a non-negative row stops at 0, so that search may part ways.
    for name, options in (*SOLVERS[::2], ("cp_complete", {"duplicates": "sum", "l2": 0.5})):
        several, one = both(name)
        options = options | {"seed": 1, "max_iter": 2, "tol": 0}
        check_same(several(SHARD, 3, **options), one(WHOLE, 3, **options), 1e-3)


def parts_on_disk():
    own_folder = genten.prepare(SHARD, folder=FOLDER / f"x{ME}", memory="40KB")
    batches = [(SHARD[0][:, k::4], SHARD[1][k::4], SHAPE) for k in range(4 * bool(MINE.any()))]
    cases = [("cp_als", {}), ("gcp", {}), ("cp_complete", {"duplicates": "sum"})]
    for (name, options), shard in zip(cases, (own_folder, iter(batches), SHARD), strict=True):
        several, one = both(name)
        options = options | {"init": START, "max_iter": 2, "tol": 0}
        # Only process 0 is short of memory, unless the folders bring their own budget.
        memory = None if shard is own_folder or ME else "40KB"
        passes = mock.patch.object(
            DiskTensor, "pieces", autospec=True, side_effect=DiskTensor.pieces
        )
        with mock.patch.object(DiskTensor, "coo", None), passes as spy:
            model = several(shard, 3, memory=memory, **options)
        assert ME or spy.call_count > 6
        check_same(model, one(WHOLE, 3, **options))


def holdout():
    """A tensor on disk in one process has the same cells kept out."""
    shape = (900, 500, 700)
    indices, mine = skewed(shape, 6000)
    values = torch.randint(1, 6, (6000,)).double()
    whole = genten.prepare((indices, values, shape), folder=FOLDER / f"whole{ME}")
    start = [torch.rand(n, 2).double() for n in shape]
    for name, options in [("cp_als", {"accelerate": True}), SOLVERS[0], SOLVERS[3]]:
        several, one = both(name)
        options = options | {"init": start, "max_iter": 3, "holdout": 0.3, "seed": 4}
        with mock.patch.object(accelerated, "_MIN_FLOAT32_WORK", 0):
            expected = one(whole, 2, **options)
            for memory in (None, "60KB"):
                shard = indices[:, mine], values[mine], shape
                check_same(several(shard, 2, memory=memory, **options), expected, 1e-3)


def holdout_and_missing_of_a_planted_model():
    """What is kept out or unknown must not count as zero, nor as what is stored there."""
    factors = [torch.rand(n, 1).double() + 1 for n in (9, 8, 7)]
    x = torch.einsum("ir,jr,kr->ijk", *factors)
    unknown = (torch.rand(x.shape) < 0.2).nonzero().T
    spoilt = x.index_put(tuple(unknown[:, ::2]), x.new_tensor(1e3))
    spoilt[tuple(unknown[:, 1::2])] = 0
    shard = (spoilt * (torch.arange(7) % SIZE == ME)).to_sparse()
    options = {"missing": unknown[:, (ME + 1) % SIZE :: SIZE], "seed": 0, "max_iter": 25, "tol": 0}
    model = genten.distributed.cp_als(shard, 1, holdout=0.2, **options)
    assert model.held_out < 1e-4
    torch.testing.assert_close(model.predict(unknown), x[tuple(unknown)], rtol=1e-4, atol=0)


def missing():
    unknown = torch.cat([INDICES[:, ::9], torch.tensor([[39, 39], [1, 0], [899, 898]])], 1)
    for options in ({"init": START}, {"seed": 2}):
        options |= {"max_iter": 3, "tol": 0}
        expected = genten.cp_als(WHOLE, 3, missing=unknown, **options)
        own = unknown if IS_LAST else unknown[:, :50] if ME else None
        check_same(genten.distributed.cp_als(SHARD, 3, missing=own, **options), expected)


def no_process_holds_the_whole_model():
    cases = [("cp_als", {"refine": 1, "restarts": 2}), SOLVERS[0], SOLVERS[2]]
    large = (400, 30, 900)
    for name, options in cases:
        fit = functools.partial(
            both(name)[0], (*SHARD[:2], large), 2, seed=0, max_iter=1, **options
        )
        with mock.patch.multiple(SharedOwnership, whole=None, to_leader=None, own=None):
            part = fit(gather=False, holdout=0.1)
        model = fit(holdout=0.1)
        assert (part.held_out, part.history[-1].loss) == (model.held_out, model.history[-1].loss)
        for own, rows, factor in zip(part.factors, part.rows, model.factors, strict=True):
            assert torch.equal(own, factor[rows])
            dist.all_reduce(counts := rows.bincount(minlength=len(factor)))
            assert (counts == 1).all()
        assert len(part.rows[2]) < 900 * 2 / SIZE


def checkpoints():
    cases = [*SOLVERS[::2], ("gcp", {"holdout": 0.2}), ("cp_als", {"missing": INDICES[:, :99]})]
    for number, (name, options) in enumerate(cases):
        several, one = both(name)
        options = options | {"init": START, "seed": 0, "max_iter": 3, "tol": 0}
        path = FOLDER / f"c{number}"
        stop = (lambda record, _: record.iteration == 2) if IS_LAST else None
        several(SHARD, 3, checkpoint=path, callback=stop, **options)
        expected = several(SHARD, 3, **options)
        if number < 2:  # one process can go on from it too
            (alone := FOLDER / f"c{number}-{ME}").write_bytes(path.read_bytes())
            check_same(one(WHOLE, 3, checkpoint=alone, resume=True, **options), expected)
        check_same(several(SHARD, 3, checkpoint=path, resume=True, **options), expected)
    with pytest.raises(ValueError, match="its shape is"):
        genten.distributed.gcp((*SHARD[:2], (40, 2, 901)), 3, checkpoint=FOLDER / "c0", resume=True)
    with pytest.raises(ValueError, match="its choice of held-out cells is"):
        genten.gcp(WHOLE, 3, holdout=0.2, checkpoint=FOLDER / "c2", resume=True)


def ctrl_c_in_one_process_hurries_all():
    for name, options in SOLVERS[::2]:
        real, calls = interrupts.must_hurry, iter(range(10**6))

        def must_hurry(group, real=real, calls=calls):
            if IS_LAST and next(calls) == 1:
                interrupts._deferrals[0].pressed_at = -1.0
            return real(group)

        with (
            mock.patch("torch_genten.solvers.cp.observations.must_hurry", must_hurry),
            pytest.raises(KeyboardInterrupt) as caught,
        ):
            both(name)[0](SHARD, 3, **options)
        assert [len(factor) for factor in caught.value.model.factors] == list(SHAPE)


def errors_reach_everyone():
    def batches():
        yield SHARD
        yield (*SHARD[:2], (40, 2, 900 + IS_LAST))

    def full_disk(*_):
        raise OSError(28, "No space left on device", "there")

    gcp, complete = genten.distributed.gcp, genten.distributed.cp_complete
    with pytest.raises(ValueError, match="but the poisson loss needs"):
        gcp((INDICES[:, :1], VALUES[:1] * (1 - 9 * IS_LAST), SHAPE), 2)
    with pytest.raises(ValueError, match="occurs more than once"):
        complete(SHARD, 2)
    with pytest.raises(ValueError, match="'gamma' runs in one process"):
        gcp(SHARD, 2, loss="gamma")
    with pytest.raises(IndexError, match="in missing"):
        genten.distributed.cp_als(SHARD, 2, missing=[[0], [2 * IS_LAST], [0]])
    with pytest.raises(ValueError, match="in batch 1, the shape is"):
        gcp(batches(), 2)
    put = "torch_genten.tensors.disk.scratch.Scratch.put"
    with mock.patch(put, full_disk), pytest.raises(OSError, match="there: No space left"):
        gcp(SHARD, 2, memory="20KB" if IS_LAST else None)
    # The shares of the factors fit, but only if none has to hold the whole model.
    share = 16 * 8 * 2 * 10**5 // SIZE
    with mock.patch.object(allocation, "memory_bytes", return_value=share + 4 * 10**6):
        wide = (*SHARD[:2], (40, 2, 10**5))
        with pytest.raises(MemoryError, match="the whole model of rank 16"):
            gcp(wide, 16)
        with pytest.raises(MemoryError, match="share of rank 64"):
            gcp(wide, 64, gather=False)
        assert gcp(wide, 16, gather=False, init="random", max_iter=1).history


for scenario in (
    from_given_factors, from_a_seed, parts_on_disk, holdout, holdout_and_missing_of_a_planted_model,
    missing, no_process_holds_the_whole_model, checkpoints, ctrl_c_in_one_process_hurries_all,
    errors_reach_everyone, penalties,
):  # fmt: skip
    scenario()
print("all hold")
