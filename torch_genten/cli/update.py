"""`torch-genten update`: appends the slices in a file to a stored model."""

import argparse
import contextlib
import copy
import json
import os
import warnings
from typing import Any

from torch import Tensor

from ..io import load, recognition, save
from ..io.contents import Contents
from ..io.saving import suffix_for
from ..kernels.devices import named_device
from ..results import CPModel
from ..results.labels import Labels, mode_names, numbered_labels, printable
from ..solvers.online.api import update
from ..tensors.coo import Coo, cells_of
from .facts import describe, facts_of
from .fitting import take_tensor
from .growing_mode import choose_mode
from .inputs import READING_FLAGS, read_input
from .messages import under_torchrun
from .outcomes import finite
from .output_paths import check_outputs
from .rewriting import still_at, version_of

_WORST_SLICES = 3
# A slice is called unusual if its p-value is below this.
_ALARM = 0.01


def run(arguments: argparse.Namespace) -> None:
    if under_torchrun():
        raise ValueError("update runs in one process")
    device, output = named_device(arguments.device), arguments.output or arguments.model
    version = version_of(arguments.model)
    old = load(arguments.model)
    if not isinstance(old, CPModel):
        raise ValueError(
            f"{arguments.model} holds no CP model; the model comes before the new file"
        )
    if suffix_for(output, "model") == ".csv":
        raise ValueError(f"{output} could not be read again; name a .safetensors file")
    check_outputs([output], arguments.files)

    arguments, contents = _read_as_before(arguments, old)
    facts, x = facts_of(contents), take_tensor(contents, arguments, device)
    mode, labels = choose_mode(arguments, old, contents.labels), contents.labels
    if labels is None:
        x = _in_models_frame(cells_of(x, x != 0) if isinstance(x, Tensor) else x, old, mode, facts)
        labels = _next_numbers(x, old, mode)
    elif old.labels is None:
        raise ValueError(f"{arguments.model} has no labels to match the file's with")
    new = update(old.to(device), x, mode, arguments.forget, labels=labels)
    in_place = os.path.exists(output) and os.path.samefile(output, arguments.model)
    with still_at(version, output) if in_place else contextlib.nullcontext():
        save(new, output)

    findings = _findings(old, new, mode)
    if arguments.json:
        print(json.dumps(facts | findings))
    else:
        lines = [*_describe_findings(findings, old), f"wrote {output}"]
        print("\n".join([describe(facts, arguments), *map(printable, lines)]))


def _read_as_before(
    arguments: argparse.Namespace, model: CPModel
) -> tuple[argparse.Namespace, Contents]:
    """Fills in the flags that `cp` had, unless they are given anew or do not suit this file."""
    filled, recorded = copy.copy(arguments), dict(model._reading)
    if recognition.is_safetensors(arguments.files[0]):
        recorded = {}
    if arguments.modes:
        recorded.pop("index_base", None)
    for name in recorded.keys() & READING_FLAGS:
        given = getattr(arguments, name)
        if given is None or (name == "skip_missing" and not given):
            setattr(filled, name, recorded[name])
    filled.date_orders = recorded.get("date_orders", {})
    contents = read_input(filled)
    if contents.format != "tns" and filled.index_base != arguments.index_base:
        filled.index_base = None
        contents = read_input(filled)
    return filled, contents


def _in_models_frame(x: Coo, model: CPModel, mode: int, facts: dict[str, Any]) -> Coo:
    """Fits an unlabelled sparse file's shape and indices to the model's.

    The file's largest indices may fall short of the model's last rows. In the growing mode, its
    indices may also count on from the model's last slice.
    """
    if facts["kind"] != "sparse" or len(x.shape) != len(model._shape):
        return x
    shape, length = list(map(max, x.shape, model._shape)), model._shape[mode]
    shape[mode] = x.shape[mode]
    first = int(x.indices[mode].min()) if x.nnz else 0
    if 0 < first < length:
        raise ValueError(
            f"the file's entries begin in its slice {first + 1:,} along mode {mode}, and the model "
            f"has {length:,}. Number new slices afresh, or on from the model's. If the first are "
            "only empty, give the very first an entry of 0"
        )
    if first >= length:
        facts["notes"].append(f"its slices count on from the model's {length:,}")
        x.indices[mode] -= length
        shape[mode] -= length
    return x._replace(shape=tuple(shape))


def _next_numbers(x: Coo, model: CPModel, mode: int) -> Labels | None:
    """Labels a file's rows by their numbers, if the model's labels are row numbers too.

    `update` applies the model's transform only to data that has labels.
    """
    base, known = model._index_base, model.labels
    if known != numbered_labels(model._shape, base) or len(x.shape) != len(model._shape):
        return None
    labels = numbered_labels(x.shape, base)
    first = base + model._shape[mode]
    return labels | {list(labels)[mode]: list(map(str, range(first, first + x.shape[mode])))}


def _findings(old: CPModel, new: CPModel, mode: int) -> dict[str, Any]:
    names, met = mode_names(new.labels, len(new.factors)), new.new_slices
    assert met is not None
    rows = new._row_names(mode)[old._shape[mode] :]
    # The printed findings say when slices have no p-value, so the warning would repeat that.
    with warnings.catch_warnings(action="ignore"):
        p_values = met.p_values.tolist()
    slices = zip(rows, met.by_slice.tolist(), met.errors.tolist(), strict=True)
    return {
        "mode": names[mode],
        "new_rows": {name: new._shape[m] - old._shape[m] for m, name in enumerate(names)},
        "explained": finite(met.explained),
        "slices": [
            {"label": str(row), "explained": finite(share), "error": finite(error)}
            for row, share, error in slices
        ],
        "p_values": list(map(finite, p_values)),
        "culprits": [
            [each | {"expected": finite(each["expected"])} for each in of_a_slice]
            for of_a_slice in met.culprits
        ],
        "fit": new.fit,
        "loss": finite(new.history[-1].loss),
        "converged": new.converged,
    }


def _describe_findings(findings: dict[str, Any], old: CPModel) -> list[str]:
    added = ", ".join(f"{count:,} {name}" for name, count in findings["new_rows"].items() if count)
    whole = "deviance" if old._counts_events else "sum of squares"
    last = old.new_slices
    before = "" if last is None else f"; at the update before, {last.explained:.1%}"
    lines = [
        f"new rows: {added}",
        f"the old model explained {findings['explained'] or 0:.1%} of the new {whole}{before}",
    ]
    worst = sorted(findings["slices"], key=lambda found: -(found["error"] or 0))[:_WORST_SLICES]
    listed = (f"{s['label']} ({s['error'] or 0:.4g}, {s['explained'] or 0:.1%})" for s in worst)
    lines.append(f"largest errors, and shares explained: {'; '.join(listed)}")
    lines += _describe_alarms(findings)
    if findings["fit"] is not None:
        lines.append(f"estimated fit, to past and present: {findings['fit']:.6g}")
    return lines


def _describe_alarms(findings: dict[str, Any]) -> list[str]:
    judged = sorted((p, k) for k, p in enumerate(findings["p_values"]) if p is not None)
    if not judged:
        return ["too few slices came before these to tell whether they are unusual"]
    unusual = [(p_value, k) for p_value, k in judged if p_value < _ALARM]
    if not unusual:
        return [f"no slice is unusual; the least p-value is {judged[0][0]:.2g}"]
    lines = [f"unusual, with a p-value below {_ALARM}: {len(unusual):,} of {len(judged):,}"]
    for p_value, k in unusual[:_WORST_SLICES]:
        culprit = findings["culprits"][k][0]
        part = ", ".join(f"{mode} {label}" for mode, label in culprit["labels"].items())
        lines.append(
            f"  {findings['slices'][k]['label']} (p = {p_value:.1g}): {part or 'the volume'} has "
            f"{culprit['observed']:,.6g}, where {culprit['expected']:,.6g} was expected"
        )
    return lines
