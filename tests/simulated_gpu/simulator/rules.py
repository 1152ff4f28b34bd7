"""CUDA's rules for torch's operators: which tensors may meet, and what makes the host wait."""

import functools

import torch
from torch import DispatchKey
from torch.utils._python_dispatch import TorchDispatchMode

from . import stream
from .places import HOST, PINNED, UNDECIDED, gpu_of, mark, place_of, tensors_in

# The host needs a number from these: a result's size, or a library's status.
_WAITING = {
    "_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "_unique2",
    "unique_dim", "unique_consecutive", "_to_sparse", "_coalesce", "_linalg_check_errors",
    "_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv",
}  # fmt: skip
_LAUNCHING_NOTHING = {
    "empty_like", "new_empty", "new_empty_strided", "_unsafe_view", "set_", "resize_",
    "_local_scalar_dense", "is_coalesced", "sparse_dim", "dense_dim",
}  # fmt: skip
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKING_A_HOST_SCALAR = {"fill_", "masked_fill", "masked_fill_", "index_fill_", "where"}
_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
# These two are composite only for dense tensors.
_WHOLE = {"coalesce", "to_dense"}


def _mixed(operator, *places):
    return RuntimeError(
        f"Expected all tensors to be on the same device, but {operator} found {set(places)}"
    )


@functools.cache
def _is_composite(operator):
    has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, operator.name())
    if operator.namespace not in ("aten", "genten") or operator._opname in _WHOLE:
        return False
    return has("CompositeImplicitAutograd") and not has("CPU")


class CudaRules(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        ours = operator.namespace in ("genten", "_genten")
        if ours or _is_composite(operator):
            key = DispatchKey.CUDA
            key = DispatchKey.CompositeImplicitAutograd if _is_composite(operator) else key
            with self:
                return operator._op_dk(key, *args, **kwargs)
        tensors = tensors_in((args, kwargs))
        places = list(map(place_of, tensors))
        gpu = next((place for place in places if isinstance(place, torch.device)), None)
        if gpu is not None:
            return _run_on(gpu, operator, args, kwargs, tensors)
        result = operator(*args, **kwargs)
        if set(places) <= {UNDECIDED} and operator._opname != "lift_fresh":
            for tensor in tensors_in(result):
                mark(tensor, UNDECIDED)
        return result


def _run_on(gpu, operator, args, kwargs, tensors):
    name = operator._opname
    if operator.namespace == "_genten_cpu":
        raise NotImplementedError(f"Could not run {operator} with arguments from CUDA")
    if name == "copy_" and {HOST, PINNED} & set(map(place_of, tensors)):
        return _copy_across(*args, **kwargs)
    if name in _INDEXING and place_of(args[0]) == HOST:
        return _index_the_host(operator, args, kwargs)
    _check_places(gpu, operator, args, kwargs, tensors)
    if name in _WAITING:
        stream.wait(name)
    if name in _MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args = (*args[:-2], *map(_in_tf32, args[-2:]))
    result = operator(*args, **kwargs)
    results = [mark(tensor, gpu) for tensor in tensors_in(result)]

    def repeat():
        for old, new in zip(results, tensors_in(operator(*args, **kwargs)), strict=True):
            old.data.copy_(new)

    idle = operator.is_view or torch.Tag.inplace_view in operator.tags or name in _LAUNCHING_NOTHING
    if not idle and any(tensor.numel() for tensor in tensors + results):
        stream.launch(stream.Launch(name, tensors + results), repeat)
    return result


def _check_places(gpu, operator, args, kwargs, tensors):
    name, generator = operator._opname, kwargs.get("generator")
    if generator is not None and generator.initial_seed() not in seeds_on_gpus:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name != "copy_" and len(set(map(gpu_of, tensors)) - {None}) > 1:
        raise _mixed(operator, *map(place_of, tensors))
    indices = tensors_in(args[1]) if name in _INDEXING else []
    for index in indices:
        if index.dtype == torch.bool or (place_of(index) == HOST and index.numel()):
            stream.wait("an index that is a mask or on the host")
    takes_scalars = (
        torch.Tag.pointwise in operator.tags or name in _TAKING_A_HOST_SCALAR | _INDEXING
    )
    written = [args[0] if name.endswith("_") else None, kwargs.get("out")]
    for tensor in tensors:
        on_host = place_of(tensor) in (HOST, PINNED) and not tensor.is_meta
        as_scalar = takes_scalars and not (tensor.dim() or _among(tensor, written))
        if on_host and not (as_scalar or _among(tensor, indices)):
            raise _mixed(operator, gpu, HOST)
    if name.startswith(("masked_fill", "index_fill")) and any(map(gpu_of, tensors_in(args[-1]))):
        stream.wait("a value that is on the GPU")


# A generator reaches an operator as a new Python object, so it is known by its seed.
seeds_on_gpus = set()


def _among(tensor, others):
    return any(tensor is other for other in others)


def _copy_across(target, source, non_blocking=False):
    if non_blocking and place_of(target) == PINNED:
        stream.copy_to_host_later(target, source)
        stream.launch(stream.Launch("copy to the host", [source]), lambda: target.copy_(source))
        return target
    if gpu_of(target) and not source.dim():  # torch passes one number as an argument
        stream.launch(stream.Launch("fill_", [target]), lambda: target.copy_(source))
    else:
        stream.wait("a copy between host and GPU")
    return target.copy_(source)


def _index_the_host(operator, args, kwargs):
    """Torch fetches the indices of a write to a host's tensor, but not those of a read."""
    if operator._opname == "index" or gpu_of(args[2]):
        raise _mixed(operator, *map(place_of, tensors_in(args)))
    stream.wait("an index on the GPU")
    return operator(*args, **kwargs)


def _in_tf32(matrix):
    """Rounds float32 to 10 bits after the point."""
    if matrix.dtype != torch.float32:
        return matrix
    return ((matrix.contiguous().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)
