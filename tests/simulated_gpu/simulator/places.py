"""Where each tensor is supposed to be. Views share their storage, and so its mark."""

import contextlib

import torch

# A place is a CUDA device, or one of these. An undecided tensor was made by a factory within
# torch's C++, which would have been given the device of the tensors that it is for.
HOST, PINNED, UNDECIDED = "cpu", "pinned", "undecided"
unobserved = torch._C._DisableTorchDispatch


def _storages(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    if tensor.is_sparse:
        with unobserved():
            return [part.untyped_storage() for part in (tensor._values(), tensor._indices())]
    with contextlib.suppress(NotImplementedError, RuntimeError):
        return [tensor.untyped_storage()]
    return []


def place_of(tensor):
    storages = _storages(tensor)
    return getattr(storages[0], "simulated_place", HOST) if storages else HOST


def gpu_of(tensor):
    """Returns the tensor's CUDA device, or None."""
    place = place_of(tensor)
    return place if isinstance(place, torch.device) else None


def mark(tensor, place):
    for storage in () if tensor.is_meta else _storages(tensor):
        storage.simulated_place = place
    return tensor


def tensors_in(nest):
    if isinstance(nest, torch.Tensor):
        return [nest]
    items = nest.values() if isinstance(nest, dict) else nest
    return [t for item in items for t in tensors_in(item)] if _is_nest(nest) else []


def _is_nest(item):
    return isinstance(item, dict | list | tuple)
