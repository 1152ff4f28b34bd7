"""Checks of the generated GPU code. `make gpu-code` runs them, outside the interpreter."""

import itertools
import re

import pytest
import torch
from reference import some_of

from benchmarks.gpu.compiling import (
    CONFIGS,
    KERNELS,
    ROW_KERNELS,
    TARGETS,
    Variant,
    compile_variant,
)

# One rank for each width of a panel, and one that takes several.
RANKS = (1, 2, 3, 7, 16, 30, 48, 260)
# Float64 with int64 indices takes the most registers.
HEAVY = {"dtype": torch.float64, "index_dtype": torch.int64, "order": 5}


def check(variant):
    codes = compile_variant(variant)
    assert codes
    for code in codes:
        assert code.spilled_bytes == 0, variant
        assert not re.search(r"atom\S*\.cas|cmpswap", code.assembly), variant
        assert not any("CAS" in opcode for opcode in code.loop), variant
    return codes[0]


@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
@pytest.mark.parametrize("kernel", ["blocked", "permuted", "cp_values"])
def test_no_configuration_spills(kernel, target):
    for rank, config in some_of(itertools.product(RANKS, range(CONFIGS)), 2, target == "sm_90"):
        check(Variant(kernel, target, rank, config=config, **HEAVY))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_default_configurations_in_every_dtype(kernel, target):
    check(Variant(kernel, target, 128, **HEAVY))
    lighter = [
        Variant(kernel, target, 16, torch.float32),
        Variant(kernel, target, 128, torch.float32),
        Variant(kernel, target, 10, torch.bfloat16, order=8),
        Variant(kernel, target, 64, torch.float16, order=2),
    ]
    for variant in some_of(lighter, 4, KERNELS.index(kernel) + list(TARGETS).index(target)):
        check(variant)


@pytest.mark.parametrize("kernel", ["blocked", "permuted", "cp_values"])
@pytest.mark.parametrize(
    ("rank", "dtype", "load"),
    [(16, torch.float32, "v4.b32"), (16, torch.float64, "v2.b64"), (100, torch.float32, "v4.b32")],
)
def test_rows_load_as_vectors_and_atomics_are_native(kernel, rank, dtype, load):
    code = check(Variant(kernel, "sm_90", rank, dtype))
    assert f"ld.global.{load}" in code.assembly
    if kernel != "cp_values":
        assert re.search(r"(atom|red)\.global\.gpu\.relaxed\.add", code.assembly)
    if kernel == "permuted":
        assert not any(opcode.startswith(("BAR", "LDS", "RED", "ATOM")) for opcode in code.loop)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kernel", ROW_KERNELS)
def test_the_kernels_on_factors_do_not_spill(kernel, target):
    ranks = (10, 50, 128) if target == "sm_90" else (128,)
    cases = itertools.product(ranks, (torch.float32, torch.float64))
    # One target has every case, and the others take turns.
    salt = ROW_KERNELS.index(kernel) + list(TARGETS).index(target)
    for rank, dtype in some_of(cases, 1 if target == "sm_90" else 2, salt):
        check(Variant(kernel, target, rank, dtype))


@pytest.mark.parametrize("kernel", ["solve", "nonnegative"])
@pytest.mark.parametrize("rank", [16, 128])
def test_the_loop_of_a_float32_update_needs_no_float64_and_no_shared_memory(kernel, rank):
    loop = check(Variant(kernel, "sm_90", rank)).loop
    assert any(opcode.startswith(("FFMA", "FMUL")) for opcode in loop)
    assert not any(opcode.startswith(("D", "F2F", "BAR", "LDS", "STS")) for opcode in loop)


@pytest.mark.parametrize("target", TARGETS)
def test_the_convolution_does_not_spill(target):
    check(Variant("convolution", target, 96))
