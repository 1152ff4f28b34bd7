"""The manual's recipe for int8 quantizes every stage of a CP layer, and keeps the output."""

import re
from pathlib import Path

import onnx
import pytest
import torch
from reference import ROOT


@pytest.mark.filterwarnings("ignore")
def test_the_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/guides/compression.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    expected = names["faster"](names["images"][:8])
    assert (torch.from_numpy(names["output"]) - expected).norm() < 0.05 * expected.norm()
    graph = onnx.load("int8.onnx").graph
    makers = {name: node.op_type for node in graph.node for name in node.output}
    weights = [makers.get(node.input[1]) for node in graph.node if node.op_type == "Conv"]
    assert weights == ["DequantizeLinear"] * len(weights)
    assert len(weights) > 2
    assert Path("int8.onnx").stat().st_size < Path("float32.onnx").stat().st_size
