"""`distill`, which chooses a step size, trains, and keeps the best model that it has seen."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from ...support import checks
from ...support.alerts import warn
from ...support.progress import Bar
from ..compression.batches import Batch, check_batches, check_module, count_samples, first_and_rest
from ..compression.copying import copied
from ..compression.inference import relaid
from ..compression.outputs import Expected, compare, expected_outputs, mean_squared_error
from ..compression.reference import Reference
from ..compression.watching import uncompiled
from ..report import OutputReport
from .examples import Examples
from .student import Student, trained_names

# The first step size that is tried, relative to the size of each parameter's entries.
_FIRST_RATE = 3e-4
# The search multiplies or divides the step size by this factor, for as long as that helps.
_RATE_FACTOR = 3.0
# The number of training steps in the trial of one step size.
_TRIAL_STEPS = 8
# A trial takes at most this share of all the steps.
_TRIAL_SHARE = 0.1
# The largest number of step sizes that are tried.
_MOST_TRIALS = 5
# The step size rises for this share of a run, and then falls to zero.
_WARM_UP = 0.1
# The model is judged after each of these shares of the run.
_CHECKS = (0.25, 0.5, 0.75, 1.0)
# A squared error that has grown by this factor shows that the steps are too long.
_DIVERGED = 1.5


class Distilled(NamedTuple):
    """The result of `distill`.

    Attributes:
        before: the error and the agreement of each of the model's outputs, before training.
        after: the same after training.
        held_out: the number of samples on which both were measured, which were not trained on.
    """

    before: tuple[OutputReport, ...]
    after: tuple[OutputReport, ...]
    held_out: int


def distill(
    smaller: nn.Module,
    original: nn.Module,
    batches: Iterable[Batch],
    *,
    steps: int = 300,
    progress: bool | None = None,
) -> Distilled:
    """Trains a compressed model, in place, to give the original's outputs. It needs no labels.

    The CP layers are trained, and so are all scales and biases, except those that you have frozen.
    If every CP layer is frozen, the freezing is ignored. Embedding tables, the weights of layers
    that were left whole, and the running statistics of norms do not change. Dropout is off, half
    precision is trained in float32, and the learning rate is chosen by short trials.

    An eighth of the samples, 32 at most, is held out and never trained on. `smaller` ends with the
    parameters that did best on those samples, even after Ctrl-C.

    Args:
        smaller: a result of `compress`, before `for_inference`.
        original: the model that `smaller` was made from. It is not changed.
        batches: batches of inputs, on the models' device, and the more varied the better. Each is a
            tensor, a tuple of arguments, or a dict of keyword arguments. A `DataLoader` of
            (input, label) pairs works too, unless `forward` could take the label as its second
            argument. They are read once. If there are fewer than `steps`, up to 1 GiB of them is
            used again, and a batch that is a single tensor of pictures is then cropped and mirrored
            at random.
        steps: the number of batches to train on, including those that choose the learning rate.
        progress: whether to show a progress bar. None shows one on a terminal or in a notebook.

    Returns:
        A named tuple `(before, after, held_out)`. `before` and `after` have an entry for each
        tensor that the model returns, with its `name`, relative `error`, `agreement` and
        `compared`, like `Report.outputs`. `held_out` is the number of samples on which they were
        measured.

    Raises:
        TypeError: if either model is not a module, `steps` is not an integer, or `batches` is a
            tensor or a dict in place of an iterable of batches.
        ValueError: if `steps` is below 1; if `smaller` has no CP layer to train; if `batches` is
            empty, or is one batch that cannot be split; if the models have no floating-point output
            in common, or none that can be differentiated; or if the original gives only NaN or
            infinity for a held-out batch, or `smaller` gives them where the original does not.

    Warns:
        UserWarning: if training did not improve the model on the held-out samples. `smaller` then
            stays as it was.

    Example:
        >>> model, batches = torch.nn.Conv2d(8, 8, 3), torch.randn(64, 8, 6, 6).split(8)
        >>> smaller = torch.nn.Sequential(genten.nn.CPConv2d(8, 8, 3, rank=16))
        >>> result = genten.nn.distill(smaller, torch.nn.Sequential(model), batches, steps=40)
        >>> result.after[0].error < result.before[0].error
        True
    """
    check_module("smaller", smaller)
    check_module("original", original)
    check_batches("batches", batches)
    steps = checks.check_integer("steps", steps, 1)
    bar = Bar.from_option(progress)
    names = trained_names(smaller)
    with torch.inference_mode(False), uncompiled():
        first, rest = first_and_rest("batches", original, batches)
        # Small steps would be lost in the rounding of half precision.
        reference = Reference(original, first[0], always=True)
        examples = Examples(
            reference.model, map(reference.converted, itertools.chain(first, rest)), steps
        )
        teacher = reference.model
        model = relaid(reference.twin(copied(smaller, {})), examples.held_out[0])
        for name in names:
            model.get_parameter(name).requires_grad_()
        expected = list(expected_outputs(teacher, examples.held_out))
        before = compare(model, expected)
        if not all(
            output.tensor.isfinite().any() for _, named in expected for output in named.values()
        ):
            raise ValueError("the original gives only NaN or infinity for a batch")
        if not before:
            raise ValueError("smaller and original return no floating-point tensor of one shape")
        if not math.isfinite(mean_squared_error(before)):
            raise ValueError("smaller gives NaN or infinity where the original does not")

        student = Student(model, teacher)
        training = _Training(student, expected, mean_squared_error(before))
        try:
            counted = bar(itertools.islice(examples, steps), "distilling", range(steps))
            training.run(counted, steps)
        finally:
            # Keep the best parameters so far, even after Ctrl-C or an error in the user's loader.
            student.restore(training.best)
            after = _store_if_better(model, smaller, names, expected, before)
    if after is before:
        warn(
            "distill has left the model as it was, since training did not improve it on the "
            "held-out samples"
        )
    return Distilled(before, after, count_samples(*examples.held_out))


@torch.no_grad()
def _store_if_better(
    trained: nn.Module,
    smaller: nn.Module,
    names: list[str],
    expected: list[Expected],
    before: tuple[OutputReport, ...],
) -> tuple[OutputReport, ...]:
    """Copies the trained parameters to `smaller` if they are better once rounded to its dtypes.

    Returns the errors of whichever parameters `smaller` then has.
    """
    pairs = [(smaller.get_parameter(name), trained.get_parameter(name)) for name in names]
    for stored, new in pairs:
        new.copy_(new.to(stored.dtype))
    after = compare(trained, expected)
    if not mean_squared_error(after) < mean_squared_error(before):
        return before
    for stored, new in pairs:
        stored.copy_(new)
    return after


def _schedule(step: int, steps: int) -> float:
    """Returns the share of the full step size, for a step that is counted from 0."""
    return min((step + 1) / max(_WARM_UP * steps, 3), (steps - step) / ((1 - _WARM_UP) * steps), 1)


class _Training:
    """Trains a student, and keeps in `best` the parameters with the lowest held-out error."""

    def __init__(self, student: Student, expected: list[Expected], error: float) -> None:
        self._student = student
        self._expected = expected
        self.best = student.snapshot()
        self._lowest = error

    def _judge(self) -> float:
        error = mean_squared_error(compare(self._student.model, self._expected))
        if error < self._lowest:
            self.best = self._student.snapshot()
            self._lowest = error
        return error

    def run(self, batches: Iterator[Any], steps: int) -> None:
        rate, used = self._choose_rate(batches, min(_TRIAL_STEPS, int(_TRIAL_SHARE * steps)))
        steps -= used
        checks = {math.ceil(share * steps) for share in _CHECKS}
        self._student.restore(self.best)
        for step, batch in enumerate(batches):
            self._student.step(batch, rate * _schedule(step, steps))
            if step + 1 in checks and self._judge() > _DIVERGED * self._lowest:
                self._student.restore(self.best)
                rate /= _RATE_FACTOR

    def _choose_rate(self, batches: Iterator[Any], steps: int) -> tuple[float, int]:
        """Tries step sizes from one start. Returns the best, and the number of steps used."""
        if not steps:
            return _FIRST_RATE, 0
        start = self._student.snapshot()
        trial: list[Any] = []
        errors: dict[int, float] = {}
        power = 0
        while power not in errors and len(errors) < _MOST_TRIALS:
            # Every trial counts against the total steps, but all train on the first one's batches.
            trial += itertools.islice(batches, steps)
            self._student.restore(start)
            for step, batch in enumerate(trial[:steps]):
                self._student.step(
                    batch, _FIRST_RATE * _RATE_FACTOR**power * _schedule(step, steps)
                )
            errors[power] = self._judge()
            best = min(sorted(errors), key=errors.__getitem__)
            power = best + 1 if best + 1 not in errors else best - 1
        return _FIRST_RATE * _RATE_FACTOR**best, steps * len(errors)
