"""`save`: chooses a format by the file's name, and writes it whole or not at all."""

import contextlib
import gzip
import os
from typing import Any

from torch import Tensor

from ..results import CPModel, Fitted
from ..results.labels import GivenLabels, Labels, check_labels, transform_of
from ..results.tucker import TuckerModel, check_tucker
from ..support import checks
from ..support.alerts import warn
from ..support.interfaces import ModelLike, Path, TensorLike
from ..tensors import PreparedTensor
from ..tensors.arrays import as_tucker, convert, convert_model, is_model
from ..tensors.coo import Coo, cells_of, checked_coo, coalesce
from .atomic import replacing
from .binary.own_format import write_binary
from .text import toolbox
from .text.factors_csv import write_factors
from .text.tns import write_tns

_SUFFIXES = {
    "sparse tensor": (".safetensors", ".tns", ".sptensor", ".txt"),
    "dense tensor": (".safetensors", ".tns", ".sptensor", ".tensor", ".txt"),
    "model": (".safetensors", ".ktensor", ".txt", ".tns", ".csv"),
    "Tucker model": (".safetensors",),
}


def suffix_for(path: str, kind: str) -> str:
    name = path.lower()
    suffix = os.path.splitext(name.removesuffix(".gz"))[1]
    if suffix not in _SUFFIXES[kind] or name.endswith(".safetensors.gz"):
        endings = _SUFFIXES[kind]
        raise ValueError(
            f"{path}: the name of a {kind}'s file must end in {', '.join(endings)}"
            + "; all but the first may add .gz" * (len(endings) > 1)
        )
    return suffix


def _checked(x: Any) -> tuple[Coo | Tensor | Fitted, str, tuple[int, ...]]:
    if pair := as_tucker(x):
        check_tucker(*pair)
        model = x if isinstance(x, TuckerModel) else TuckerModel(*pair)
        return model, "Tucker model", model._shape
    if checks.is_dense(x):
        checks.check_order("x", x.dim())
        checks.check_real("x", x.dtype)
        return x.detach(), "dense tensor", tuple(x.shape)
    if is_model(x):
        weights, factors = convert_model(x)
        checks.check_factors(factors, weights, len(factors), "x")
        weights = factors[0].new_ones(factors[0].shape[1]) if weights is None else weights
        plain = CPModel(weights.detach(), [factor.detach() for factor in factors])
        return x if isinstance(x, CPModel) else plain, "model", plain._shape
    coo = Coo(*x.coo()) if isinstance(x, PreparedTensor) else checked_coo(x)
    summed = coalesce(coo.widened())
    # Repeats are added up in a wide dtype, since a narrow one could overflow. If there were none,
    # the values keep their own dtype.
    if summed.nnz == coo.nnz and summed.values.dtype != coo.values.dtype:
        summed = coalesce(coo)
    return summed, "sparse tensor", coo.shape


def save(
    x: TensorLike | ModelLike | TuckerModel, path: Path, *, labels: GivenLabels | None = None
) -> None:
    """Writes a tensor or a model to a file, in the format that the file's name asks for.

    The new file is written beside the old one and then renamed, so a write that fails or is killed
    leaves the old one whole. A killed write may also leave a `.genten-*.partial` file, which can be
    deleted. Numbers read back exactly, and indices in text start at 1. There is a warning if the
    format would lose the labels, the shape or the record of a transform.

    Args:
        x: A tensor or a model. A tensor may be a dense or sparse one of torch, a prepared one,
            `(indices, values, shape)`, or an array of NumPy, SciPy, pydata sparse, pyttb or xarray.
            Masked cells are saved as NaN. A model may be a CP or Tucker model of this package,
            TensorLy or pyttb, or a pair `(weights, factors)` or `(core, factors)`.
        path: The file to write. A name that ends in `.safetensors` keeps everything, and is the
            only one for a Tucker model. The other endings give text for other programs, and may
            add `.gz`: `.tns` or `.sptensor` for any tensor, `.tensor` for a dense one, `.ktensor`
            or `.tns` for a CP model, and `.csv` for a CP model's factors with their labels. `.txt`
            stands for whichever of `.sptensor`, `.tensor` and `.ktensor` suits `x`. A dense tensor
            in a sparse format loses its zeros, unless it has NaN.
        labels: A dict from each mode's name to the labels of its rows, or a list with the labels
            of each mode. None saves the labels that `x` carries, if it has any.

    Raises:
        ValueError: If the name's ending does not suit `x`, the labels do not fit its shape, the
            parts of `x` do not fit each other, or a `.tns` file would have no entries.
        TypeError: If `x` is neither a tensor nor a model, or its values are not real numbers.
        IndexError: If an index of `x` lies outside its shape.
        OSError: If the file cannot be written.

    Example:
        >>> labels = {"user": ["ann", "bo"], "film": ["007", "Up"]}
        >>> genten.save(torch.eye(2).to_sparse(), "x.safetensors", labels=labels)
        >>> x, found = genten.load("x.safetensors", return_labels=True)
        >>> x.to_dense().tolist(), found == labels
        ([[1.0, 0.0], [0.0, 1.0]], True)
    """
    name = os.fspath(path)
    if not (is_model(x) or as_tucker(x)):
        array = convert(x, PreparedTensor)
        x, labels = array.x, array.labels if labels is None else labels
    item, kind, shape = _checked(x)
    suffix = suffix_for(name, kind)
    kept = check_labels(getattr(item, "labels", None) if labels is None else labels, shape)
    if suffix == ".safetensors":
        return write_binary(name, item, kept)
    if kept and suffix != ".csv":
        warn(f"{name} cannot hold the labels; .safetensors keeps them")
    if transform_of(kept):
        warn(f"{name} does not record the log1p or scale of the values; .safetensors does")
    with replacing(name) as temporary, contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(open(temporary, "wb"))
        if name.lower().endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        _write_text(file, item, suffix, kept)


def _write_text(file: Any, item: Any, suffix: str, labels: Labels | None) -> None:
    if isinstance(item, CPModel):
        if suffix == ".csv":
            return write_factors(file, item, labels)
        return toolbox.write_ktensor(file, item)
    if isinstance(item, Tensor):
        if suffix in (".tensor", ".txt"):
            return toolbox.write_tensor(file, item)
        item = _listed(item, keeps_shape=suffix != ".tns")
    return write_tns(file, item) if suffix == ".tns" else toolbox.write_sptensor(file, item)


def _listed(x: Tensor, *, keeps_shape: bool) -> Coo:
    """Lists the cells of a dense tensor that a sparse file must have."""
    if x.isnan().any():  # beside unknown cells, a zero is an observation
        return cells_of(x)
    kept = x != 0
    last_slices = (kept.select(mode, -1) for mode in range(x.dim()))
    if not keeps_shape and x.numel() and not all(cells.any() for cells in last_slices):
        kept[(-1,) * x.dim()] = True  # a zero in the last corner gives the shape
    return cells_of(x, kept)
