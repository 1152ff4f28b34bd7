"""The operator in training code against plain torch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

from .cases import Case, Settings
from .report import Table, lead
from .timing import Sample, Side, fingerprint, interleave, timed

_BATCHES = (1024, 4096)
_BATCH_CALLS = 200

Mttkrp = Callable[[Tensor, Tensor, Sequence[Tensor], int], Tensor]


def _plain(select: Callable[[Tensor, Tensor], Tensor]) -> Mttkrp:
    def mttkrp(indices: Tensor, values: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
        terms = values[:, None]
        for m, factor in enumerate(factors):
            if m != mode:
                terms = terms * select(factor, indices[m])
        return torch.zeros_like(factors[mode]).index_add_(0, indices[mode], terms)

    return mttkrp


_WAYS: dict[str, Mttkrp] = {
    "torch-genten": torch.ops.genten.mttkrp,
    "indexing": _plain(lambda factor, rows: factor[rows]),
    "index_select": _plain(lambda factor, rows: factor.index_select(0, rows)),
}


def _step_side(mttkrp: Mttkrp, case: Case, calls: int) -> Side:
    """Forward along mode 0, and backward to the values and the other factors."""
    indices, values = case.coo.indices, case.coo.values.clone().requires_grad_()
    first, *others = case.start()
    leaves = [values, *(factor.requires_grad_() for factor in others)]

    def steps() -> tuple[Tensor, ...]:
        for _ in range(calls):
            out = mttkrp(indices, values, [first, *others], 0)
            gradients = torch.autograd.grad(out, leaves, first)
        return out.detach(), gradients[0][:, None], *gradients[1:]

    def run() -> tuple[float, list[float]]:
        seconds, results = timed(steps)
        return 1e3 * seconds / calls, [fingerprint(result.double()) for result in results]

    return run


def _extra_bytes(mttkrp: Mttkrp, case: Case) -> int:
    """The most that torch's allocator held during a step, beyond what it held before."""
    indices, factors = case.coo.indices, [factor.requires_grad_() for factor in case.start()]
    values = case.coo.values.clone().requires_grad_()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        mttkrp(indices, values, factors, 0).sum().backward()
    events = profiler.profiler.kineto_results.events()
    held = peak = 0
    for event in sorted((e for e in events if e.name() == "[memory]"), key=lambda e: e.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def training(settings: Settings) -> list[Table]:
    """forward and backward through the raw operator in float32, against plain torch"""
    ratios = {"best of torch / ours": lead}
    times = Table("Forward and backward", "milliseconds", ratios=ratios)
    memory = Table("Extra memory", "MB", ratios=ratios)
    for case in settings.cases([("uber-like", 8), ("uber-like", 32)]):
        case = case.cast(torch.float32)
        parts, shuffled = [(case.label, case, 1)], case.shuffled().coo
        for size in _BATCHES:
            batch = case._replace(coo=shuffled.select(torch.arange(min(size, shuffled.nnz))))
            parts.append((f"{case.label}, batch of {size:,}", batch, _BATCH_CALLS))
        for label, part, calls in parts:
            sides = {name: _step_side(way, part, calls) for name, way in _WAYS.items()}
            times.rows[label] = interleave(sides, settings.repeats, rtol=1e-3)
        memory.rows[case.label] = {
            name: Sample([_extra_bytes(way, case) / 1e6]) for name, way in _WAYS.items()
        }
    return [times, memory]
