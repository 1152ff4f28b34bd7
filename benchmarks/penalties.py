"""Penalised fits, beside TensorLy's `constrained_parafac` and MatCoupLy's AO-ADMM.

Every model is scored by our objective, once its free columns have been made unit. TensorLy leaves
the other modes free to take over the scale, so for `L1` and `Smooth` its problem is not quite the
same. MatCoupLy can bound their columns, and on a matrix it then has exactly ours.
"""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_genten as genten
from torch_genten.penalties import L1, Penalty, Simplex, Smooth, Unimodal
from torch_genten.support.extras import require

from .cases import Settings
from .report import Table
from .timing import Sample, timed

_RANK, _STRENGTH = 5, 1.0
# For each of our penalties on mode 0, the options of `constrained_parafac` for the same.
_PENALTIES: dict[str, tuple[Penalty, dict[str, Any]]] = {
    "L1": (L1(_STRENGTH), {"l1_reg": {0: _STRENGTH / 2}}),
    "Smooth": (Smooth(_STRENGTH), {"smoothness": {0: _STRENGTH}}),
    "Simplex": (Simplex(), {"simplex": {0: 1.0}}),
    "Unimodal": (Unimodal(), {"unimodality": {0: True}}),
}
# Takes a dense array, a penalty's name and a seed, and returns the factors.
Peer = Callable[[Any, str, int], list[Any]]


def _planted(shape: tuple[int, ...], density: float, seed: int) -> Tensor:
    """Has bumps along mode 0, and sparse columns elsewhere. Below a density of 1, it has counts."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*size: int) -> Tensor:
        return torch.rand(size, generator=generator, dtype=torch.float64)

    places = torch.linspace(0, 1, shape[0])[:, None]
    factors = [(-50 * (places - draw(_RANK)).square()).exp()]
    factors += [draw(length, _RANK) * (draw(length, _RANK) < 0.4) for length in shape[1:]]
    model = _full(factors)
    if density == 1:
        return model + 0.5 * (draw(*shape) - 0.5)
    return torch.poisson(model * (density / model.mean()), generator)


def _full(factors: list[Tensor]) -> Tensor:
    return functools.reduce(lambda left, right: left[..., None, :] * right, factors).sum(-1)


def _objective(x: Tensor, factors: list[Tensor], penalty: Penalty) -> float:
    """A constraint is taken to hold, though a peer's may do so only roughly."""
    rows = factors[0] * torch.stack([factor.norm(dim=0) for factor in factors[1:]]).prod(0)
    value = penalty.value(rows) if isinstance(penalty, L1 | Smooth) else 0.0
    return float((x - _full(factors)).square().sum()) + value


def _tensorly(x: Any, name: str, seed: int) -> list[Any]:
    decomposition = require("tensorly.decomposition", "this experiment")
    options = _PENALTIES[name][1]
    weights, factors = decomposition.constrained_parafac(
        x, _RANK, init="random", random_state=seed, **options
    )
    return [factors[0] * weights, *factors[1:]]


def _matcouply(x: Any, name: str, seed: int) -> list[Any]:
    theirs = require("matcouply.penalties", "this experiment")
    steps = np.diff(np.eye(len(x)), axis=0)
    # Its loss is half of the squared error.
    own = {
        "L1": theirs.L1Penalty(_STRENGTH / 2),
        "Smooth": theirs.GeneralizedL2Penalty(_STRENGTH / 2 * steps.T @ steps),
        "Simplex": theirs.NonNegativity(),
        "Unimodal": theirs.Unimodality(),
    }
    _, (first, (rows,), columns) = require("matcouply.decomposition", "this experiment").cmf_aoadmm(
        [x], _RANK, regs=[[], [own[name]], [theirs.L2Ball(1)]], update_A=False, random_state=seed,
        init=(None, (np.ones((1, _RANK)), [np.random.default_rng(seed).random((len(x), _RANK))],
        np.random.default_rng(seed + 1).random((x.shape[1], _RANK)))),
    )  # fmt: skip
    return [rows * first, columns]


def _compare(x: Tensor, name: str, peer: Peer, seed: int) -> tuple[float, float] | None:
    """Returns the peer's objective in percent above ours, and its time divided by ours."""
    penalty = _PENALTIES[name][0]
    given = x.to_sparse() if x.count_nonzero() < x.numel() / 4 else x
    with warnings.catch_warnings(action="ignore"):
        seconds, model = timed(
            lambda: genten.cp_als(given, _RANK, penalties={0: penalty}, seed=seed)
        )
        try:
            their_seconds, found = timed(lambda: peer(x.numpy(), name, seed))
        except np.linalg.LinAlgError:  # TensorLy's way to say that L1 has taken a component
            return None
    ours = _objective(x, [model.factors[0] * model.weights, *model.factors[1:]], penalty)
    theirs = _objective(x, list(map(torch.tensor, found)), penalty)
    return 100 * (theirs / ours - 1), their_seconds / seconds


def penalties(settings: Settings) -> list[Table]:
    """each penalty's objective and time, beside TensorLy's and MatCoupLy's"""
    problems: dict[str, tuple[tuple[int, ...], float, Peer]] = {
        "TensorLy, dense": ((100, 50, 40), 1, _tensorly),
        "TensorLy, sparse": ((200, 200, 200), 0.01, _tensorly),
    }
    if importlib.util.find_spec("matcouply"):
        problems["MatCoupLy, matrix"] = ((200, 300), 1, _matcouply)
    objectives = Table(
        "The peer's objective above ours", "percent", heading="penalty", logarithmic=False
    )
    times = Table("The peer's time, divided by ours", "ratio", heading="penalty")
    for side, (shape, density, peer) in problems.items():
        tensors = [_planted(shape, density, seed) for seed in range(settings.repeats)]
        for name in _PENALTIES:
            runs = [_compare(x, name, peer, seed) for seed, x in enumerate(tensors)]
            for number, table in enumerate((objectives, times)):
                ended = [run[number] for run in runs if run]
                cell = Sample(ended) if ended else "singular system"
                table.rows[name] = {**table.rows.get(name, {}), side: cell}
    return [objectives, times]
