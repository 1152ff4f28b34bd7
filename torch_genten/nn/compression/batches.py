"""Calibration batches: how a model is called on one, and which are kept out of the fitting."""

import collections
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.devices import is_failure_of_the_machine
from ...ops.torch_private import tensors_in, with_tensors_mapped

# One call's inputs: a tensor, a tuple or list of arguments, or a dict of keyword arguments.
Batch = Tensor | Sequence[object] | Mapping[str, object]

# This share of the samples, taken from the end, is held out to judge the result.
_HELD_OUT_SHARE = 1 / 8
# The largest number of samples to hold out.
_HELD_OUT_SAMPLES = 32
# The first batches, up to at least this many samples, are taken as typical of all in their shapes.
_FIRST_SAMPLES = 8


def check_module(name: str, module: Any) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, but it is a {type(module).__name__}")


def _cloned(batch: Any) -> Any:
    return with_tensors_mapped(lambda tensor: tensor.detach().clone(), batch)


def call(module: nn.Module, batch: Any) -> Any:
    """Runs the model on a copy of the batch.

    A model may change its input, and autograd refuses tensors that were made in inference mode.
    """
    batch = _cloned(batch)
    if isinstance(batch, dict):
        return module(**batch)
    return module(*batch) if isinstance(batch, tuple | list) else module(batch)


@torch.no_grad()
def answer(model: nn.Module, batch: Any) -> Any:
    """Calls a model so that it draws the same random numbers each time, if it draws any."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return call(model, batch)


def _is_labelled(module: nn.Module, first: Any, second: Any) -> bool:
    """Says whether a pair is (input, label), and not two arguments of the model's `forward`."""
    try:
        signature = inspect.signature(module.forward)
        name = list(signature.bind_partial(first, second).arguments)[-1]
    except TypeError:
        return True
    except ValueError:  # TorchScript's methods have no signature
        return False
    if signature.parameters[name].default is not None or not isinstance(second, Tensor):
        return False
    are_classes = second.dim() == 1 and second.dtype == torch.int64
    is_for_keywords = isinstance(first, Mapping) and first.keys() <= signature.parameters.keys()
    is_mask = name in ("attention_mask", "head_mask", "src_mask", "bool_masked_pos")
    return is_for_keywords or name == "past_key_values" or (is_mask and are_classes)


def as_arguments(module: nn.Module, batch: Any) -> Any:
    """Drops a label, and copies the rest, since a loader may fill the same memory again."""
    if isinstance(batch, tuple | list) and len(batch) == 2 and _is_labelled(module, *batch):
        batch = batch[0] if isinstance(batch[0], Mapping) else (batch[0],)
    return _cloned(dict(batch) if isinstance(batch, Mapping) else batch)


def count_samples(*batches: Any) -> int:
    return sum(next((len(t) for t in tensors_in(batch) if t.dim()), 1) for batch in batches)


def _rows(batch: Any, rows: slice) -> Any:
    if isinstance(batch, dict):
        return {key: _rows(value, rows) for key, value in batch.items()}
    if type(batch) in (tuple, list):
        return type(batch)(_rows(value, rows) for value in batch)
    return batch[rows] if isinstance(batch, Tensor) and batch.dim() else batch


@torch.no_grad()
def runs(model: nn.Module, batch: Any) -> bool:
    """Says whether the model takes a batch that the user has not given in this form."""
    try:
        call(model, batch)
    except Exception as error:  # of any kind, since this runs the user's code
        if isinstance(error, RuntimeError) and is_failure_of_the_machine(error):
            raise
        return False
    return True


def split(model: nn.Module, batch: Any, count: int) -> tuple[Any, Any] | None:
    """Takes `count` samples off a batch's end. Returns them and the rest, if that can be done."""
    size = count_samples(batch)
    if not 0 < count < size or any(t.dim() and len(t) != size for t in tensors_in(batch)):
        return None
    end, rest = _rows(batch, slice(-count, None)), _rows(batch, slice(-count))
    # The first axis may count something other than samples.
    return (end, rest) if count_samples(end) == count and runs(model, end) else None


def not_a_lone_sample(model: nn.Module, batch: Any) -> Any:
    """Doubles a batch of one sample, on which `view` works in layouts where it otherwise fails."""
    if count_samples(batch) > 1:
        return batch
    doubled = with_tensors_mapped(lambda t: torch.cat([t, t]) if t.dim() else t, batch)
    return doubled if runs(model, doubled) else batch


def two_samples(model: nn.Module, batch: Any) -> Any:
    """Returns a batch of two samples, or the whole batch if it cannot be cut or doubled."""
    parts = split(model, batch, 2)
    return parts[0] if parts else not_a_lone_sample(model, batch)


def check_batches(name: str, batches: Any) -> None:
    if isinstance(batches, Tensor | Mapping):
        raise TypeError(f"{name} must be an iterable of batches; pass [batch], or inputs.split(8)")


def first_and_rest(
    name: str, model: nn.Module, batches: Iterable[Any]
) -> tuple[list[Any], Iterator[Any]]:
    """Reads the first few batches as arguments, and returns them with a reader of the others."""
    rest = (as_arguments(model, batch) for batch in batches)
    first = []
    for batch in rest:
        first.append(batch)
        if count_samples(*first) >= _FIRST_SAMPLES:
            break
    if not count_samples(*first):
        raise ValueError(f"{name} holds no batches")
    return first, rest


class Holdout:
    """Reads batches of arguments once, in bounded memory. There must be at least one.

    Attributes:
        fitted: yields the batches to fit on.
        held_out: the others, once `fitted` has ended. It stays empty if there is only one batch,
            and that cannot be split.
    """

    def __init__(self, model: nn.Module, batches: Iterable[Any]) -> None:
        self.held_out: list[Any] = []
        self.fitted = self._read(model, batches)

    def _read(self, model: nn.Module, batches: Iterable[Any]) -> Iterator[Any]:
        last: collections.deque[Any] = collections.deque()
        samples = 0
        for batch in batches:
            last.append(batch)
            samples += count_samples(last[-1])
            wanted = max(1, min(int(samples * _HELD_OUT_SHARE), _HELD_OUT_SAMPLES))
            while count_samples(*last) - count_samples(last[0]) >= wanted:
                yield last.popleft()
        # The earliest remaining batch may hold far more samples than needed, so try to split it.
        earliest, held_out = last.popleft(), list(last)
        is_all = count_samples(earliest, *held_out) == samples
        if parts := split(model, earliest, wanted - count_samples(*held_out)):
            held_out.append(parts[0])
            yield parts[1]
        elif is_all:
            yield earliest
        else:
            held_out.append(earliest)
        self.held_out = held_out
