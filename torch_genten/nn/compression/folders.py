"""`from_pretrained`, which opens the folder of a compressed model of transformers'."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ...support.extras import require
from .loading import load_compressed

# Buffers are filled with this arbitrary number, to detect those that initialisation leaves unset.
_UNSET = 113


def _weight_files(folder: Path) -> list[Path]:
    single, index = folder / "model.safetensors", folder / "model.safetensors.index.json"
    if not index.is_file():
        return [single]
    try:
        names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
        shards = [folder / Path(name).name for name in names]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{index} is not an index of shards: {error!r}") from error
    # The folder may have been saved to twice. Saving one file removes older shards but leaves their
    # index, and saving shards leaves an older single file. So the shards win if any exists.
    return [single] if single.is_file() and not any(map(Path.is_file, shards)) else shards


def _read_weights(folder: Path) -> dict[str, Tensor]:
    state: dict[str, Tensor] = {}
    for path in _weight_files(folder):
        if not path.is_file():
            raise FileNotFoundError(f"{folder} lacks {path.name}")
        try:
            state |= safetensors.torch.load_file(path)
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path} is damaged: {error}") from error
    return state


def _compute_unstored_buffers(skeleton: Any) -> None:
    """Computes the buffers that are not saved, such as position numbers. Weights stay on meta."""
    stored, blanks = skeleton.state_dict().keys(), {}
    for name, buffer in skeleton.named_buffers(remove_duplicate=False):
        if buffer.is_meta and name not in stored:
            owner, _, key = name.rpartition(".")
            blanks[name] = torch.full_like(buffer, _UNSET, device="cpu")
            setattr(skeleton.get_submodule(owner), key, blanks[name].clone())
    with torch.random.fork_rng(devices=[]):
        skeleton.initialize_weights()
    for name, blank in blanks.items():
        if blank.numel() and blank.dtype != torch.bool and skeleton.get_buffer(name).equal(blank):
            raise ValueError(
                f"{type(skeleton).__name__} does not compute its buffer {name} anew; "
                "build the model yourself, and call load_compressed"
            )


def from_pretrained(folder: str | os.PathLike[str]) -> nn.Module:
    """Loads a compressed model of the transformers library from the folder where it was saved.

    Use this in place of that library's own `from_pretrained`, which cannot make CP layers. The
    full-size weights are never built. No code from the folder is run, so the model's class must be
    one of transformers' own. For any other class, use `load_compressed`.

    Args:
        folder: a local folder that the compressed model's `save_pretrained` wrote, with the weights
            in one file or in shards.

    Returns:
        The model, on the CPU and in eval mode, with the dtypes that were stored.

    Raises:
        ImportError: if transformers is not installed.
        FileNotFoundError: if the folder lacks `config.json` or a file of weights.
        ValueError: if a file of weights or their index is damaged, the class is not one of
            transformers' own, or it has a buffer that is neither stored nor computed on loading.
        RuntimeError: if the weights do not fit the architecture that `config.json` describes.

    Example:
        >>> from transformers import GPT2Config, GPT2Model
        >>> model = GPT2Model(GPT2Config(n_layer=1, n_embd=48, n_head=4, n_positions=8))
        >>> # Its weights are random, so `compress` warns that they do not compress well.
        >>> smaller, _ = genten.nn.compress(model, ratio=1.5, layers="h.*")
        >>> smaller.save_pretrained("smaller")
        >>> type(genten.nn.from_pretrained("smaller")).__name__
        'GPT2Model'
    """
    transformers, folder = require("transformers", "from_pretrained"), Path(folder)
    if not (folder / "config.json").is_file():
        raise FileNotFoundError(f"{folder} is not a folder with a config.json")
    config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
    name = next(iter(config.architectures or ()), "")
    kind: Any = getattr(transformers, name, None)
    if transformers.PreTrainedModel not in getattr(kind, "__mro__", ()):
        raise ValueError(
            f"config.json names the architecture {name!r}, which is no model of transformers'; "
            "build the model yourself, and call load_compressed"
        )
    state = _read_weights(folder)
    with torch.device("meta"):
        skeleton = kind._from_config(config)
    _compute_unstored_buffers(skeleton)
    if skeleton.can_generate() and (folder / "generation_config.json").is_file():
        skeleton.generation_config = transformers.GenerationConfig.from_pretrained(folder)
    return load_compressed(skeleton.eval(), state)
