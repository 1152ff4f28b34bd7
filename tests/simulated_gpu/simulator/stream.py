"""The queue of work on the GPUs: what is launched, when the host waits, and capture in a graph."""

import collections
import contextlib
import dataclasses
import traceback

import torch

from .places import unobserved


@dataclasses.dataclass
class Launch:
    """An operator of torch or a Triton kernel.

    The latter has a `Span` for each of its tensors, from the `share` of its programs that ran.
    """

    name: str
    tensors: list
    spans: list | None = None
    share: float = 1.0


@dataclasses.dataclass
class Log:
    launches: list = dataclasses.field(default_factory=list)
    waits: list = dataclasses.field(default_factory=list)

    def summary(self):
        return collections.Counter(launch.name for launch in self.launches), self.waits


class _State:
    current_device = 0
    logs = ()
    # The steps of the graph that is being captured, or None.
    graph = None
    # Copies to the host. They land as late as they may: at the next wait.
    in_flight = ()
    waits = 0


state = _State()


@contextlib.contextmanager
def recording():
    log = Log()
    state.logs += (log,)
    try:
        yield log
    finally:
        state.logs = state.logs[:-1]


def launch(record, repeat):
    """Notes some work, and the function that does it again."""
    for log in state.logs:
        log.launches.append(record)
    if state.graph is not None:
        state.graph.append(repeat)


def copy_to_host_later(target, source):
    with unobserved():
        state.in_flight += ((target, source.clone()),)


class Event:
    """Stands for the current stream too. It has happened once the host has waited."""

    def record_event(self):
        self._waits = state.waits
        return self

    def query(self):
        if state.graph is not None:
            raise RuntimeError("operation not permitted when stream is capturing: query")
        return state.waits > self._waits

    def synchronize(self):
        wait("an event")


def wait(cause):
    if state.graph is not None:
        raise RuntimeError(f"operation not permitted when stream is capturing: {cause}")
    for log in state.logs:
        log.waits.append(f"{cause} at {_caller()}")
    state.waits += 1
    landing, state.in_flight = state.in_flight, ()
    with unobserved(), torch.inference_mode():
        for target, source in landing:
            target.copy_(source)


def _caller():
    for frame, line in traceback.walk_stack(None):
        if "/torch_genten/" in frame.f_code.co_filename:
            return f"{frame.f_code.co_filename.rpartition('/torch_genten/')[2]}:{line}"
    return "the user's code"


@contextlib.contextmanager
def capturing():
    """Yields a function that does the block's launches again, and none of its Python."""
    steps = state.graph = []

    def replay():
        with unobserved(), torch.no_grad():
            for step in steps:
                step()

    try:
        yield replay
    finally:
        state.graph = None
