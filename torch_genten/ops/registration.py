"""Declares `torch.ops.genten`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import checks, sparse

library = torch.library.Library("genten", "DEF")
library.define("mttkrp(Tensor x, Tensor[] factors, int mode, Tensor? weights=None) -> Tensor")
library.define(
    "mttkrp.coo(Tensor indices, Tensor values, Tensor[] factors, int mode, "
    "Tensor? weights=None, Tensor? perm=None) -> Tensor"
)
library.define("cp_values(Tensor indices, Tensor[] factors, Tensor? weights=None) -> Tensor")


def _mttkrp(
    x: Tensor, factors: Sequence[Tensor], mode: int, weights: Tensor | None = None
) -> Tensor:
    checks.check_sparse(x)
    checks.check_factors(factors, weights, x.dim(), "x")
    checks.check_lengths(factors, x.shape)
    checks.check_device("x", x, "factors[0]", factors[0].device)
    checks.check_value_dtype("x", x.dtype, factors[0].dtype)
    return torch.ops.genten.mttkrp.coo(x._indices(), x._values(), factors, mode, weights)


library.impl("mttkrp", _mttkrp, "CompositeImplicitAutograd")
library.impl("mttkrp.coo", sparse.mttkrp, "CompositeExplicitAutograd")
library.impl("cp_values", sparse.cp_values, "CompositeExplicitAutograd")
