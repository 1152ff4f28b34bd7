"""Reading a `.tns` file, against SPLATT."""

import json
import re
import sys
import tempfile
from pathlib import Path

import torch

from torch_genten.io.text.numbers import write_lines

from .cases import Settings
from .peers.process import run_program
from .report import Table
from .timing import Sample

_LOAD = """
import json, resource, sys, time, torch_genten
before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
torch_genten.load(sys.argv[1])
print(json.dumps([time.perf_counter() - started, before * 1024]))
"""


def our_load(path: Path, settings: Settings) -> tuple[float, int]:
    """The seconds, and the peak bytes beyond the import, in a process of its own."""
    output, peak = run_program([sys.executable, "-c", _LOAD, path], settings.threads)
    seconds, before = json.loads(output)
    return seconds, peak - before


def _splatt_load(program: Path, path: Path, threads: int) -> float:
    command = [program.resolve(), "cpd", path, "-r1", "-i1", "--nowrite", "-v", "-v", "--csf=one"]
    report = run_program(command, threads)[0]
    return float(re.findall(r"^\s*IO\s+(\S+)s", report, re.MULTILINE)[0])


def loading(settings: Settings) -> list[Table]:
    """loading a .tns file, sorted and shuffled, against SPLATT's reader"""
    ratios = {"SPLATT / ours": lambda t: t["SPLATT"] / t["torch-genten"] if "SPLATT" in t else None}
    times = Table("Loading", "seconds", ratios=ratios, heading="file")
    peaks = Table("Peak memory, beyond the import", "multiples of the tensor", heading="file")
    for case in settings.cases([("uniform", 16)]):
        indices, values, _ = case.coo
        for order in ("sorted", "shuffled"):
            ours, theirs = [], []
            with tempfile.TemporaryDirectory() as folder:
                with open(path := Path(folder, "x.tns"), "wb") as file:
                    lines = torch.randperm(len(values)) if order == "shuffled" else slice(None)
                    write_lines(file, values[lines, None], indices[:, lines])
                for _ in range(settings.repeats):
                    ours.append(our_load(path, settings))
                    if settings.splatt:
                        theirs.append(_splatt_load(settings.splatt, path, settings.threads))
            label, size = f"{case.name}, {order}", indices.nbytes + values.nbytes
            times.rows[label] = {
                "torch-genten": Sample([seconds for seconds, _ in ours]),
                "SPLATT": Sample(theirs) if theirs else "absent",
            }
            peaks.rows[label] = {"torch-genten": Sample([peak / size for _, peak in ours])}
    return [times, peaks]
