"""Process groups as a machine with GPUs has them. The bytes really travel through gloo."""

import contextlib
import functools
from unittest import mock

import torch
import torch.distributed as dist

from . import stream
from .places import gpu_of, tensors_in, unobserved

_CONFIGS = {None: "cuda:nccl", "nccl": "cuda:nccl", "gloo": "cpu:gloo,cuda:gloo"}


class Group:
    """What the default group serves, and each (backend, device) on which it has been used."""

    def __init__(self):
        self.backend, self.used = None, set()

    @property
    def config(self):
        return _CONFIGS.get(self.backend, self.backend)

    def _use(self, device):
        backends = dict(pair.split(":") for pair in self.config.split(","))
        if device.type not in backends:
            raise RuntimeError(f"No backend type associated with device type {device.type}")
        self.used.add((backends[device.type], str(device)))

    def on_tensors(self, collective, *arguments):
        (device,) = {gpu_of(t) or torch.device("cpu") for t in tensors_in(arguments)}
        self._use(device)
        with unobserved():
            collective(*arguments)

    def on_objects(self, collective, *arguments):
        current = torch.device("cuda", stream.state.current_device)
        self._use(torch.device("cpu") if "cpu" in self.config else current)
        with unobserved():
            collective(*arguments)


@contextlib.contextmanager
def simulated_group():
    """Yields the record of the group that `init_process_group` starts within the block."""
    group, start = Group(), dist.init_process_group

    def init_process_group(backend=None, **options):
        group.backend = backend
        start("gloo", **options)

    checked = {
        name: functools.partial(check, getattr(dist, name))
        for check, names in [
            (group.on_tensors, ["all_reduce", "all_to_all_single"]),
            (group.on_objects, ["all_gather_object", "broadcast_object_list"]),
        ]
        for name in names
    }
    with (
        mock.patch.object(torch.cuda, "is_available", return_value=True),
        mock.patch.multiple(
            dist,
            init_process_group=init_process_group,
            is_nccl_available=lambda: True,
            get_backend=lambda: group.backend or "undefined",
            get_backend_config=lambda: group.config,
            **checked,
        ),
    ):
        yield group
    dist.barrier()
    dist.destroy_process_group()
