"""The operators in training code against plain torch: eager, compiled, and under `vmap`."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, func
from torch.profiler import ProfilerActivity, profile

from .cases import Case, Settings
from .report import Table, lead
from .timing import Sample, Side, fingerprint, interleave, timed

_BATCHES = (128, 512, 2048, 8192, 65536)
_COMPILED_BATCHES = (128, 2048, 65536)
_SAMPLES, _SAMPLE_SIZES = 256, (1, 16)
_MODELS, _MODEL_BATCHES = 32, (128, 2048)
# A measurement repeats a short step for about this long.
_SECONDS = 0.05
# A row is left out if one of torch's arrays would be larger, since torch holds several.
_MOST_BYTES = 1 << 29
_OURS = "torch-genten"

# Takes (indices, values, factors). An MTTKRP is along mode 0, and `cp_values` ignores the values.
Operator = Callable[[Tensor, Tensor, Sequence[Tensor]], Tensor]
Select = Callable[[Tensor, Tensor], Tensor]


def _plain_mttkrp(select: Select) -> Operator:
    def mttkrp(indices: Tensor, values: Tensor, factors: Sequence[Tensor]) -> Tensor:
        terms = values[:, None]
        for m in range(1, len(factors)):
            terms = terms * select(factors[m], indices[m])
        # Under `vmap`, zeros that are made from the terms have a batch dimension as those do.
        return terms.new_zeros(factors[0].shape).index_add_(0, indices[0], terms)

    return mttkrp


def _plain_cp_values(select: Select) -> Operator:
    def cp_values(indices: Tensor, _: Tensor, factors: Sequence[Tensor]) -> Tensor:
        terms = select(factors[0], indices[0])
        for m in range(1, len(factors)):
            terms = terms * select(factors[m], indices[m])
        return terms.sum(1)

    return cp_values


def _ways(ours: Operator, plain: Callable[[Select], Operator]) -> dict[str, Operator]:
    return {
        _OURS: ours,
        "index_select": plain(lambda factor, rows: factor.index_select(0, rows)),
        "indexing": plain(lambda factor, rows: factor[rows]),
    }


_OPERATORS = {
    "mttkrp": _ways(lambda i, v, f: torch.ops.genten.mttkrp(i, v, f, 0), _plain_mttkrp),
    "cp_values": _ways(lambda i, _, f: torch.ops.genten.cp_values(i, f), _plain_cp_values),
}


def _repeated(step: Callable[[], Sequence[Tensor]]) -> Side:
    """Makes a side that gives the milliseconds of one step, which returns its gradients."""
    step()  # the first call may compile
    calls = math.ceil(_SECONDS / timed(step)[0])

    def steps() -> Sequence[Tensor]:
        for _ in range(calls - 1):
            step()
        return step()

    def run() -> tuple[float, list[float]]:
        seconds, results = timed(steps)
        sums = (result.sum(0) if result.dim() == 3 else result for result in results)
        return 1e3 * seconds / calls, [fingerprint(torch.atleast_2d(s).double()) for s in sums]

    return run


def _step_side(name: str, operator: Operator, case: Case) -> Side:
    """Forward, and backward to everything that the operator reads."""
    indices, values, factors = case.coo.indices, case.coo.values.clone(), case.start()
    leaves, slope = ([values, *factors[1:]], factors[0]) if name == "mttkrp" else (factors, values)
    for leaf in leaves:
        leaf.requires_grad_()
    return _repeated(lambda: torch.autograd.grad(operator(indices, values, factors), leaves, slope))


def _vmap_side(operator: Operator, arguments: tuple[object, ...], dims: tuple[object, ...]) -> Side:
    gradients = func.grad(lambda *given: operator(*given).square().sum(), argnums=2)
    return _repeated(functools.partial(func.vmap(gradients, dims), *arguments))


def _samples_side(operator: Operator, case: Case) -> Side:
    """The factors' gradients for each sample of a batch."""
    indices = case.coo.indices.unflatten(1, (_SAMPLES, -1))
    values = case.coo.values.view(_SAMPLES, -1)
    return _vmap_side(operator, (indices, values, case.start()), (1, 0, None))


def _models_side(operator: Operator, case: Case) -> Side:
    """The gradients of each model of an ensemble, on one batch."""
    factors = [torch.stack([factor.roll(k, 0) for k in range(_MODELS)]) for factor in case.start()]
    return _vmap_side(operator, (case.coo.indices, case.coo.values, factors), (None, None, 0))


def _extra_bytes(operator: Operator, case: Case) -> int:
    """The most that torch's allocator held during a step, beyond what it held before."""
    indices, factors = case.coo.indices, [factor.requires_grad_() for factor in case.start()]
    values = case.coo.values.clone().requires_grad_()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        operator(indices, values, factors).sum().backward()
    events = profiler.profiler.kineto_results.events()
    held = peak = 0
    for event in sorted((e for e in events if e.name() == "[memory]"), key=lambda e: e.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def _drawn(case: Case, size: int) -> Case:
    """Returns a batch of the nonzeros, in no order."""
    positions = torch.randint(case.coo.nnz, (size,), generator=torch.Generator().manual_seed(0))
    return case._replace(coo=case.coo.select(positions.to(case.coo.values.device)))


class _Tables:
    """One operator's tables."""

    def __init__(self, name: str, repeats: int) -> None:
        self.name = name
        self.ways = _OPERATORS[name]
        self.repeats = repeats
        self.eager = self._table("forward and backward")
        self.compiled = self._table("compiled")
        self.batched = self._table("gradients under vmap")
        self.memory = self._table("extra memory", "MB")

    def _table(self, title: str, unit: str = "milliseconds") -> Table:
        ratios = {"best of torch / ours": lead}
        return Table(f"{self.name}: {title}", unit, ratios=ratios, heading="tensor, rank, entries")

    def _race(self, table: Table, label: str, side_of: Callable[[Operator], Side]) -> None:
        sides = {way: side_of(operator) for way, operator in self.ways.items()}
        table.rows[label] = interleave(sides, self.repeats, rtol=1e-3)

    def add_eager(self, case: Case) -> None:
        parts = [_drawn(case, size) for size in _BATCHES]
        if case.coo.values.nbytes * case.rank <= _MOST_BYTES:
            parts.append(case.shuffled())
            self.memory.rows[f"{case.label}, {case.coo.nnz:,}"] = {
                way: Sample([_extra_bytes(operator, case) / 1e6])
                for way, operator in self.ways.items()
            }
        for part in parts:
            side_of = functools.partial(_step_side, self.name, case=part)
            self._race(self.eager, f"{case.label}, {part.coo.nnz:,}", side_of)

    def add_compiled(self, case: Case) -> None:
        for size in _COMPILED_BATCHES:
            torch.compiler.reset()
            # The compiler makes the same code of both plain forms.
            sides = {
                way: _step_side(self.name, torch.compile(self.ways[way]), _drawn(case, size))
                for way in (_OURS, "index_select")
            }
            self.compiled.rows[f"{case.label}, {size:,}"] = interleave(
                sides, self.repeats, rtol=1e-3
            )

    def add_batched(self, case: Case) -> None:
        model_bytes = sum(factor.nbytes for factor in case.start())
        for size in _SAMPLE_SIZES if _SAMPLES * model_bytes <= _MOST_BYTES else ():
            side_of = functools.partial(_samples_side, case=_drawn(case, _SAMPLES * size))
            self._race(self.batched, f"{case.label}, {_SAMPLES} samples of {size}", side_of)
        for size in _MODEL_BATCHES if _MODELS * model_bytes <= _MOST_BYTES else ():
            side_of = functools.partial(_models_side, case=_drawn(case, size))
            self._race(self.batched, f"{case.label}, {_MODELS} models on {size:,}", side_of)


def training(settings: Settings) -> list[Table]:
    """forward and backward through both operators in float32, against plain torch"""
    operators = [_Tables(name, settings.repeats) for name in _OPERATORS]
    for case in settings.cases([("uber-like", rank) for rank in (8, 32, 128)]):
        case = case.cast(torch.float32)
        for tables in operators:
            tables.add_eager(case)
            tables.add_compiled(case)
            tables.add_batched(case)
    found = (
        t for each in operators for t in (each.eager, each.compiled, each.batched, each.memory)
    )
    return [table for table in found if table.rows]
