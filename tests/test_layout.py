import ast
import inspect
from pathlib import Path

import pytest
from reference import ROOT

import torch_genten as genten

# A part may import only from those on a lower level.
LEVELS = [
    {"extras", "ops", "triton_kernels"},
    {"tensors", "results"},
    {"io"},
    {"solvers"},
    {"distributed", "nn", "tensorly_backend"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").partition(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.partition(".")[0]) for alias in node.names)


@pytest.mark.parametrize(
    "path",
    sorted(Path(genten.__file__).parent.glob("*/*.py")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_imports_run_one_way(path):
    part = path.parent.name
    for level, name in imports(path):
        assert level < 2 or LEVEL.get(name, 4) < LEVEL[part], name
        assert name != "torch_genten"
        assert name != "tensorly" or part == "tensorly_backend"


def test_the_public_names_are_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for package in (genten, genten.nn, genten.distributed):
        for name in package.__all__:
            assert inspect.getdoc(getattr(package, name)), name
            assert name in manual, name
