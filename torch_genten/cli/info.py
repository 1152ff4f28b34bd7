"""`torch-genten info`."""

import argparse
import json
import math
from collections.abc import Iterable

from torch import Tensor

from ..results import CPModel, Fitted
from ..results.measures import model_norm, stored_norm
from ..solvers.memory import run_bytes
from ..support.machine import memory_bytes
from ..support.memory import describe_bytes, peak_bytes
from ..tensors.coo import Coo
from ..tensors.disk.tensor import DiskTensor
from .components import describe_components
from .facts import describe, facts_of
from .inputs import read_input
from .outcomes import finite


def _value_parts(item: Coo | DiskTensor | Tensor) -> Iterable[Tensor]:
    if isinstance(item, DiskTensor):
        return item.value_parts()
    return [item.flatten() if isinstance(item, Tensor) else item.values]


def run(arguments: argparse.Namespace) -> None:
    before = peak_bytes()
    contents = read_input(arguments)
    for_reading = peak_bytes() - before
    item, facts = contents.item, facts_of(contents)
    lines = [describe(facts, arguments), f"format: {contents.format}"]
    if isinstance(item, CPModel):
        facts |= {"norm": model_norm(*item), "fit": item.fit, "iterations": len(item.history)}
        facts |= {"shares": list(map(finite, item.shares.tolist()))}
        lines += [f"norm: {facts['norm']:.6g}"]
        lines += [f"fit: {item.fit:.6g}"] if item.fit is not None else []
        lines += [describe_components(item, 5)]
    else:
        assert not isinstance(item, Fitted)
        unknown, norm = 0, 0.0
        for values in _value_parts(item):
            is_nan = values.isnan()
            unknown += int(is_nan.sum())
            norm = math.hypot(norm, stored_norm(values[~is_nan] if is_nan.any() else values))
        needed = run_bytes(item, arguments.rank)
        # Much of the memory used to read a table is not returned to the system, so it adds to the
        # fit's.
        needed = needed + for_reading if contents.format == "table" else max(needed, for_reading)
        facts |= {"norm": norm, "nan": unknown, "rank": arguments.rank}
        facts |= {"memory_needed": needed, "memory_available": memory_bytes()}
        lines += [
            f"norm: {norm:.6g}" + f", without the {unknown:,} that are NaN" * bool(unknown),
            f"memory for a run at rank {arguments.rank}: up to about {describe_bytes(needed)} "
            f"beside torch's own, of {describe_bytes(memory_bytes())} here",
        ]
    facts["norm"] = finite(facts["norm"])
    print(json.dumps(facts) if arguments.json else "\n".join(lines))
