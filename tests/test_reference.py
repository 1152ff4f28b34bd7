"""`help()` is the reference, so every public function and class must be described in full."""

import doctest
import inspect
import re

import pytest
import torch
from reference import ROOT

import torch_genten as genten

PACKAGES = genten, genten.nn, genten.distributed, genten.penalties, genten.sklearn
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
# Users receive these, and never construct them.
RESULTS = "CPModel", "TuckerModel", "PreparedTensor", "Report", "Interrupted"
# These methods are torch's to call, and its manual describes them.
HOOKS = "extra_repr", "reset_parameters"


def methods_of(name):
    item = PUBLIC[name]
    members = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
    return {
        f"{name}.{method_name}": method
        for method_name, method in members
        if (getattr(method, "__module__", None) or "").startswith("torch_genten")
        and not method_name.startswith("_")
        and method_name not in HOOKS
    }


METHODS = {name: method for owner in PUBLIC for name, method in methods_of(owner).items()}


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n?)*)", text, re.MULTILINE)
    return found[1] if found else ""


def check_parameters(item):
    parameters = inspect.signature(item).parameters
    listed = section(inspect.getdoc(item), "Args") or section(inspect.getdoc(item), "Attributes")
    described = re.findall(r"^    \**(\w+):", listed, re.MULTILINE)
    assert [name for name in parameters if name != "self" and name not in described] == []
    for parameter in parameters.values():
        assert str(parameter.annotation) not in ("typing.Any", "Any"), parameter
        assert parameter.name == "self" or parameter.annotation is not parameter.empty, parameter


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_described(name):
    item = PUBLIC[name]
    # Not `inspect.getdoc`, which would accept the docstring of a base class.
    assert ">>> " in (vars(item).get("__doc__") if inspect.isclass(item) else item.__doc__)
    if inspect.isfunction(item):
        check_parameters(item)
        returns = inspect.signature(item).return_annotation
        assert returns is None or section(inspect.getdoc(item), "Returns")
        assert str(returns) != "typing.Any"
        assert section(inspect.getdoc(item), "Raises")
    elif not (issubclass(item, BaseException) or item.__name__ in RESULTS):
        check_parameters(item)


@pytest.mark.parametrize("name", METHODS)
def test_a_public_method_is_described(name):
    check_parameters(METHODS[name])
    assert section(inspect.getdoc(METHODS[name]), "Returns")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for item in (PUBLIC[name], *methods_of(name).values()):
        names = {"torch": torch, "genten": genten}
        runner.run(parser.get_doctest(item.__doc__ or "", names, name, None, 0))
    assert runner.failures == 0 < runner.tries


@pytest.mark.skipif(not (ROOT / "docs").exists(), reason="the manual is not installed")
def test_the_site_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert PUBLIC.keys() <= set(re.findall(r"^::: (\S+)", pages, re.MULTILINE))
