"""The factors that a solver starts from."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ...objective import Objective
from ...support import checks
from ...support.arithmetic import largest_magnitude
from ...support.interfaces import Array, ModelLike
from ...tensors.arrays import convert_model, from_numpy, is_model
from ...tensors.base import Multiply, SolverTensor
from .eigen import SvdPlan, singular_vectors

# The start of a CP model: the name of a method, a factor for each mode, or a model.
CpInit = Literal["auto", "random", "svd"] | Sequence[Array] | ModelLike


class Start(NamedTuple):
    """The model from which a solver begins.

    Attributes:
        weights: the components' weights. None marks a *generated* start, whose factors were drawn
            or came from an SVD, so that their scale means nothing.
        seed: the seed for any further random numbers that a solver needs for this start.
        random: whether the factors were drawn without a look at the tensor.
    """

    weights: Tensor | None
    factors: list[Tensor]
    seed: int = 0
    random: bool = False


def check_fixed_signs(start: Start, objective: Objective) -> None:
    """Refuses a fixed factor with negative entries, in a mode that is to be non-negative."""
    for mode in set(objective.nonnegative_modes).intersection(objective.fixed_modes):
        if start.factors[mode].min() < 0:
            raise ValueError(
                f"the fixed factor of mode {mode} has negative entries, which this model cannot"
            )


def nonnegative_start(start: Start, objective: Objective) -> Start:
    """Takes the magnitudes of the start's factors that may not be negative, and of its weights."""
    check_fixed_signs(start, objective)
    modes = objective.nonnegative_modes
    factors = [factor.abs() if m in modes else factor for m, factor in enumerate(start.factors)]
    weights = start.weights.abs() if modes and start.weights is not None else start.weights
    return start._replace(weights=weights, factors=factors)


def make_start(tensor: SolverTensor, rank: int, init: CpInit, seed: int) -> Start:
    """Makes the start that `init` asks for.

    Numbers are drawn on the CPU, so that a seed gives the same start on every device. `"auto"` gets
    the random factors from which each method's own search begins.
    """
    like, ownership = tensor.like, tensor.ownership
    if not isinstance(init, str):
        with tensor.group.together():
            weights, factors, *_ = _given(init, tensor.shape, rank, like)
        return Start(weights, [ownership.own(*pair) for pair in enumerate(factors)])
    if init in ("auto", "random"):
        # Positive factors suit counts, but on signed data they stall far more often.
        negative = any(len(values) and values.min() < 0 for values in tensor.value_parts())
        (signed,) = tensor.group.any(negative)
        draws = ownership.uniform(
            seed, 0.5 if signed else 0.0, like, rank, range(len(tensor.shape))
        )
        return Start(None, draws, seed, random=True)
    if init == "svd":
        plan = SvdPlan.of(tensor)
        generator = torch.Generator().manual_seed(seed)
        modes = zip(tensor.unfolding_grams(plan.dtype), tensor.shape, strict=True)
        vectors = (_singular(gram, plan, length, rank, generator, like) for gram, length in modes)
        return Start(
            None, [_placed(ownership.own(*pair), like) for pair in enumerate(vectors)], seed
        )
    raise ValueError(
        f"init is {init!r}; use 'auto', 'random', 'svd', a list of factors or (weights, factors)"
    )


def _placed(array: Tensor, like: Tensor) -> Tensor:
    """Gives an array the dtype and device of `like`.

    It casts first, since that device may not support the array's own dtype.
    """
    return array.to(like.dtype).to(like.device)


def _random(length: int, rank: int, generator: torch.Generator) -> Tensor:
    return torch.rand(length, rank, dtype=torch.float64, generator=generator, device="cpu")


def _singular(
    gram: Multiply, plan: SvdPlan, length: int, rank: int, generator: torch.Generator, like: Tensor
) -> Tensor:
    """Returns an unfolding's leading left singular vectors, as `rank` columns.

    If the rank exceeds the mode's length, the remaining columns are random.
    """
    count = min(rank, length)
    vectors = singular_vectors(gram, plan, length, rank, generator, like.device)
    factor = _random(length, rank, generator).to(vectors.device).div_(length**0.5)
    # On very sparse tensors the vectors of different modes often share no nonzero. A trace of
    # noise keeps such a component from being exactly zero, from which it would never recover.
    factor[:, :count].mul_(torch.finfo(like.dtype).eps ** 0.5).add_(vectors)
    return factor


def _given(init: Any, shape: tuple[int, ...], rank: int, like: Tensor) -> Start:
    # A list of two factors must not be mistaken for the pair (weights, factors).
    listed = isinstance(init, list | tuple)
    if is_model(init) and (not listed or isinstance(init[1], list | tuple)):
        weights, factors = convert_model(init)
    elif not listed:
        raise TypeError(
            "init must be 'auto', 'random', 'svd', a list of factors or (weights, factors), "
            f"but it is a {type(init).__name__}"
        )
    else:
        weights, factors = None, list(init)
    if len(factors) != len(shape):
        raise ValueError(f"init has {len(factors)} factors, but x has {len(shape)} modes")
    factors = [
        finite_array(f"init factor {mode}", factor, (length, rank), like)
        for mode, (factor, length) in enumerate(zip(factors, shape, strict=True))
    ]
    if weights is None:
        return Start(like.new_ones(rank), factors)
    return Start(finite_array("init weights", weights, (rank,), like), factors)


def finite_array(name: str, array: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Checks one array of a given start, and gives it the dtype and device of `like`."""
    array = from_numpy(array, name)
    checks.check_dense(name, array, len(shape), str(shape))
    checks.check_real(name, array.dtype)
    if array.shape != shape:
        advice = "; fold_in finds a model's rows for new slices" * (array.shape[-1] == shape[-1])
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but x and rank={shape[-1]} need {shape}"
            + advice
        )
    array = _placed(array.detach(), like)
    if not math.isfinite(largest_magnitude(array)):
        where = tuple((~array.isfinite()).nonzero()[0].tolist())
        raise ValueError(f"{name} holds {float(array[where])} at {where}, but it must be finite")
    return array
