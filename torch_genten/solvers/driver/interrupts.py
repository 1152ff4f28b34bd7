"""Lets an iteration end before Ctrl-C takes effect, so that there is a whole model to keep."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...results.fitted import Fitted
from ...support.process_group import ONE_PROCESS, ProcessGroup
from ...support.progress import show_that_work_goes_on

# An iteration that ends within this many seconds of Ctrl-C is not cut short.
_GRACE_SECONDS = 0.2


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that a solver raises after Ctrl-C. It carries the model so far.

    `cp_als`, `cp_complete`, `gcp` and `tucker` let the current iteration end, or cut a long one
    short, and then raise this. Before the first start has been found there is no model, so Ctrl-C
    raises a plain `KeyboardInterrupt`. So does a second Ctrl-C.

    Args:
        model: The model to carry.

    Attributes:
        model: The best model so far: a `CPModel`, or from `tucker` a `TuckerModel`.

    Example:
        >>> try:
        ...     model = genten.cp_als(torch.ones(3, 3, 3), 1, seed=0)
        ... except genten.Interrupted as interrupt:  # if Ctrl-C is pressed, keep what there is
        ...     model = interrupt.model
        >>> len(model.factors)
        3
    """

    def __init__(self, model: Fitted) -> None:
        super().__init__("the model so far is this exception's `model`")
        self.model: Any = model  # its class depends on the solver


@dataclass
class Deferral:
    """What has happened while Ctrl-C was put off.

    Attributes:
        pressed_at: the time of Ctrl-C, if it has come.
        has_cut_short: whether a solver has since left out a part of an iteration.
    """

    pressed_at: float | None = None
    has_cut_short: bool = False

    @property
    def is_pressed(self) -> bool:
        return self.pressed_at is not None


# The open deferrals of the main thread, which alone gets signals. They form a stack, since a
# callback may start a run within a run.
_deferrals: list[Deferral] = []


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def interrupt(*_: object) -> None:
    """Handles a signal. The first is noted if it can be put off, and any other acts at once."""
    if not _deferrals or _deferrals[0].is_pressed:
        raise KeyboardInterrupt
    _deferrals[0].pressed_at = time.monotonic()


def must_hurry(group: ProcessGroup = ONE_PROCESS) -> bool:
    """Tells a long iteration to end as soon as it has a whole model, since Ctrl-C is waiting.

    All members of the group ask together, and get the same answer.
    """
    show_that_work_goes_on()
    deferral = _deferrals[-1] if _deferrals and _is_main_thread() else Deferral()
    pressed_at = deferral.pressed_at
    is_due = pressed_at is not None and time.monotonic() >= pressed_at + _GRACE_SECONDS
    (deferral.has_cut_short,) = group.any(is_due or deferral.has_cut_short)
    return deferral.has_cut_short


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Deferral]:
    """Puts the first Ctrl-C off for the length of a block. A user's own handler stays."""
    deferral = Deferral()
    with contextlib.ExitStack() as undo:
        if _is_main_thread():
            _deferrals.append(deferral)
            undo.callback(_deferrals.pop)
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield deferral
