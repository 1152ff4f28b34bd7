"""Without any one of torch's private names, at most its own feature is lost, and loudly."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from torch_genten.ops import torch_private

LOST_WITHOUT = {
    "autograd.forward_ad._set_fwd_grad_enabled": {"forward mode", "func.jvp"},
    "FuncTorchDynamicLayerFrontMode": {"func.jvp", "func.grad", "func.vmap"},
    "Tensor._indices": {"uncoalesced"},
    "Tensor._values": {"uncoalesced"},
    "_C._len_torch_dispatch_stack": set(),
    "_C._are_functorch_transforms_active": set(),
    "_C._has_storage": set(),
    "autograd.forward_ad._current_level": set(),
    "_C._dynamo.guards._empty_strided_cpu": set(),
    "_assert_async": set(),
    "_C._dynamo.eval_frame.set_code_exec_strategy": set(),
    "_C._dynamo.eval_frame._FrameExecStrategy": set(),
    "_C._dynamo.eval_frame._FrameAction": set(),
    "utils._pytree.tree_leaves": {"calibration"},
    "utils._pytree.tree_map": {"calibration"},
    "utils._python_dispatch.TorchDispatchMode": set(),
    "_forward_pre_hooks": {"compress", "calibration"},
    "_forward_hooks": {"compress", "calibration"},
    "_backward_pre_hooks": {"compress", "calibration"},
    "_backward_hooks": {"compress", "calibration"},
    "nn.modules.module._has_any_global_hook": set(),
}


def test_every_private_name_is_on_that_list():
    source = Path(torch_private.__file__).read_text(encoding="utf-8")
    used = {path.removesuffix(".SKIP") for path in re.findall(r'_find\("(.*?)"\)', source)}
    assert used | {torch_private.TRANSFORMS_KEY, *torch_private._HOOK_TABLES} == set(LOST_WITHOUT)


@pytest.mark.slow
def test_each_name_removed_in_turn():
    script = Path(__file__).with_name("without_a_name.py")
    output = subprocess.check_output([sys.executable, script, *LOST_WITHOUT], text=True)
    lost = {name: found for line in output.splitlines() for name, found in json.loads(line).items()}
    assert {name: set(errors) for name, errors in lost.items()} == LOST_WITHOUT, lost
    for errors in lost.values():
        for message in errors.values():
            assert re.search("needs torch's private .* Upgrade torch-genten", message)
