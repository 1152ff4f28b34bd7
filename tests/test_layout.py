import ast
import inspect
import re
from pathlib import Path

from reference import ROOT

import torch_genten as genten

# A part may import only from those on a lower level.
LEVELS = [
    {"support", "triton_kernels"},
    {"kernels"},
    {"ops"},
    {"tensors", "results"},
    {"io"},
    {"solvers"},
    {"compat", "distributed", "nn", "tensorly_backend"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
PACKAGE = Path(genten.__file__).parent
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/*.py"))


def nodes(module):
    return ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8")))


def imports(module):
    for node in nodes(module):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").partition(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.partition(".")[0]) for alias in node.names)


def test_imports_run_one_way():
    for module in MODULES:
        part = module.parts[0]
        for dots, name in imports(module):
            leaves_the_part = dots == len(module.parts)
            assert not leaves_the_part or LEVEL.get(name, LEVEL["nn"]) < LEVEL[part], (module, name)
            assert name != "torch_genten", module
            assert name != "tensorly" or part == "tensorly_backend", module


def test_only_the_kernels_know_devices_and_the_extension():
    telling = re.compile(r"""\.is_(cpu|cuda|mps|xpu)\b|\.type (==|!=|in|not in) |\bnative\.""")
    for module in MODULES:
        source = (PACKAGE / module).read_text(encoding="utf-8")
        assert (
            module.parts[0] == "kernels"
            or module.stem == "current_device"
            or not telling.search(source)
        ), module


def test_one_file_has_all_of_torchs_private_names():
    # Our own namespaces of operators are not torch's.
    private = re.compile(
        r"\btorch(?!\.ops\._genten)(\.\w+)*\._[a-zA-Z]|forward_ad\._|\._(indices|values|nnz)\(|\._\w+_hooks"
    )
    found = [m for m in MODULES if private.search((PACKAGE / m).read_text(encoding="utf-8"))]
    assert found == [Path("ops/torch_private.py")]


def test_the_public_names_are_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for package in (genten, genten.nn, genten.distributed):
        for name in package.__all__:
            item = getattr(package, name)
            # Not `inspect.getdoc`, which would accept the docstring of a base class.
            assert vars(item).get("__doc__") if inspect.isclass(item) else item.__doc__, name
            assert re.search(rf"[`.]{name}\b", manual), name
