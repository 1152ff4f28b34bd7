"""What each of two processes does for test_distributed.py. It prints the devices that it used."""

import json
import os
import sys
import warnings
from pathlib import Path

import simulator
import torch
import torch.distributed as dist
from simulator.nccl import simulated_group

simulator.install()
import torch_genten as genten  # noqa: E402
from torch_genten.cli import main  # noqa: E402

FILE, PORTS = sys.argv[1], iter(sys.argv[2:])
# Not the one that LOCAL_RANK names.
OWN_GPU = torch.device("cuda", 1 - int(os.environ["LOCAL_RANK"]))
OPTIONS = {"seed": 0, "max_iter": 5, "tol": 0, "nonnegative": [1]}
EXPECTED = genten.cp_als(genten.load(FILE), 2, **OPTIONS)


def solve(device):
    indices, values, shape = genten.distributed.load(FILE)
    model = genten.distributed.cp_als((indices.to(device), values.to(device), shape), 2, **OPTIONS)
    assert model.weights.device == torch.device(device)
    torch.testing.assert_close([factor.cpu() for factor in model.factors], EXPECTED.factors)


def after_a_plain_init(device):
    dist.init_process_group()
    with torch.cuda.device(OWN_GPU):
        solve(device)


def command(device):
    output = Path(FILE).with_name("m.safetensors")
    assert main(f"cp {FILE} --rank 2 --max-iter 2 --device {device} --output {output}".split()) == 0


CASES = {
    "load, then a GPU": lambda: solve(OWN_GPU),
    "plain init, GPU": lambda: after_a_plain_init(OWN_GPU),
    "plain init, CPU": lambda: after_a_plain_init("cpu"),
    "--device cuda": lambda: command("cuda"),
    "--device cuda:N": lambda: command(OWN_GPU),
}
found = {}
for name, case in CASES.items():
    os.environ["MASTER_PORT"] = next(PORTS)
    with (
        simulated_group() as group,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        case()
    slow = any("which is slow" in str(warning.message) for warning in caught)
    found[name] = [*sorted(" on ".join(use) for use in group.used), *["a warning"] * slow]
print(json.dumps(found))
