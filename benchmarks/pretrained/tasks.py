"""The models, each with batches to calibrate on and a way to judge a compressed copy."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torch_genten.support.extras import require

from ..cases import Settings
from . import samples
from .baselines import Batch

_TOKENS = 128
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# From the names of timm's ResNet-18 to those of transformers'.
_RENAMED = {
    r"^conv1": "resnet.embedder.embedder.convolution",
    r"^bn1": "resnet.embedder.embedder.normalization",
    r"^fc": "classifier.1",
    r"downsample\.0": "shortcut.convolution",
    r"downsample\.1": "shortcut.normalization",
    **{rf"conv{k + 1}": f"layer.{k}.convolution" for k in range(2)},
    **{rf"bn{k + 1}": f"layer.{k}.normalization" for k in range(2)},
    **{rf"^layer{k + 1}": f"resnet.encoder.stages.{k}.layers" for k in range(4)},
}


class Task(NamedTuple):
    """The keys of `judges` are a title and a unit. They use no sample of `seen`."""

    name: str
    model: nn.Module
    seen: Batch
    judges: dict[tuple[str, str], Callable[[Any], float]]

    def batches(self, size: int, count: int | None = None) -> list[Batch]:
        """Cuts the first `count` samples of `seen` into batches."""
        columns = (tensor[:count].split(size) for tensor in self.seen.values())
        return [dict(zip(self.seen, batch, strict=True)) for batch in zip(*columns, strict=True)]


def _download(kind: str, name: str) -> Any:
    return getattr(require("transformers", "this experiment"), kind).from_pretrained(name)


@torch.no_grad()
def _perplexity(blocks: Tensor, model: nn.Module) -> float:
    losses = [model(batch, labels=batch).loss * len(batch) for batch in blocks.split(4)]
    return float((torch.stack(losses).sum() / len(blocks)).exp())


def distilgpt2() -> Task:
    name = "distilbert/distilgpt2"
    model, tokenizer = _download("AutoModelForCausalLM", name), _download("AutoTokenizer", name)

    def blocks(texts: Sequence[str]) -> Tensor:
        tokens = tokenizer("\n".join(texts), return_tensors="pt", verbose=False).input_ids[0]
        return tokens.unfold(0, _TOKENS, _TOKENS)

    reports = samples.news()
    texts = {"other news": reports[150:], "film reviews": samples.reviews()}
    judges: Any = {
        (title, "perplexity"): partial(_perplexity, blocks(text)[:32])
        for title, text in texts.items()
    }
    return Task("distilgpt2", model, {"input_ids": blocks(reports[:150])[:64]}, judges)


def minilm() -> Task:
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model, tokenizer = _download("AutoModel", name), _download("AutoTokenizer", name)
    encode = partial(tokenizer, padding=True, truncation=True, max_length=64, return_tensors="pt")
    reviews = samples.reviews()
    trial = [encode(reviews[k : k + 16]) for k in range(0, len(reviews), 16)]

    @torch.no_grad()
    def embeddings(module: nn.Module) -> Tensor:
        return torch.cat([(module(**b)[0] * b["attention_mask"][..., None]).sum(1) for b in trial])

    def cosine(module: nn.Module) -> float:
        return float(torch.cosine_similarity(embeddings(module), expected).mean())

    expected = embeddings(model)
    seen = dict(encode(samples.news()[:128]))
    return Task("MiniLM", model, seen, {("film reviews", "mean cosine"): cosine})


def _classifier(
    name: str,
    model: nn.Module,
    settings: Settings,
    mean: Sequence[float],
    deviation: Sequence[float],
) -> Task:
    shift, scale = torch.tensor([mean, deviation])[..., None, None]
    seen, unseen = ((samples.pictures(settings.pictures) - shift) / scale).chunk(2)

    @torch.no_grad()
    def classes(module: Any) -> Tensor:
        return torch.cat([module(batch)[0].argmax(1) for batch in unseen.split(4)])

    def agreement(module: Any) -> float:
        found = expected if module is model else classes(module)
        return 100 * float((found == expected).float().mean())

    expected = classes(model)
    judges: Any = {(f"{len(unseen)} pictures", "agreement, %"): agreement}
    return Task(name, model, {"pixel_values": seen}, judges)


def vit(settings: Settings) -> Task:
    model = _download("AutoModelForImageClassification", "google/vit-base-patch16-224")
    return _classifier("ViT-B/16", model, settings, [0.5] * 3, [0.5] * 3)


def resnet50(settings: Settings) -> Task:
    model = _download("AutoModelForImageClassification", "microsoft/resnet-50")
    return _classifier("ResNet-50", model, settings, _IMAGENET_MEAN, _IMAGENET_DEVIATION)


def resnet18(settings: Settings) -> Task:
    """Loads timm's weights into transformers' architecture, since timm would need torchvision."""
    transformers, hub = (require(n, "this experiment") for n in ("transformers", "huggingface_hub"))
    sizes = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512], "num_labels": 1000}
    config = transformers.ResNetConfig(layer_type="basic", **sizes)
    model = transformers.ResNetForImageClassification(config).eval()
    state = safetensors.torch.load_file(
        hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    )
    for pattern, new in _RENAMED.items():
        state = {re.sub(pattern, new, name): tensor for name, tensor in state.items()}
    model.load_state_dict(state)
    return _classifier("ResNet-18", model, settings, _IMAGENET_MEAN, _IMAGENET_DEVIATION)
