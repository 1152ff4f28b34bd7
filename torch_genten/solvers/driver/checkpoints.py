"""Checkpoints: a model's file, with all else that its run needs to go on."""

import json
import math
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...io.atomic import check_writable
from ...io.binary.own_format import (
    open_binary,
    pack_json,
    pack_model,
    unpack_json,
    unpack_model,
    write_binary,
)
from ...results import Fitted, Record
from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from .fingerprint import Fingerprint
from .old_checkpoints import set_aside

# Checkpoints are spaced so that saving takes at most about this share of a run's time.
_TIME_SHARE = 0.1


@dataclass
class Saved:
    """How far a run had come. A checkpoint stores these fields by their names.

    Attributes:
        restart: the number of the start that was under way.
        best: the best model of the starts before that one.
        history, converged, state: those of the start that was under way.
        settings: the options that chose the method, which a resumed run keeps.
        identity: the description of the tensor and of the objective.
        fingerprint: the hash of the entries, if the release that wrote the checkpoint made one.
    """

    seed: int
    tol: float
    restart: int
    best: Any
    history: list[Record]
    converged: bool
    state: dict[str, Tensor]
    settings: dict[str, Any]
    identity: dict[str, Any]
    fingerprint: Fingerprint | None = None


def stored(state: dict[str, Tensor], name: str, shape: tuple[int, ...]) -> Tensor:
    """Returns one tensor of a solver's state, which must have this shape."""
    if name not in state or state[name].shape != shape:
        raise ValueError(f"the checkpoint is damaged: {name} is missing or has another shape")
    return state[name]


def as_state(numbers: Mapping[str, float]) -> dict[str, Tensor]:
    """Turns plain numbers into the tensors that a checkpoint holds."""
    return {n: torch.tensor(v, dtype=torch.float64, device="cpu") for n, v in numbers.items()}


def stored_numbers(state: dict[str, Tensor], names: Iterable[str]) -> dict[str, float]:
    """Reads back what `as_state` made."""
    return {name: float(stored(state, name, ())) for name in names}


def restore_into(targets: dict[str, Tensor], state: dict[str, Tensor]) -> None:
    """Overwrites each target with the tensor of the same name in a solver's state."""
    for name, target in targets.items():
        target.copy_(stored(state, name, target.shape))


class Checkpoint:
    """The file to which a run saves itself. Only the group's leader reads and writes it.

    Attributes:
        has_failed: whether the last try at writing it has failed.
    """

    def __init__(self, path: str | os.PathLike[str], group: ProcessGroup) -> None:
        self._path = os.fspath(path)
        self._group = group
        self._next_due = 0.0
        self._is_this_runs = False
        self.has_failed = False
        with group.together():
            if group.is_leader:
                check_writable(self._path)

    def is_due(self) -> bool:
        return self._group.any(time.perf_counter() >= self._next_due)[0]

    def save(self, model: Fitted, saved: Saved, started: float) -> None:
        """Writes a file that opens as `model`, and from which the run can go on.

        A full disk or a lost folder must not cost the fit, so it gets a warning and no error.
        The work of saving began at the time `started`.
        """
        reason = None
        with self._group.together():
            try:
                if self._group.is_leader:
                    self._write(model, saved)
            except OSError as error:
                reason = error.strerror or str(error)
        if reason and not self.has_failed:
            warn(
                f"the checkpoint {self._path} could not be written: {reason}. The run goes on, "
                "and tries again whenever one is due"
            )
        (self.has_failed,) = self._group.any(reason is not None)
        self._next_due = started + (time.perf_counter() - started) / _TIME_SHARE

    def _write(self, model: Fitted, saved: Saved) -> None:
        fields: dict[str, Any] = vars(saved) | {"best": saved.best is not None}
        more = {f"state.{name}": tensor for name, tensor in fields.pop("state").items()}
        more["settings"] = pack_json(fields.pop("settings"))
        more["checkpoint"] = pack_json(fields)
        more |= pack_model(saved.best, "best.") if saved.best else {}
        if not self._is_this_runs:
            set_aside(self._path)
            self._is_this_runs = True
        write_binary(self._path, model, model.labels, more)

    def load(self) -> Saved | None:
        """Returns to the leader what was saved, or None, with a warning, if there is no file."""
        self._is_this_runs = True
        with self._group.together():
            return self._read() if self._group.is_leader else None

    def _read(self) -> Saved | None:
        if not os.path.exists(self._path):
            warn(f"{self._path} does not exist yet, so the run starts afresh")
            return None
        with open_binary(self._path) as (file, kind, shape):
            names = file.keys()
            if "checkpoint" in names:
                state = {n[6:]: file.get_tensor(n).clone() for n in names if n.startswith("state.")}
                settings = unpack_json(file.get_tensor("settings")) if "settings" in names else {}
                fields = unpack_json(file.get_tensor("checkpoint"))
                saved = Saved(**fields, state=state, settings=dict(settings))
                saved.best = unpack_model(file, kind, shape, "best.") if saved.best else None
                saved.history = [Record(*record) for record in saved.history]
                saved.identity = dict(saved.identity)
                saved.fingerprint = saved.fingerprint and Fingerprint(*saved.fingerprint)
                return saved
        raise ValueError(f"{self._path} is no checkpoint; to start from a model, pass it as init")

    def check_same_run(self, saved: Saved, identity: dict[str, Any], hashed: Fingerprint) -> None:
        """Refuses what was saved if it is of another tensor or objective than these describe."""
        identity, stored_identity = json.loads(json.dumps([identity, saved.identity]))
        for name in identity | stored_identity:
            ours, theirs = identity.get(name), stored_identity.get(name)
            if isinstance(ours, float) and isinstance(theirs, float) and math.isclose(ours, theirs):
                continue
            if ours != theirs:
                raise ValueError(
                    f"{self._path} is from another run: its {name} is {theirs}, "
                    f"and this run's is {ours}"
                )
        if difference := saved.fingerprint and saved.fingerprint.differs_in(hashed):
            raise ValueError(f"{self._path} is from another tensor, with other {difference}")
