"""Starts processes that find each other on this machine."""

import contextlib
import os
import socket
import subprocess
import sys

LIMIT = 120
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextlib.contextmanager
def processes(count, *arguments, folder=None):
    """With torchrun's variables, but without its agent, which would end the survivors itself."""
    shared = os.environ | LOOPBACK | {"WORLD_SIZE": str(count), "MASTER_PORT": free_port()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
    started = [
        subprocess.Popen(
            [sys.executable, *arguments],
            env=shared | {"RANK": str(k), "LOCAL_RANK": str(k)},
            **pipes,
        )
        for k in range(count)
    ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.wait()
