"""TensorLy's pytorch backend, with sparse tensors and NumPy's dtypes."""

import math
from collections.abc import Callable
from typing import Any

import torch
from tensorly.backend import BackendManager
from tensorly.backend.pytorch_backend import PyTorchBackend
from tensorly.contrib.sparse.backend import _LOADED_BACKENDS
from torch import Tensor

from ..kernels.precision import in_widest_dtype
from ..support import checks
from .numpy_habits import as_argument, as_tensor, torch_dtype
from .operand import Operand, Unfolding, is_sparse, summed_values
from .refusal import outermost_tensorly_function, refuse

# The backend functions that accept a sparse tensor, because they keep it sparse or read only its
# metadata. All the others are wrapped by `_guarded`, which refuses one.
_SAFE = {"shape", "ndim", "context", "is_tensor", "tensor", "norm", "copy", "transpose"}


class GentenBackend(PyTorchBackend, backend_name="torch_genten"):  # type: ignore[misc, call-arg]
    @staticmethod
    def tensor(data: Any, dtype: Any = None, *arguments: Any, **options: Any) -> Tensor:
        data = data if isinstance(data, Tensor) else as_tensor(data)
        return PyTorchBackend.tensor(data, torch_dtype(dtype), *arguments, **options)

    @staticmethod
    def context(tensor: Any) -> dict[str, Any]:
        tensor = tensor if isinstance(tensor, Tensor) else as_tensor(tensor)
        tracked = getattr(tensor, "requires_grad", False)
        return {"dtype": tensor.dtype, "device": tensor.device, "requires_grad": tracked}

    @staticmethod
    def ndim(tensor: Any) -> int:
        return len(tensor.shape)

    @staticmethod
    def norm(tensor: Any, order: Any = None, axis: Any = None) -> Tensor:
        tensor = as_tensor(tensor)
        if not (isinstance(tensor, Operand) or is_sparse(tensor)):
            return PyTorchBackend.norm(tensor, order, axis)
        if axis is not None or order == "nuc" or (not isinstance(order, str | None) and order < 0):
            refuse(f"tensorly.norm with order={order!r} and axis={axis!r}")
        values = tensor.values if isinstance(tensor, Operand) else summed_values(tensor)
        # Torch's float32 norm of millions of values is good to three digits only.
        wide = in_widest_dtype(values if len(values) else values.new_zeros(1))
        return PyTorchBackend.norm(wide, order).to(checks.working_dtype(values.dtype))

    @staticmethod
    def copy(tensor: Any) -> Tensor:
        return as_argument(tensor).clone()

    def transpose(self, tensor: Any, axes: Any = None) -> Tensor:
        return super().transpose(as_argument(tensor), axes)

    @staticmethod
    def moveaxis(tensor: Any, source: Any, destination: Any) -> Any:
        if isinstance(tensor, Operand):
            return Unfolding(tensor, source)
        return torch.moveaxis(tensor, source, destination)

    @staticmethod
    def reshape(tensor: Any, shape: Any) -> Any:
        return tensor if isinstance(tensor, Unfolding) else torch.reshape(tensor, shape)

    @staticmethod
    def mean(tensor: Any, axis: Any = None) -> Tensor:
        if isinstance(tensor, Unfolding):
            return tensor.operand.values.sum() / float(math.prod(tensor.operand.shape))
        return PyTorchBackend.mean(tensor, axis)


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(*arguments: Any, **options: Any) -> Any:
        arguments = tuple(map(as_argument, arguments))
        for argument in (*arguments, *options.values()):
            members = argument if type(argument) in (list, tuple) else (argument,)
            if any(map(is_sparse, members)):
                refuse(outermost_tensorly_function() or f"tensorly.{name}")
        if name in ("eps", "finfo"):
            arguments = tuple(map(torch_dtype, arguments))
        if "dtype" in options:
            options["dtype"] = torch_dtype(options["dtype"])
        return method(*arguments, **options)

    return guarded


_unguarded = GentenBackend()
for _name in set(BackendManager._functions) - _SAFE:
    GentenBackend.register_method(_name, _guarded(_name, getattr(_unguarded, _name)))

# `tensorly.contrib.sparse` looks here for the sparse version of the current backend. Ours takes
# sparse tensors already, so it serves as its own sparse version.
_LOADED_BACKENDS["torch_genten"] = GentenBackend()
