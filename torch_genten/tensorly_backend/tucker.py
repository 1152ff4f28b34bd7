"""`partial_tucker` on a sparse tensor: our iteration, with TensorLy's start and stopping rule."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import tensorly
import torch
from torch import Tensor

from ..kernels.allocation import check_fits
from ..kernels.matmul_precision import full_precision
from ..solvers.data import nonzeros_of, take_array
from ..solvers.driver.loop import Attempt
from ..solvers.driver.restarts import Restart
from ..solvers.tucker.problem import TuckerProblem
from ..support import checks
from ..support.alerts import warn
from ..tensors.coo import Coo
from .refusal import refuse


def sparse_partial_tucker(
    tensor: Any,
    rank: Any,
    modes: Sequence[int] | None,
    n_iter_max: int,
    init: Any,
    tol: float | None,
    svd: Any,
    random_state: Any,
    verbose: Any,
    mask: Any,
    **_: Any,
) -> tuple[tuple[Tensor, list[Tensor]], list[Tensor]]:
    """Takes TensorLy's arguments, and returns `((core, factors), errors)`."""
    if mask is not None:
        refuse("tucker with a mask")
    if svd not in tensorly.SVD_FUNS:
        refuse("svd")
    if getattr(tensor, "requires_grad", False):
        raise ValueError("tucker on a sparse tensor passes no gradient back; pass x.detach()")
    x = nonzeros_of(take_array(tensor))
    order = len(x.shape)
    modes = [checks.check_mode(mode, order) for mode in (range(order) if modes is None else modes)]
    if len(set(modes)) < len(modes) or not modes:
        raise ValueError(f"modes is {modes}, but it must name some modes, each once")
    lengths = [x.shape[mode] for mode in modes]
    whole = [mode for mode in range(order) if mode not in modes]
    ranks = _ranks(rank, lengths)
    core_shape = [*ranks, *(x.shape[mode] for mode in whole)]
    needed = 3 * math.prod(core_shape) * x.values.itemsize
    check_fits(f"a core with the lengths {tuple(core_shape)}", needed, x.values.device)

    random = tensorly.check_random_state(random_state)
    seed = int(copy.deepcopy(random).randint(2**31))
    if isinstance(init, str) and init == "random":
        random.random_sample(ranks)  # TensorLy draws a core first
        init = [random.random_sample(size) for size in zip(lengths, ranks, strict=True)]
    errors: list[float] = []
    with full_precision(x.values.device):
        problem = TuckerProblem(_rearranged(x, modes, whole), ranks)
        hooi = problem.solver(Restart(0, seed, init))
        for iteration, record in enumerate(Attempt(hooi).iterate(n_iter_max)):
            errors.append(1 - (record.fit or 0.0))
            if verbose:
                print(f"iteration {iteration}: reconstruction error {errors[-1]}")
            if iteration > 1 and tol and abs(errors[-2] - errors[-1]) < tol:
                break
        core, factors = hooi.snapshot()
    core = core.reshape(core_shape).movedim(list(range(order)), [*modes, *whole]).contiguous()
    return (core, factors), list(core.new_tensor(errors))


def _ranks(rank: Any, lengths: list[int]) -> list[int]:
    """Reads `rank` as TensorLy does. One beyond its mode's length gains nothing, and is cut."""
    if rank is None or not hasattr(rank, "__len__"):
        warn(f"rank is {rank}, and not a list, so it is taken for all {len(lengths)} modes")
        rank = lengths if rank is None else [rank] * len(lengths)
    if len(rank) < len(lengths):
        raise ValueError(f"rank has {len(rank)} entries, but {len(lengths)} modes are to be fitted")
    pairs = zip(rank, lengths, strict=False)
    return [min(checks.check_integer("an entry of rank", r, 1), length) for r, length in pairs]


def _rearranged(x: Coo, modes: list[int], whole: list[int]) -> Coo:
    """Puts the modes to be fitted first, and merges the others into one."""
    rows, shape = list(x.indices[modes].long()), [x.shape[mode] for mode in modes]
    if whole:
        merged = torch.zeros_like(rows[0])
        for mode in whole:
            merged = merged * x.shape[mode] + x.indices[mode]
        rows.append(merged)
        shape.append(math.prod(x.shape[mode] for mode in whole))
    return Coo(torch.stack(rows), x.values, tuple(shape))
