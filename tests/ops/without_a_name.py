"""Imports the package once without each of torch's private names, and prints what then works.

Torch itself needs these names, so each is hidden only while the package is imported.
"""

import contextlib
import functools
import gc
import json
import os
import sys
from unittest import mock

import torch
import torch._dynamo
from torch import func
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

INDICES = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 2]])
VALUES = torch.tensor([1.0, 2, 3, 4])
FIRST, SECOND = torch.arange(12.0).view(2, 3, 2)
X = torch.sparse_coo_tensor(INDICES, VALUES, check_invariants=True)


def hidden(name):
    if name == "FuncTorchDynamicLayerFrontMode":
        register = torch.library.Library.impl

        def impl(library, operator, kernel, key="", **options):
            return register(library, operator, kernel, key.replace(name, "Gone"), **options)

        return mock.patch.object(torch.library.Library, "impl", impl)
    if name.endswith("_hooks"):
        initialise = torch.nn.Module.__init__

        def init(module):
            initialise(module)
            del vars(module)[name]

        return mock.patch.object(torch.nn.Module, "__init__", init)
    *path, last = name.split(".")
    return mock.patch.object(functools.reduce(getattr, path, torch), last, None)


def ours(second):
    return torch.ops.genten.mttkrp(INDICES, VALUES, [FIRST, second], 0).square()


def plain(second):
    return (X.to_dense() @ second).square()


def reverse_mode(function):
    second = SECOND.clone().requires_grad_()
    function(second).sum().backward()
    return second.grad


def forward_mode(function):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(SECOND, FIRST))).tangent


def features(genten):
    def same(transform):
        return lambda: torch.allclose(transform(ours), transform(plain))

    def solvers():
        x = X.coalesce()
        models = genten.cp_als(x, 3, seed=0), genten.cp_complete(x, 3, l2=0, seed=0)
        return min(model.fit for model in models) > 0.99 and genten.gcp(x, 1).weights > 0

    def compress(**options):
        layer = torch.nn.Conv2d(8, 8, 3)
        return genten.nn.compress(layer, ratio=2, **options)[1].parameters.after < 300

    def layer():
        conv, batch = genten.nn.CPConv2d(2, 2, 3, 2), torch.randn(1, 2, 4, 4)
        expected = torch.nn.functional.conv2d(batch, conv.weight, conv.bias)
        return torch.allclose(conv(batch), expected, atol=1e-5)

    return {
        "solvers": solvers,
        "layers": layer,
        "reverse mode": same(reverse_mode),
        "compile": same(lambda f: reverse_mode(torch.compile(f, backend="eager"))),
        "forward mode": same(forward_mode),
        "func.jvp": same(lambda f: func.jvp(f, (SECOND,), (FIRST,))[1]),
        "func.grad": same(lambda f: func.grad(lambda a: f(a).sum())(SECOND)),
        "func.vmap": same(lambda f: func.vmap(f)(torch.stack([FIRST, SECOND]))),
        "uncoalesced": lambda: genten.cp_als(X, 3, seed=0).fit > 0.99,
        "compress": compress,
        "calibration": lambda: compress(calibration=[torch.randn(2, 8, 5, 5)]),
    }


def report(name):
    with hidden(name):
        import torch_genten as genten
    lost = {}
    for feature, works in features(genten).items():
        try:
            assert works(), f"{feature} gave a wrong result"
        except Exception as error:
            lost[feature] = str(error)
    print(json.dumps({name: lost}), flush=True)


torch.set_num_threads(1)
# Torch imports much at the first use of these, which every child would otherwise do again.
reverse_mode(torch.compile(plain, backend="eager"))
forward_mode(plain)
func.grad(lambda a: func.jvp(plain, (a,), (FIRST,))[1].sum())(SECOND)
with FlopCounterMode(display=False):
    plain(SECOND)
# A child lives for less than a second, and a collection would copy all the pages that it shares.
gc.disable()
for name in sys.argv[1:]:
    if os.fork() == 0:
        with contextlib.ExitStack() as stack:
            stack.callback(os._exit, 0)
            report(name)
    os.wait()
