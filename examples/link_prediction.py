"""Trains a link predictor on a (head, relation, tail) tensor, such as a knowledge graph.

    python examples/link_prediction.py facts.tns

It hides some of the facts, and ranks each one's true tail among all tails, leaving out the other
known ones. The baseline ranks tails by how often they occur with the relation.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

import torch_genten as genten

BATCH = 4096
NEGATIVES = 32
HELD_OUT = 5000
PENALTY = 0.02


def train(facts: Tensor, shape: tuple[int, ...], rank: int, epochs: int) -> genten.nn.CPEmbedding:
    model = genten.nn.CPEmbedding(shape, rank)
    optimizer = torch.optim.Adagrad(model.parameters(), lr=0.2)
    # Wrong tails are drawn mostly from the frequent ones, which are the hardest to rule out.
    chances = facts[2].bincount(minlength=shape[2]).float().add(1).sqrt()
    for epoch in range(1, epochs + 1):
        losses = []
        for batch in facts[:, torch.randperm(facts.shape[1])].split(BATCH, dim=1):
            size = batch.shape[1]
            candidates = batch[:, :, None].repeat(1, 1, 1 + NEGATIVES)
            candidates[2, :, 1:] = chances.multinomial(size * NEGATIVES, True).view(size, -1)
            # Subtracting the log of each tail's chance makes this estimate the full softmax.
            scores = model(candidates) - chances.log()[candidates[2]]
            loss = -scores.log_softmax(1)[:, 0].mean()
            cubes = sum(
                f[rows].abs().pow(3).sum() for f, rows in zip(model.factors, batch, strict=True)
            )
            optimizer.zero_grad()
            (loss + PENALTY * cubes / size).backward()
            optimizer.step()
            losses.append(loss.item())
        print(f"epoch {epoch}: loss {sum(losses) / len(losses):.3f}", flush=True)
    return model


@torch.no_grad()
def ranks_of(
    score_tails: Callable[[Tensor, Tensor], Tensor], hidden: Tensor, known: Tensor
) -> Tensor:
    """The filtered rank of each hidden tail, from 1. Ties count as half."""
    tails: dict[tuple[int, int], list[int]] = {}
    for head, relation, tail in known.T.tolist():
        tails.setdefault((head, relation), []).append(tail)
    ranks = []
    for batch in hidden.split(256, dim=1):
        scores = score_tails(batch[0], batch[1])
        true = scores.gather(1, batch[2][:, None])
        for row, (head, relation, _) in zip(scores, batch.T.tolist(), strict=True):
            row[tails[head, relation]] = -torch.inf
        ranks.append(1 + (scores > true).sum(1) + (scores == true).sum(1) / 2)
    return torch.cat(ranks)


def main() -> None:
    parser = argparse.ArgumentParser(description="Trains a link predictor on a .tns file.")
    parser.add_argument("file", help="a .tns file of (head, relation, tail) facts")
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    facts, _, shape = genten.prepare(genten.load(arguments.file)).coo()
    if len(shape) != 3 or facts.shape[1] < 10:
        parser.error(f"the tensor needs 3 modes and 10 facts, but has {tuple(facts.shape)}")
    facts = facts[:, torch.randperm(facts.shape[1])]
    hidden, visible = facts.tensor_split([min(HELD_OUT, facts.shape[1] // 10)], dim=1)
    print(f"training on {visible.shape[1]:,} facts, with {hidden.shape[1]:,} held out")

    heads, relations, tails = train(visible, shape, arguments.rank, arguments.epochs).factors
    counts = torch.zeros(shape[1:]).index_put_(tuple(visible[1:]), torch.ones(()), accumulate=True)
    scorers: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "frequency baseline": lambda _, relation: counts[relation],
        "CPEmbedding": lambda head, relation: (heads[head] * relations[relation]) @ tails.T,
    }
    for name, score_tails in scorers.items():
        ranks = ranks_of(score_tails, hidden, facts)
        reciprocal, hits = (1 / ranks).mean(), (ranks <= 10).float().mean()
        print(f"{name:20}mean reciprocal rank {reciprocal:.3f}, in the top 10 {hits:.1%}")


if __name__ == "__main__":
    main()
