"""Lets an iteration end before Ctrl-C takes effect, so that there is a whole model to keep."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupted(KeyboardInterrupt):
    """What a solver raises after Ctrl-C, once its iteration has ended and its checkpoint is saved.

    Attributes:
        model: the best model so far.
    """

    def __init__(self, model: Any) -> None:
        super().__init__("the model so far is this exception's `model`")
        self.model = model


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Makes the first Ctrl-C set an event, and a second act at once. A user's handler stays."""
    pressed = threading.Event()
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def defer(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed.set()

    signal.signal(signal.SIGINT, defer)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
