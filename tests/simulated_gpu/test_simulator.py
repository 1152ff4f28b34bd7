"""Each half of the simulator catches faults that are planted in what it runs."""

import re

import pytest
import torch
from reference import random_coo, random_factors
from simulator import GPU, driver, ptx, stream
from torch_genten.triton_kernels import launch

import torch_genten as genten
from torch_genten import triton_kernels
from torch_genten.kernels import kernels_for
from torch_genten.solvers.als import model


def on_gpu():
    return torch.ones(3, device=GPU)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: on_gpu() + torch.ones(3), "same device"),
        (lambda: on_gpu() + torch.ones(3, device="cuda"), "same device"),
        (lambda: torch.ones(3)[on_gpu().long()], "same device"),
        (lambda: torch.ones(()).add_(on_gpu()[0]), "same device"),
        (lambda: on_gpu().uniform_(generator=torch.Generator().manual_seed(1)), "generator"),
        (lambda: torch.rand(3, device=GPU, generator=torch.Generator()), "generator"),
        (lambda: on_gpu().numpy(), "numpy"),
        (lambda: torch.ones(3, device="cuda:2"), "invalid device"),
    ],
)
def test_what_cuda_refuses_is_refused(fault, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        fault()


@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.all()),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x[[0, 1]],
        lambda x: x.nonzero(),
        lambda x: x.new_tensor([1, 2]),
        lambda x: torch.linalg.cholesky(x.diag()),
    ],
)
def test_a_wait_is_counted_and_spoils_a_capture(waiting):
    x = on_gpu()
    with stream.recording() as log:
        waiting(x)
    assert len(log.waits) == 1
    with stream.capturing(), pytest.raises(RuntimeError, match="stream is capturing"):
        waiting(x)


def test_views_and_allocations_launch_nothing():
    x = on_gpu()
    with stream.recording() as log:
        x[1:].view(1, 2).T.mul(2).add(torch.tensor(1.0)).new_empty(4).zero_()
    assert log.summary() == ({"mul": 1, "add": 1, "zero_": 1}, [])


def test_a_solver_that_leaves_a_matrix_on_the_host_is_caught(monkeypatch):
    system = model.ScaledModel.system
    monkeypatch.setattr(model.ScaledModel, "system", lambda *given: system(*given).cpu())
    with pytest.raises(RuntimeError, match="same device"):
        genten.cp_als(torch.rand(4, 5, 6, device=GPU), 2)


def mttkrp():
    indices, values = random_coo((9, 8, 7), 3000, torch.float32, device=GPU)
    first, *others = random_factors((9, 8, 7), 6, torch.float32, GPU)
    triton_kernels.permuted(indices, values, others, 0, indices[0].argsort(), first)


def gram():
    kernels_for(GPU).gram(torch.rand(100, 40, device=GPU))


def test_a_launch_on_the_wrong_device_is_caught(monkeypatch):
    monkeypatch.setattr(launch, "as_current", lambda device: torch.cuda.device(0))
    with pytest.raises(ptx.KernelFault, match="not on the current device"):
        mttkrp()


@pytest.mark.parametrize(
    ("work", "pattern", "replacement", "message"),
    [
        (mttkrp, r"@%p\d+ (ld\.global)", r"\1", "illegal address"),
        (mttkrp, r"(ld\.global\.v2\.b32 .*)\+ 0 ]", r"\1+ 4 ]", "misaligned address"),
        (mttkrp, r"red\.global\S*\.add", "st.global", "race in global memory"),
        (gram, r"bar\.sync\s+0;", "", "race in shared memory"),
    ],
    ids=["no mask", "an offset", "no atomics", "no barrier"],
)
def test_a_fault_in_the_ptx_is_caught(work, pattern, replacement, message):
    work()
    with (
        driver.set_to(edit=lambda code: re.sub(pattern, replacement, code)),
        pytest.raises(ptx.KernelFault, match=message),
    ):
        work()


def test_an_unknown_instruction_is_never_skipped():
    with (
        driver.set_to(edit=lambda code: code.replace("ret;", "trap;")),
        pytest.raises(NotImplementedError, match="trap"),
    ):
        mttkrp()


@pytest.mark.parametrize(("stride", "sectors"), [(1, 8 + 8), (2, 16 + 8), (8, 64 + 8)])
def test_sectors_are_counted_as_on_paper(stride, sectors):
    """64 float32 numbers are loaded with this stride, and then added atomically side by side."""
    code = f"""
        .param .u64 source,
        .param .u64 target
        .reqntid 64
        {{
        ld.param.b64 %a, [source]; ld.param.b64 %b, [target];
        mad.wide.s32 %a, %tid.x, {4 * stride}, %a; mad.wide.s32 %b, %tid.x, 4, %b;
        ld.global.b32 %x, [%a]; red.global.add.f32 [%b], %x; ret;
        $L__func_end"""
    tensors = source, target = torch.arange(512.0), torch.ones(64)
    extents = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]
    read, added = ptx.Kernel(code, 0).run([0], [t.data_ptr() for t in tensors], extents)
    assert torch.equal(target, 1 + source[::stride][:64])
    assert read.sectors[ptx.LOAD] + added.sectors[ptx.ATOMIC] == sectors
    assert (read.bytes[ptx.LOAD], added.atomics) == (256, 64)
