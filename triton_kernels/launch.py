"""Picks a configuration and starts a kernel, on its tensors' device and that device's stream."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torch_genten.kernels.devices import as_current

from .configs import Config

INTERPRETED: bool = triton.knobs.runtime.interpret

# Arguments that change from call to call. Triton is told not to specialise on them, or it would
# compile the kernel again for some of their values.
VARYING = ("mode_stride", "mode", "nnz")

# The constants of a kernel on which its best configuration depends.
_TUNED_BY = ("COUNT", "RANK", "STEP")

# Launches with fewer nonzeros are not tuned. Timing them would measure only the launch overhead,
# and the resulting choice would be kept for large tensors too.
_MIN_NONZEROS_TO_TUNE = 1 << 17

# The most registers that a thread can have. Without an explicit limit, NVIDIA's assembler aims at a
# lower one of its own, and may spill registers to reach it.
_MAX_REGISTERS = 255

# Triton's autotuner stores a call's arguments in itself, so only one thread may use it at once.
_tuner_lock = threading.Lock()

Grid = Callable[[dict[str, Any]], tuple[int]]


def coordinates(indices: Tensor, factors: Sequence[Tensor]) -> dict[str, Any]:
    """The arguments that all kernels share."""
    return {
        "indices": indices,
        "mode_stride": indices.stride(0),
        "nonzero_stride": indices.stride(1),
        "nnz": indices.shape[1],
        "factors": tuple(factors),
        "COUNT": len(factors),
        "RANK": factors[0].shape[1],
    }


def nonzero_blocks(meta: dict[str, Any]) -> tuple[int]:
    return (triton.cdiv(meta["nnz"], meta["LANES"] * meta["STEPS"]),)


def nonzero_and_column_blocks(meta: dict[str, Any]) -> tuple[int]:
    return (nonzero_blocks(meta)[0] * triton.cdiv(meta["RANK"], meta["COLUMNS"]),)


def fixed_rule(configs: Sequence[Config]) -> Config:
    return configs[0]


def _may_tune(nnz: int) -> bool:
    repeatable = torch.are_deterministic_algorithms_enabled()
    return nnz >= _MIN_NONZEROS_TO_TUNE and not (repeatable or INTERPRETED)


def _options(warps: int) -> dict[str, Any]:
    nvidia = not INTERPRETED and triton.runtime.driver.active.get_current_target().backend == "cuda"
    # A program's threads share 65,536 registers.
    limit = {"maxnreg": min(_MAX_REGISTERS, 2048 // warps)} if nvidia else {}
    # One stage: pipelining through shared memory does nothing for loads that depend on loads.
    return {"num_warps": warps, "num_stages": 1} | limit


def _as_triton(config: Config) -> Any:
    sizes = {"LANES": config.lanes, "COLUMNS": config.columns, "STEPS": config.steps}
    return triton.Config(sizes, **_options(config.warps))


@functools.cache
def _tuner(kernel: Any, configs: tuple[Config, ...], *case: object) -> Any:
    """Makes an autotuner for one `case`. Its choice goes to Triton's cache, for later processes."""
    key = [name for name in _TUNED_BY if name in kernel.arg_names]
    choices = list(map(_as_triton, configs))
    return triton.autotune(choices, key=key, reset_to_zero=["out"], cache_results=True)(kernel)


def _case(arguments: dict[str, Any]) -> list[object]:
    """Lists all that the tuned configuration may depend on. The number of nonzeros is left out."""
    dtypes = [getattr(argument, "dtype", None) for argument in arguments.values()]
    return [arguments["out"].device, *map(arguments.get, _TUNED_BY), *dtypes]


def launch(kernel: Any, grid: Grid, configs: tuple[Config, ...], **arguments: Any) -> None:
    """Starts a pass over the nonzeros, with the tuned configuration or else the first.

    `out` must hold zeros, or be wholly overwritten, since tuning clears it between trials.
    """
    if arguments["nnz"] == 0:
        return
    device = arguments["out"].device
    with as_current(device):
        if _may_tune(arguments["nnz"]):
            with _tuner_lock:
                tuner = _tuner(kernel, configs, *_case(arguments))
                # Timing waits for the GPU, which would spoil the capture of a graph.
                capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
                if tuner.cache or not capturing:
                    return start(tuner, grid, arguments)
        start(kernel, grid, arguments | _as_triton(fixed_rule(configs)).all_kwargs())


def launch_untuned(
    kernel: Any, programs: int, warps: int, device: torch.device, **arguments: Any
) -> None:
    """Starts a kernel that works in place, and so cannot be run again to be timed."""
    if programs:
        with as_current(device):
            start(kernel, lambda _: (programs,), arguments | _options(warps))


def start(kernel: Any, grid: Grid, arguments: dict[str, Any]) -> None:
    kernel[grid](**{"enable_fp_fusion": True} | arguments)
