"""Runs the operators and solvers on a simulated device that, like Apple's, has no float64.

Its tensors wrap CPU tensors, and refuse to meet them. The device stays registered, so this needs a
process of its own.
"""

import warnings

import pytest
import torch
from reference import shorten_every_search
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torch_genten as genten

_setup_privateuseone_for_python_backend("foreign")
DEVICE, CPU, aten = torch.device("foreign", 0), torch.device("cpu"), torch.ops.aten
MAY_MIX_DEVICES = (aten.copy_.default, aten._to_copy.default, aten.index.Tensor)


class Foreign(torch.Tensor):
    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("this device has no float64")
        wrapper = cls._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        wrapper.inner = inner
        return wrapper

    def tolist(self):
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def run(func, args, kwargs):
    if "genten" in func.namespace and func.namespace != "_genten_cpu":
        with Factories():
            return func._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    on_device = any(isinstance(t, Foreign) for t in tensors)
    if on_device and func not in MAY_MIX_DEVICES:
        assert all(isinstance(t, Foreign) or t.dim() == 0 for t in tensors), f"{func} mixes devices"
    if on_device and "out" in kwargs and torch.Tag.pointwise not in func.tags:
        assert kwargs["out"].is_contiguous(), f"Apple's {func} may ignore the strides of out"
    if kwargs.get("device") is not None:
        on_device, kwargs = kwargs["device"].type == DEVICE.type, kwargs | {"device": CPU}
    inner_args, inner_kwargs = tree_map_only(Foreign, lambda t: t.inner, (args, kwargs))
    result = func(*inner_args, **inner_kwargs)
    if not on_device:
        return result
    return return_and_correct_aliasing(
        func, args, kwargs, tree_map_only(torch.Tensor, Foreign, result)
    )


# Torch copies a list of indices to the device by itself, out of sight of any dispatch mode.
@torch.library.impl("aten::empty_strided", "foreign")
def empty_strided(size, stride, dtype=None, **_):
    return Foreign(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "foreign")
def copy_from(source, target, non_blocking=False):
    target.inner.copy_(source)
    return target


def results(device):
    torch.manual_seed(0)
    shape = (30, 4, 50)
    indices = torch.stack([torch.randint(length, (900,)) for length in shape]).to(device)
    counts = torch.randint(1, 5, (900,)).to(device)
    x, dense = (indices, counts.float(), shape), torch.rand(5, 6, 7).to(device)
    options = {"seed": 0, "max_iter": 3}
    models = [
        genten.cp_als(x, 3, **options),
        genten.cp_als(x, 2, seed=0, max_iter=6, refine=1),
        genten.cp_als((indices, counts, shape), 3, l2=0.1, init="svd", **options),
        genten.cp_als(x, 3, nonnegative=True, **options),
        genten.cp_als(dense, 2, init="svd", **options),
        genten.cp_complete(x, 1, duplicates="mean", l2=1.0, holdout=0.1, **options),
        genten.cp_complete(x, 1, duplicates="mean", **options),
        genten.cp_als(x, 2, missing=indices[:, :50], holdout=0.1, **options),
        genten.gcp(x, 2, l2=0.1, **options),
    ]
    models = [genten.update(models[k], x, 0, 0.5, max_iter=3) for k in (0, -1)] + models
    assert all(model.weights.device == device for model in models)
    rows = genten.fold_in(models[-1], x, 0)
    factors = [factor.requires_grad_() for factor in models[2].factors]
    outputs = [
        torch.ops.genten.mttkrp.coo(indices, counts, factors, 0),
        genten.prepare(x).mttkrp(factors, 1),
    ]
    gradients = torch.autograd.grad(sum(out.square().sum() for out in outputs), factors)
    predictions = [model.predict(indices[:, :9] % 4) for model in models]
    cores = [genten.tucker(t, 2, max_iter=2).core.norm() for t in (x, dense)]
    return [t.detach().to(CPU).float() for t in (rows, *cores, *outputs, *gradients, *predictions)]


shorten_every_search(pytest.MonkeyPatch())
expected = results(CPU)
with Factories(), warnings.catch_warnings(record=True, action="always") as caught:
    found = results(DEVICE)
assert ["no tuned kernels for foreign" in str(w.message) for w in caught] == [True], caught
torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-2)
print("all agree")
