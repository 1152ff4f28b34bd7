"""Replaces the Python functions of torch that name or change a tensor's device."""

import contextlib
import functools

import torch
import torch._decomp.decompositions_for_jvp  # these two must meet the real functions
import torch._dynamo
from torch import Tensor
from torch._C import TensorBase
from torch.utils._device import DeviceContext

from . import rules, stream
from .places import HOST, PINNED, UNDECIDED, gpu_of, mark, place_of, unobserved

GPUS = 2
_FACTORIES = "empty zeros ones full arange eye linspace rand randn randint randperm"
_COPIERS = "empty_like zeros_like ones_like full_like rand_like randn_like"
_METHODS = "new_empty new_zeros new_ones new_full new_tensor"


def _place_named(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type != "cuda":
        return HOST
    index = stream.state.current_device if device.index is None else device.index
    if index >= GPUS:
        raise RuntimeError("CUDA error: invalid device ordinal")
    return torch.device("cuda", index)


def _default_device():
    modes = reversed(torch.overrides._get_current_function_mode_stack())
    return next((mode.device for mode in modes if isinstance(mode, DeviceContext)), "cpu")


def _copy_to(tensor, place):
    with unobserved():
        return mark(tensor.detach().clone(), place)


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, place):
        ctx.origin = gpu_of(tensor) or HOST
        return _copy_to(tensor, place)

    @staticmethod
    def backward(ctx, gradient):
        return _move(gradient, ctx.origin), None


def _move(tensor, place):
    if place_of(tensor) == UNDECIDED:
        mark(tensor, place)
    if (gpu_of(tensor) or HOST) == place:
        return tensor
    if tensor.numel():
        stream.wait("a copy between devices")
    return _Move.apply(tensor, place) if tensor.requires_grad else _copy_to(tensor, place)


def _to(tensor, *arguments, copy=False, **options):
    if arguments and isinstance(arguments[0], Tensor):
        arguments = arguments[0].device, arguments[0].dtype
    device, dtype, _, layout = torch._C._nn._parse_to(*arguments, **options)
    if device is not None and device.type == "meta":
        return TensorBase.to(tensor, device, dtype)
    cast = TensorBase.to(tensor, dtype or tensor.dtype, copy=copy, memory_format=layout)
    return cast if device is None else _move(cast, _place_named(device))


def _factory(make, follows_its_argument=False):
    @functools.wraps(make)
    def patched(*arguments, device=None, pin_memory=False, **options):
        if device is None:
            device = arguments[0].device if follows_its_argument else _default_device()
        if str(device) == "meta" or "out" in options:
            return make(*arguments, device=device, **options)
        place, generator = _place_named(device), options.get("generator")
        if generator is not None and (generator.device.type == "cpu") != (place == HOST):
            raise RuntimeError(f"a generator on {generator.device} cannot draw on {place}")
        with unobserved():
            made = mark(make(*arguments, device="cpu", **options), PINNED if pin_memory else place)

        def repeat():
            made.data.copy_(make(*arguments, device="cpu", **options))

        if place != HOST and made.numel():
            if "tensor" in make.__name__:
                stream.wait("a copy of Python's numbers")
            elif "empty" not in make.__name__:
                stream.launch(stream.Launch(make.__name__, [made]), repeat)
            elif made.is_floating_point() and not made.is_sparse:
                with unobserved():  # so that a kernel which reads it unwritten is found out
                    made.detach().fill_(torch.nan)
        return made

    return patched


def _from_data(make):
    from_numbers = _factory(make)

    @functools.wraps(make)
    def patched(data, dtype=None, device=None, requires_grad=False):
        if isinstance(data, Tensor):
            data = data.detach().clone() if make.__name__ == "tensor" else data
            made = _to(data, device=device, dtype=dtype)
        else:
            made = from_numbers(data, dtype=dtype, device=device)
            # On the host, the result may share a NumPy array's memory.
            made = _copy_to(made, gpu_of(made)) if gpu_of(made) else made
        return made.requires_grad_() if requires_grad else made

    return patched


def _sparse_factory(make):
    def patched(indices, values, *arguments, device=None, **options):
        place = _place_named(values.device if device is None else device)
        parts = _move(indices, place), _move(values, place)
        return make(*parts, *arguments, device="cpu", **options)

    return patched


def _numpy(tensor, *, force=False):
    if gpu_of(tensor) and not force:
        raise TypeError(f"can't convert {gpu_of(tensor)} device type tensor to numpy")
    host = _move(tensor, HOST)
    with unobserved():
        return TensorBase.numpy(host, force=force)


def _tolist(tensor):
    if gpu_of(tensor):
        stream.wait("tolist")
    with unobserved():
        return TensorBase.tolist(tensor)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.place = _place_named(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return torch.device(self.place)

    def manual_seed(self, seed):
        if self.place != HOST:  # a GPU draws other numbers from the same seed
            seed = ~seed % 2**64
            rules.seeds_on_gpus.add(seed)
        super().manual_seed(seed)
        return self


def _set_device(device):
    stream.state.current_device = _place_named(device).index


@contextlib.contextmanager
def _on_device(device):
    before = stream.state.current_device
    _set_device(device)
    try:
        yield
    finally:
        _set_device(before)


def _patch_tensors():
    deepcopy, reduce = Tensor.__deepcopy__, Tensor.__reduce_ex__
    Tensor.device = property(lambda t: gpu_of(t) or TensorBase.device.__get__(t))
    Tensor.is_cuda = property(lambda t: t.device.type == "cuda")
    Tensor.is_cpu = property(lambda t: t.device.type == "cpu")
    Tensor.to, Tensor.numpy, Tensor.tolist = _to, _numpy, _tolist
    Tensor.cpu = lambda t: _to(t, "cpu")
    Tensor.cuda = lambda t, device="cuda": _move(t, _place_named(device))
    Tensor.__deepcopy__ = lambda t, memo: (
        _copy_to(t, gpu_of(t)).requires_grad_(t.requires_grad) if t.is_cuda else deepcopy(t, memo)
    )
    Tensor.__reduce_ex__ = lambda t, protocol: (
        (_move, (t.cpu(), gpu_of(t))) if t.is_cuda else reduce(t, protocol)
    )
    for name in _METHODS.split():
        setattr(Tensor, name, _factory(getattr(TensorBase, name), follows_its_argument=True))


def install():
    _patch_tensors()
    for name in _FACTORIES.split():
        setattr(torch, name, _factory(getattr(torch, name)))
    for name in _COPIERS.split():
        setattr(torch, name, _factory(getattr(torch, name), follows_its_argument=True))
    torch.tensor, torch.as_tensor = _from_data(torch.tensor), _from_data(torch.as_tensor)
    torch.sparse_coo_tensor = _sparse_factory(torch.sparse_coo_tensor)
    torch.Generator = _Generator
    torch.cuda.device, torch.cuda.set_device = _on_device, _set_device
    torch.cuda.get_device_name = lambda device=None: "a simulated GPU"
    torch.cuda.device_count = lambda: GPUS
    torch.cuda.current_device = lambda: stream.state.current_device
    torch.cuda.synchronize = lambda device=None: stream.wait("synchronize")
    torch.cuda.current_stream = lambda device=None: stream.Event()
    torch.cuda.is_current_stream_capturing = lambda: stream.state.graph is not None
    # The product takes a shorter way where no dispatch mode is watching, and must not count ours.
    count_modes = torch._C._len_torch_dispatch_stack
    from torch_genten.ops import torch_private

    torch_private._count_dispatch_modes = lambda: max(count_modes() - 1, 0)
