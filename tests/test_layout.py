"""Rules for the package's source, which hold in a checkout and where it is installed."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

# A part may import only from those on a lower level.
LEVELS = [
    {"support"},
    {"kernels"},
    {"ops"},
    {"tensors"},
    {"objective"},
    {"results", "penalties"},
    {"io"},
    {"solvers"},
    {"analysis"},
    {"compat", "distributed", "nn", "sklearn", "tensorly_backend"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}


def sources_of(package):
    """Maps the names of a package's modules to their source. `__init__` is kept in a name."""
    folder = Path(importlib.util.find_spec(package).origin).parent
    paths = {path.relative_to(folder).with_suffix(""): path for path in folder.rglob("*.py")}
    return {
        ".".join([package, *name.parts]): path.read_text("utf-8") for name, path in paths.items()
    }


# In a checkout, the Triton kernels lie outside the package's own folder.
SOURCES = {
    **sources_of("torch_genten"),
    **sources_of("torch_genten.triton_kernels"),
    **sources_of("_torch_genten_startup"),
}


def part_of(module):
    package, part, *_ = f"{module}.".split(".")
    part = part.removeprefix("triton_")  # they are one of the three sets of kernels
    return part if package == "torch_genten" and part in LEVEL else None


def imports(module):
    """Yields what a module imports, also within functions and for type checking alone."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            for name in (f"{origin}.{alias.name}" for alias in node.names):
                yield name if {name, f"{name}.__init__"} & SOURCES.keys() else origin


def test_every_part_is_seen():
    assert {part_of(module) for module in SOURCES} == {*LEVEL, None}
    assert "torch_genten.triton_kernels.launch" in SOURCES


def test_imports_run_one_way():
    for module in filter(part_of, SOURCES):
        part = part_of(module)
        for name in imports(module):
            # compat/ extends the solvers, and this one module asks it how a checkpoint goes on.
            is_exempt = (module, part_of(name)) == ("torch_genten.solvers.fitting", "compat")
            if part_of(name) not in (part, None) and not is_exempt:
                assert LEVEL[part_of(name)] < LEVEL[part], (module, name)
            assert name != "torch_genten" or part == "cli", module
            assert name.partition(".")[0] != "tensorly" or part == "tensorly_backend", module


def test_no_modules_import_each_other_in_a_circle():
    graph = {module.removesuffix(".__init__"): set(imports(module)) for module in SOURCES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("torch_genten.cli.main") < order.index("_torch_genten_startup.command")


def test_only_the_kernels_know_devices_and_the_extension():
    telling = re.compile(r"""\.is_(cpu|cuda|mps|xpu)\b|\.type (==|!=|in|not in) |\bnative\.""")
    found = {module for module, source in SOURCES.items() if telling.search(source)}
    assert set(map(part_of, found)) == {"kernels"}


def test_one_file_has_all_of_torchs_private_names():
    # Our own namespaces of operators are not torch's.
    private = re.compile(
        r"\btorch(?!\.ops\._genten)(\.\w+)*\._[a-zA-Z]|forward_ad\._|\._(indices|values|nnz)\(|\._\w+_hooks"
    )
    found = [module for module, source in SOURCES.items() if private.search(source)]
    assert found == ["torch_genten.ops.torch_private"]
