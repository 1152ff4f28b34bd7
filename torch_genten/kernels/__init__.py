"""One interface to the steps of the mathematics, with three implementations.

`plain.Kernels` is the interface, and defines each step in plain torch. `cpp.CppKernels` and
`triton.TritonKernels` override the steps that they do faster. No code outside this folder asks
which device it is on, or calls the extension.
"""

from .choice import describe_kernels, kernels_for

__all__ = ["describe_kernels", "kernels_for"]
