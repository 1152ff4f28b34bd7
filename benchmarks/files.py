"""Reading a `.tns` file, against SPLATT."""

import json
import re
import sys
import tempfile
from pathlib import Path

import torch

from torch_genten.io.numbers import write_lines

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


def loading(settings: Settings) -> list[Table]:
    """loading a .tns file, sorted and shuffled, against SPLATT's reader"""
    ratios = {"SPLATT / ours": lambda t: t["SPLATT"] / t["torch-genten"] if "SPLATT" in t else None}
    times = Table("Loading", "seconds", ratios=ratios, heading="file")
    peaks = Table("Peak memory, beyond the import", "multiples of the tensor", heading="file")
    for case in settings.cases([("uniform", 16)]):
        for order in ("sorted", "shuffled"):
            with tempfile.TemporaryDirectory() as folder:
                path, (indices, values, _) = Path(folder, "x.tns"), case.coo
                with open(path, "wb") as file:
                    lines = torch.randperm(len(values)) if order == "shuffled" else slice(None)
                    write_lines(file, values[lines, None], indices[:, lines])
                ours, theirs, memory = [], [], []
                for _ in range(settings.repeats):
                    output, peak = run_program(
                        [sys.executable, "-c", _LOAD, path], settings.threads
                    )
                    seconds, before = json.loads(output)
                    ours.append(seconds)
                    memory.append((peak - before) / (indices.nbytes + values.nbytes))
                    if settings.splatt:
                        command = [
                            settings.splatt.resolve(),
                            "cpd",
                            path,
                            "-r1",
                            "-i1",
                            "--nowrite",
                            "-v",
                            "-v",
                            "--csf=one",
                        ]
                        report = run_program(command, settings.threads)[0]
                        theirs.append(
                            float(re.findall(r"^\s*IO\s+(\S+)s", report, re.MULTILINE)[0])
                        )
            label = f"{case.name}, {order}"
            times.rows[label] = {
                "torch-genten": Sample(ours),
                "SPLATT": Sample(theirs) if theirs else "absent",
            }
            peaks.rows[label] = {"torch-genten": Sample(memory)}
    return [times, peaks]
