import json
from pathlib import Path

from processes import LIMIT, free_port, processes
from reference import random_sparse

import torch_genten as genten


def test_each_process_talks_through_nccl_on_its_own_gpu_alone(tmp_path):
    genten.save(random_sparse((30, 20, 10), 500), tmp_path / "x.safetensors")
    script, ports = Path(__file__).with_name("two_processes.py"), [free_port() for _ in range(5)]
    with processes(2, script, tmp_path / "x.safetensors", *ports, forked=False) as started:
        results = [process.communicate(timeout=2 * LIMIT) for process in started]
    assert [process.returncode for process in started] == [0, 0], [error for _, error in results]
    for member, (out, _) in enumerate(results):
        own, local = f"nccl on cuda:{1 - member}", f"nccl on cuda:{member}"
        assert json.loads(out.splitlines()[-1]) == {
            "load, then a GPU": ["gloo on cpu", own],
            "plain init, GPU": [own],
            "plain init, CPU": [own, "a warning"],
            "--device cuda": ["gloo on cpu", local],
            "--device cuda:N": ["gloo on cpu", own],
        }
