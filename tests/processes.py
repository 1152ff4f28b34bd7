"""Starts processes that find each other on this machine."""

import contextlib
import os
import socket
import subprocess
import sys

import warm

LIMIT = 120
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextlib.contextmanager
def processes(count, *arguments, folder=".", forked=True):
    """With torchrun's variables, but without its agent, which would end the survivors itself.

    The processes are forked as in `warm.py`, or else each is a new interpreter.
    """
    shared = os.environ | LOOPBACK | {"WORLD_SIZE": str(count), "MASTER_PORT": free_port()}
    start = warm.Python if forked else _new_interpreter
    with contextlib.ExitStack() as stack:
        started = []
        for rank in map(str, range(count)):
            environment = shared | {"RANK": rank, "LOCAL_RANK": rank}
            started.append(stack.enter_context(start(*arguments, cwd=folder, env=environment)))
            stack.callback(started[-1].kill)
            _let_threads_finish(started[-1].pid)
        yield started


def _let_threads_finish(pid):
    """Keeps a thread that wakes from taking the core of one that runs.

    With more processes than cores, this about halves the CPU time of Gloo's exchanges.
    """
    with contextlib.suppress(AttributeError, OSError):  # only Linux has this policy
        os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))


def _new_interpreter(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], **pipes, **options)


def outputs_of(count, *arguments, **options):
    """Runs the processes to their end, and returns what each has printed. All must succeed."""
    with processes(count, *arguments, **options) as started:
        outputs, errors = zip(
            *(process.communicate(timeout=2 * LIMIT) for process in started), strict=True
        )
        assert [process.returncode for process in started] == [0] * count, "\n".join(errors)
    return outputs
