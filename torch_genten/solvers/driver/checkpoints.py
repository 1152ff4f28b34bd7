"""Checkpoints: a model's file, with all else that its run needs to go on."""

import json
import math
import os
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...io.atomic import check_writable
from ...io.binary import own_format
from ...objective import Objective
from ...results import CPModel, Record
from ...support.alerts import warn
from ...support.process_group import ProcessGroup
from .fingerprint import Fingerprint

# Saving takes at most about this share of a run's time.
_TIME_SHARE = 0.1


class Progress(NamedTuple):
    """How far a run has come.

    `best` is of the starts that have ended. The rest is about start number `restart`.
    """

    seed: int
    tol: float
    restart: int
    best: CPModel | None
    history: list[Record]
    converged: bool
    state: dict[str, Tensor]
    settings: dict[str, Any]
    # None in a checkpoint that was written without one.
    fingerprint: Fingerprint | None = None


def stored(state: dict[str, Tensor], name: str, shape: tuple[int, ...]) -> Tensor:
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
    for name, target in targets.items():
        target.copy_(stored(state, name, target.shape))


def first_release_identity(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Describes the run in a checkpoint that has no settings. For any other file it is empty."""
    if not os.path.exists(path):
        return {}
    with own_format.open_binary(os.fspath(path)) as (file, _, _):
        if "checkpoint" not in file.keys() or _settings_in(file):  # noqa: SIM118
            return {}
        return dict(own_format.unpack_json(file.get_tensor("checkpoint"))["identity"])


def _settings_in(file: Any) -> dict[str, Any]:
    names = file.keys()
    return dict(own_format.unpack_json(file.get_tensor("settings"))) if "settings" in names else {}


class Checkpoint:
    """The file to which a run saves itself.

    A resumed run must share `identity`, which describes the tensor and the loss, and `fingerprint`.
    """

    def __init__(
        self, path: str, identity: dict[str, Any], fingerprint: Fingerprint, group: ProcessGroup
    ) -> None:
        self.path, self.identity, self.group = path, json.loads(json.dumps(identity)), group
        self.fingerprint = fingerprint
        self._next_due = 0.0
        with group.together():
            if group.is_leader:
                check_writable(path)

    def due(self) -> bool:
        return time.perf_counter() >= self._next_due

    def save(self, model: CPModel, progress: Progress) -> None:
        started = time.perf_counter()
        with self.group.together():
            if self.group.is_leader:
                account: dict[str, Any] = progress._asdict() | {"best": progress.best is not None}
                state = {f"state.{name}": tensor for name, tensor in account.pop("state").items()}
                account["fingerprint"] = self.fingerprint
                more = {"settings": own_format.pack_json(account.pop("settings"))}
                more |= {"checkpoint": own_format.pack_json(account | {"identity": self.identity})}
                more |= own_format.pack_model(progress.best, "best.") if progress.best else {}
                own_format.write_binary(self.path, model, model.labels, more | state)
        self._next_due = started + (time.perf_counter() - started) / _TIME_SHARE

    def load(self) -> Progress | None:
        with self.group.together():
            progress = self._read() if self.group.is_leader else None
        return self.group.from_leader(progress)

    def _read(self) -> Progress | None:
        if not os.path.exists(self.path):
            warn(f"{self.path} does not exist yet, so the run starts afresh")
            return None
        with own_format.open_binary(self.path) as (file, kind, shape):
            names, identity = file.keys(), None
            if "checkpoint" in names:
                account = own_format.unpack_json(file.get_tensor("checkpoint"))
                identity = {"holdout": 0.0} | dict(account.pop("identity"))
                identity |= Objective.from_json(identity, len(shape)).as_json()
                account["best"] = (
                    own_format.unpack_model(file, kind, shape, "best.") if account["best"] else None
                )
                account["history"] = [Record(*record) for record in account["history"]]
                if "fingerprint" in account:
                    account["fingerprint"] = Fingerprint(*account["fingerprint"])
                state = {n[6:]: file.get_tensor(n).clone() for n in names if n.startswith("state.")}
                progress = Progress(**account, state=state, settings=_settings_in(file))
        if identity is None:
            raise ValueError(
                f"{self.path} is no checkpoint; to start from a model, pass it as init"
            )
        self._check_identity(identity)
        difference = progress.fingerprint and progress.fingerprint.differs_in(self.fingerprint)
        if difference:
            raise ValueError(f"{self.path} is from another tensor, with other {difference}")
        return progress

    def _check_identity(self, identity: dict[str, Any]) -> None:
        for name in self.identity | identity:
            ours, theirs = self.identity.get(name), identity.get(name)
            close = (
                isinstance(ours, float) and isinstance(theirs, float) and math.isclose(ours, theirs)
            )
            if not (close or ours == theirs):
                raise ValueError(
                    f"{self.path} is from another run: its {name} is {theirs}, "
                    f"and this run's is {ours}"
                )
