"""Makes SIGTERM, which Slurm, Docker and `timeout` send, act as Ctrl-C does."""

import signal
import threading
from typing import Self

from ..solvers.driver.interrupts import interrupt


class Termination:
    """Handles the signal for the length of a block, unless it is ignored or has a handler.

    Attributes:
        has_come: whether SIGTERM has been received.
    """

    has_come = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        self._is_handled = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        if self._is_handled:
            signal.signal(signal.SIGTERM, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_handled:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _handle(self, *_: object) -> None:
        # `timeout` signals both the process and its group. The repeat must not discard the model.
        if not self.has_come:
            self.has_come = True
            interrupt()
