"""The Triton kernels, for GPUs. Their code is in `triton_kernels/`, and is imported late."""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .devices import as_current
from .factor import Mttkrp, ScaledFactor
from .plain import Kernels
from .plain.adam import MEAN_DECAY, SQUARE_DECAY, AdamState
from .plain.conjugate import RowDescent
from .plain.convolution import CpConv
from .plain.fused import Elementwise
from .plain.revival import Revival
from .plain.rows import HALS_PASSES, Lasso, rounding_shift

_OLDEST_ARCHITECTURE = 70
_NO_TRITON = (
    "the GPU kernels need Triton, which comes with torch's CUDA and ROCm builds for Linux. "
    "With any other build: pip install triton."
)


@functools.cache
def lack(device: torch.device) -> str | None:
    """Says why Triton cannot run on a GPU, or returns None if it can."""
    try:
        triton = importlib.import_module("triton")
    except ImportError:
        return _NO_TRITON
    try:
        with as_current(device):
            # Triton starts by compiling a module of its own in C.
            target = triton.runtime.driver.active.get_current_target()
    except Exception as error:  # it may come from Triton, the C compiler or the driver
        cause = str(error).partition("\n")[0][:200]
        return f"Triton could not start ({cause}). It needs a C compiler and Python's headers."
    if target.backend == "cuda" and target.arch < _OLDEST_ARCHITECTURE:
        return (
            f"Triton needs sm_{_OLDEST_ARCHITECTURE} or later, and this card is sm_{target.arch}."
        )
    return None


def _launchers(device_type: str) -> Any:
    try:
        launchers = importlib.import_module("torch_genten.triton_kernels")
    except ImportError as error:
        raise ImportError(f"{_NO_TRITON} ({error})") from error
    if device_type == "cpu" and not launchers.INTERPRETED:
        raise ValueError(
            "GENTEN_KERNELS=triton runs CPU tensors in Triton's interpreter, so it needs "
            "TRITON_INTERPRET=1, set before Triton is imported"
        )
    return launchers


@functools.lru_cache(maxsize=8)
def _constants(rank: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns two identity matrices, and the two diagonal shifts of `RowKernels._cholesky`."""
    shift = rounding_shift(rank, dtype)
    identity = torch.eye(rank, dtype=torch.float64, device=device)
    shifts = torch.stack([shift * identity, (shift + shift**0.5) * identity])
    return identity.to(dtype).expand(2, -1, -1), shifts


def _inverse_roots(system: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the inverse of the Cholesky factor for each shift, and whether it has failed."""
    identities, shifts = _constants(len(system), like.dtype, like.device)
    shifted = torch.add(system, shifts, out=like.new_empty(shifts.shape))
    lower, failures = torch.linalg.cholesky_ex(shifted)
    roots = like.new_empty(shifts.shape)
    return torch.linalg.solve_triangular(lower, identities, upper=False, out=roots), failures


def _measured(factor: ScaledFactor, inners: Tensor, alive: Tensor | None) -> Tensor:
    """Recomputes an updated factor's norms, cosines and weights.

    Returns the sum of `inners` over all the processes.
    """
    launchers, group = _launchers(inners.device.type), factor.group
    parts = launchers.gram_parts(factor.matrix)
    if group.size > 1:
        parts, inners = (group.sum(terms.sum(0, keepdim=True)) for terms in (parts, inners))
    return launchers.measure(factor, parts, inners, alive)


class TritonKernels(Kernels):
    """Overrides the passes over nonzeros and factors. Torch's own GPU kernels suit the rest."""

    loads_half_precision = True
    packs_in_tiles = False
    row_alignment = 32  # the bytes of a sector, the unit in which a GPU reads memory

    def describe(self, device_type: str) -> str:
        if _launchers(device_type).INTERPRETED:
            return "Triton's interpreter"
        return f"Triton on {torch.cuda.get_device_name()}"

    def blocked(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        avoid_atomics: bool = False,
    ) -> None:
        _launchers(out.device.type).blocked(indices, values, factors, mode, out)

    def permuted(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        _launchers(out.device.type).permuted(indices, values, factors, mode, perm, out)

    def in_walking_order(self, sorted_positions: Tensor) -> Tensor:
        return _launchers(sorted_positions.device.type).in_walking_order(sorted_positions)

    def fused_permuted(
        self,
        step: Elementwise,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        launchers = _launchers(out.device.type)
        launchers.fused_permuted(step.name, indices, values, factors, mode, perm, out, weights)

    def cp_values(
        self, indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor
    ) -> None:
        _launchers(out.device.type).cp_values(indices, factors, weights, out)

    def gram(self, matrix: Tensor) -> Tensor:
        matrix = matrix if matrix.stride(1) == 1 else matrix.contiguous()
        return _launchers(matrix.device.type).gram_parts(matrix)[:, :-1].sum(0)

    def solve_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float = 0.0
    ) -> Tensor:
        roots = _inverse_roots(system, factor.matrix)
        inners = _launchers(system.device.type).solve_rows(*roots, mttkrp, factor, overshoot)
        return _measured(factor, inners, None)

    def nonnegative_update(
        self,
        system: Tensor,
        mttkrp: Mttkrp,
        factor: ScaledFactor,
        overshoot: float,
        revival: Revival,
    ) -> Tensor:
        launchers = _launchers(system.device.type)
        alive = system.new_zeros(len(system), dtype=torch.int32)
        inners = launchers.hals_rows(system, mttkrp, factor, overshoot, HALS_PASSES, alive)
        launchers.revive(mttkrp.matrix, factor.matrix, factor.group.max(alive), *revival)
        return _measured(factor, inners, alive)

    def lasso_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float, lasso: Lasso
    ) -> Tensor:
        launchers = _launchers(system.device.type)
        inners = launchers.hals_rows(system, mttkrp, factor, overshoot, HALS_PASSES, None, *lasso)
        return _measured(factor, inners, None)

    def begin_descent(self, descent: RowDescent, pull: Tensor) -> None:
        _launchers(pull.device.type).begin_descent(descent, pull)

    def advance_descent(
        self, descent: RowDescent, image: Tensor, stretch: float, last: bool
    ) -> None:
        _launchers(image.device.type).advance_descent(descent, image, stretch, last)

    def adam_step(
        self, state: AdamState, gradient: Tensor, shared: Tensor, l2: float, rate: float
    ) -> None:
        decays = {"mean_decay": MEAN_DECAY, "square_decay": SQUARE_DECAY}
        _launchers(gradient.device.type).adam_step(
            state, gradient, shared, l2=l2, rate=rate, floor=state.floor, **decays
        )

    def cp_conv2d(self, input: Tensor, conv: CpConv) -> Tensor:
        if not conv.is_covered(input):
            return super().cp_conv2d(input, conv)
        conv = conv.laid_out()
        # The first stage is a plain product of matrices, at which the vendor's library is best.
        components = input.permute(0, 2, 3, 1) @ conv.reduce.flatten(1).T
        height, width = conv.output_length(input, 0), conv.output_length(input, 1)
        out = input.new_empty(len(input), height, width, len(conv.expand))
        _launchers(input.device.type).filter_and_expand(components.contiguous(), conv, out)
        return out.permute(0, 3, 1, 2)
