"""A language model, a sentence encoder and two classifiers of pictures."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_genten.support.extras import require

from ..cases import Settings
from ..report import Table
from . import samples
from .baselines import Batch
from .contest import contest

_RATIOS = (1.25, 1.5, 2)
_TOKENS = 128


def _download(kind: str, name: str) -> Any:
    return getattr(require("transformers", "this experiment"), kind).from_pretrained(name)


def _perplexity(blocks: Tensor, model: nn.Module) -> float:
    losses = [model(batch, labels=batch).loss * len(batch) for batch in blocks.split(4)]
    return float((torch.stack(losses).sum() / len(blocks)).exp())


def language(settings: Settings) -> list[Table]:
    """distilgpt2's blocks against SVDs, calibrated on news"""
    name = "distilbert/distilgpt2"
    model, tokenizer = _download("AutoModelForCausalLM", name), _download("AutoTokenizer", name)

    def blocks(texts: Sequence[str]) -> Tensor:
        tokens = tokenizer("\n".join(texts), return_tensors="pt", verbose=False).input_ids[0]
        return tokens.unfold(0, _TOKENS, _TOKENS)

    reports = samples.news()
    batches = [{"input_ids": batch} for batch in blocks(reports[:150])[:64].split(4)]
    judges = {
        ("other news", "perplexity"): partial(_perplexity, blocks(reports[150:])[:32]),
        ("film reviews", "perplexity"): partial(_perplexity, blocks(samples.reviews())[:32]),
    }
    return contest("distilgpt2", model, "transformer.h", _RATIOS, batches, judges)


def sentences(settings: Settings) -> list[Table]:
    """all of all-MiniLM-L6-v2 against SVDs, calibrated on news and judged on film reviews"""
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model, tokenizer = _download("AutoModel", name), _download("AutoTokenizer", name)
    options = {"padding": True, "truncation": True, "max_length": 64, "return_tensors": "pt"}

    def batches(texts: list[str]) -> list[Batch]:
        return [dict(tokenizer(texts[k : k + 16], **options)) for k in range(0, len(texts), 16)]

    trial = batches(samples.reviews())

    @torch.no_grad()
    def embeddings(module: nn.Module) -> Tensor:
        return torch.cat([(module(**b)[0] * b["attention_mask"][..., None]).sum(1) for b in trial])

    def cosine(module: nn.Module) -> float:
        return float(torch.cosine_similarity(embeddings(module), expected).mean())

    expected, judges = embeddings(model), {("film reviews", "mean cosine"): cosine}
    # The norms stay as they are, so the chosen layers must shrink a little more than the whole.
    ratios = [1.001 * ratio for ratio in _RATIOS]
    return contest("MiniLM", model, "*", ratios, batches(samples.news()[:128]), judges)


def _classifier(name: str, mean: Sequence[float], deviation: Sequence[float]) -> list[Table]:
    model = _download("AutoModelForImageClassification", name)
    shift, scale = torch.tensor([mean, deviation])[..., None, None]
    seen, unseen = ((samples.pictures()[:192] - shift) / scale).split([64, 128])

    @torch.no_grad()
    def classes(module: nn.Module) -> Tensor:
        return torch.cat([module(batch).logits.argmax(1) for batch in unseen.split(8)])

    def agreement(module: nn.Module) -> float:
        found = expected if module is model else classes(module)
        return 100 * float((found == expected).float().mean())

    expected, batches = classes(model), [{"pixel_values": batch} for batch in seen.split(8)]
    judges = {(f"{len(unseen)} pictures", "agreement, %"): agreement}
    return contest(name.partition("/")[2], model, "*", _RATIOS, batches, judges)


def vit(settings: Settings) -> list[Table]:
    """all of a vision transformer against SVDs"""
    return _classifier("google/vit-base-patch16-224", [0.5] * 3, [0.5] * 3)


def resnet(settings: Settings) -> list[Table]:
    """all of ResNet-50 against SVDs"""
    return _classifier("microsoft/resnet-50", [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
