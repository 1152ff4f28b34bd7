"""Runs a launcher up to the launch, so that the kernel is specialised just as it would be."""

import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch import Tensor
from torch_genten.triton_kernels import launch
from triton.backends.compiler import GPUTarget

from torch_genten import triton_kernels
from torch_genten.kernels.factor import Mttkrp, ScaledFactor
from torch_genten.kernels.plain.adam import AdamState
from torch_genten.kernels.plain.conjugate import RowDescent
from torch_genten.kernels.plain.convolution import CpConv
from torch_genten.kernels.plain.revival import Revival
from torch_genten.kernels.triton import TritonKernels
from torch_genten.support.process_group import ONE_PROCESS

from .scan_design import permuted_by_scan

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
KERNELS = ("blocked", "permuted", "sorted", "repeatable", "fused", "cp_values")
ROW_KERNELS = ("solve", "nonnegative", "conjugate", "adam")
CONFIGS = 3


class Variant(NamedTuple):
    """`sorted` is `permuted` with no permutation, and `repeatable` is it in deterministic mode."""

    kernel: str
    target: str
    rank: int = 16
    dtype: torch.dtype = torch.float32
    order: int = 3
    index_dtype: torch.dtype = torch.int32
    config: int = 0


class Code(NamedTuple):
    """`loop` counts the machine instructions of the main loop by opcode, on NVIDIA targets."""

    registers: int
    spilled_bytes: int
    shared_bytes: int
    assembly: str
    loop: Counter[str]
    nonzeros_per_warp_step: float


class _AbsentDriver:
    def __init__(self, target: str) -> None:
        self.target = target

    def get_current_device(self) -> int:
        return list(TARGETS).index(self.target)

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> Any:
        return TARGETS[self.target]


def _row_calls(matrix: Tensor) -> dict[str, Callable[[], object]]:
    kernels, rank = TritonKernels(asynchronous=True), matrix.shape[1]
    system, wide = torch.eye(rank, dtype=torch.float64), matrix.double()
    factor = ScaledFactor(matrix, system[0], system, system[0], 1.0, 1.0, ONE_PROCESS)
    equations = system, Mttkrp(matrix, system[0]), factor, 0.5
    descent = RowDescent(matrix, matrix, matrix, matrix, matrix, matrix[0], nonnegative=True)
    state = AdamState(matrix, matrix.clone(), wide, wide)

    def conjugate() -> None:
        kernels.begin_descent(descent, matrix[0])
        kernels.advance_descent(descent, matrix, 1.0, last=False)

    return {
        "solve": lambda: kernels.solve_rows(*equations),
        "nonnegative": lambda: kernels.nonnegative_update(*equations, Revival(None, 0)),
        "conjugate": conjugate,
        "adam": lambda: kernels.adam_step(state, matrix, wide[0], 0.0, 1.0),
    }


def _convolve(rank: int) -> Tensor:
    shapes = (rank, 64, 1, 1), (rank, 1, 3, 3), (64, rank, 1, 1), (64,)
    reduce, depthwise, expand, bias = (torch.zeros(shape) for shape in shapes)
    conv = CpConv(reduce, depthwise, expand, bias, (1, 1), (1, 1), (1, 1))
    return TritonKernels(asynchronous=True).cp_conv2d(torch.zeros(1, 64, 8, 8), conv)


def _call(variant: Variant) -> Callable[[], object]:
    nnz, rank = 1001, variant.rank
    indices = torch.zeros(variant.order, nnz, dtype=variant.index_dtype)
    values, perm = torch.zeros(nnz, dtype=variant.dtype), indices[0].clone()
    factors = [torch.zeros(5, rank, dtype=variant.dtype) for _ in indices]
    out = factors[0].to(torch.promote_types(variant.dtype, torch.float32))
    terms = indices, values, factors[1:], 0
    calls: dict[str, Callable[[], object]] = {
        "blocked": lambda: triton_kernels.blocked(*terms, out),
        "permuted": lambda: triton_kernels.permuted(*terms, perm, out),
        "repeatable": lambda: triton_kernels.permuted(*terms, perm, out),
        "sorted": lambda: triton_kernels.permuted(*terms, None, out),
        "fused": lambda: triton_kernels.fused_permuted(
            "RATIO", indices, values, factors, 0, None, out
        ),
        "scan": lambda: permuted_by_scan(*terms, perm, out),
        "cp_values": lambda: triton_kernels.cp_values(indices, factors, out[0], out.new_empty(nnz)),
        "convolution": lambda: _convolve(rank),
        **_row_calls(out),
    }
    return calls[variant.kernel]


def compile_variant(variant: Variant) -> list[Code]:
    """The code of each launch that the call makes. Leaves Triton unfit to launch anything."""
    codes = []

    def compile_only(kernel: Any, grid: Any, arguments: dict[str, Any]) -> None:
        compiled = kernel.warmup(grid=grid, **{"enable_fp_fusion": True} | arguments)
        panels = -(-variant.rank // arguments.get("COLUMNS", variant.rank))
        per_warp = arguments.get("LANES", 0) / arguments["num_warps"] / panels
        read = _read_amd if variant.target.startswith("gfx") else _read_nvidia
        codes.append(read(compiled, per_warp))

    triton.runtime.driver.set_active(_AbsentDriver(variant.target))
    with (
        mock.patch.object(launch, "start", compile_only),
        mock.patch("torch_genten.kernels.triton._launchers", return_value=triton_kernels),
        mock.patch.object(launch, "fixed_rule", lambda configs: configs[variant.config]),
        mock.patch.object(
            torch,
            "are_deterministic_algorithms_enabled",
            return_value=variant.kernel == "repeatable",
        ),
    ):
        _call(variant)()
    return codes


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


def _read_amd(compiled: Any, per_warp: float) -> Code:
    text = compiled.asm["amdgcn"]
    registers = _number(r"\.vgpr_count:\s*(\d+)", text)
    spilled = _number(r"\.private_segment_fixed_size:\s*(\d+)", text)
    return Code(registers, spilled, compiled.metadata.shared, text, Counter(), per_warp)


def _read_nvidia(compiled: Any, per_warp: float) -> Code:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", file.name]
        text = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT)
    spilled = _number(r"STACK:(\d+)", text) + _number(r"LOCAL:(\d+)", text)
    registers, shared = _number(r"REG:(\d+)", text), compiled.metadata.shared
    return Code(registers, spilled, shared, compiled.asm["ptx"], _main_loop(text), per_warp)


def _main_loop(sass: str) -> Counter[str]:
    """The longest stretch that a branch jumps back over, or the whole kernel if there is none."""
    pattern = r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+\s+)?([A-Z][\w.]*)([^;]*);"
    code = [(int(at, 16), opcode, rest) for at, opcode, rest in re.findall(pattern, sass)]
    jumps = [
        (int(to[1], 16), at)
        for at, opcode, rest in code
        if opcode.startswith("BRA") and (to := re.search(r"0x([0-9a-f]+)", rest))
    ]
    loops = [(begin, end) for begin, end in jumps if begin < end]
    begin, end = max(loops, key=lambda loop: loop[1] - loop[0], default=(0, code[-1][0]))
    return Counter(opcode for at, opcode, _ in code if begin <= at <= end and opcode != "NOP")
