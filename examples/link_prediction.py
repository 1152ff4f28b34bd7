"""Ranks the missing facts of a knowledge graph, with `CPEmbedding`.

    python examples/link_prediction.py facts.tns

The recipe is that of Lacroix, Usunier and Obozinski (2018): an inverse for each relation, a softmax
over all entities, the N3 penalty, and Adagrad. With the inverses, asking for a head is asking for
the tail of the inverse relation, so one model ranks in both directions.

Ranks are filtered: a question's other true answers do not count against the one that is sought.
The baseline ranks entities by how often they occur with the relation.
"""

import argparse
import collections
import copy
from collections.abc import Callable
from pathlib import Path

import torch
from knowledge_graph import FORMS, Graph, read_graph
from torch import Tensor

import torch_genten as genten

TAIL = 2
LEARNING_RATE = 0.1
# The standard deviation of the initial factors.
FIRST_DEVIATION = 0.001
# Training stops when this many epochs have not improved the validation facts' ranks.
PATIENCE = 10

# Maps facts of shape (3, questions) to (questions, entities) scores for every possible tail.
Scorer = Callable[[Tensor], Tensor]


class FilteredRanking:
    """Knows every true answer to each question (head, relation, ?), in both directions."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.answers: dict[tuple[int, int], list[int]] = collections.defaultdict(list)
        for head, relation, tail in graph.with_inverses(graph.facts).T.tolist():
            self.answers[head, relation].append(tail)

    @torch.no_grad()
    def ranks(self, score: Scorer, facts: Tensor) -> Tensor:
        """Returns a row of ranks for the tails, and one for the heads. A tie counts as half."""
        ranks = []
        for batch in self.graph.with_inverses(facts).split(500, dim=1):
            scores = score(batch)
            if scores.isnan().any():
                raise SystemExit("error: the scores are NaN, which would look like perfect ranks")
            sought = scores.gather(1, batch[TAIL, :, None])
            for row, (head, relation, _) in zip(scores, batch.T.tolist(), strict=True):
                row[self.answers[head, relation]] = -torch.inf
            ranks.append(1 + (scores > sought).sum(1) + (scores == sought).sum(1) / 2)
        return torch.cat(ranks).view(2, -1)


def batch_loss(model: genten.nn.CPEmbedding, batch: Tensor, penalty: float) -> Tensor:
    """Returns the cross entropy of the tails, plus the cubes of the rows that the batch uses."""
    cross_entropy = torch.nn.functional.cross_entropy(model(batch, mode=TAIL), batch[TAIL])
    rows = [
        factor.index_select(0, index) for factor, index in zip(model.factors, batch, strict=True)
    ]
    cubes = torch.stack(rows).abs().pow(3).sum() / batch.shape[1]
    return cross_entropy + penalty * cubes


def train(graph: Graph, ranking: FilteredRanking, options: argparse.Namespace) -> Scorer:
    """Returns the model of the epoch that ranked the validation facts best."""
    shape = graph.entities, 2 * graph.relations, graph.entities
    model = genten.nn.CPEmbedding(shape, options.rank)
    for factor in model.factors:
        torch.nn.init.normal_(factor, std=FIRST_DEVIATION)
    optimizer = torch.optim.Adagrad(model.parameters(), lr=LEARNING_RATE)
    facts = graph.with_inverses(graph.train)

    def score(questions: Tensor) -> Tensor:
        return model(questions, mode=TAIL)

    best_state = copy.deepcopy(model.state_dict())
    best_epoch = 0
    best_reciprocal = 0.0
    for epoch in range(1, options.epochs + 1):
        for batch in facts[:, torch.randperm(facts.shape[1])].split(options.batch, dim=1):
            optimizer.zero_grad()
            batch_loss(model, batch, options.penalty).backward()
            optimizer.step()
        reciprocal = float(ranking.ranks(score, graph.valid).reciprocal().mean())
        print(f"epoch {epoch}: {reciprocal:.3f} on the validation facts", flush=True)
        if reciprocal > best_reciprocal:
            best_state = copy.deepcopy(model.state_dict())
            best_epoch = epoch
            best_reciprocal = reciprocal
        elif epoch - best_epoch >= PATIENCE:
            break
    model.load_state_dict(best_state)
    return score


def frequency_baseline(graph: Graph) -> Scorer:
    _, relations, tails = graph.with_inverses(graph.train)
    counts = torch.zeros(2 * graph.relations, graph.entities)
    counts.index_put_((relations, tails), torch.ones(()), accumulate=True)
    return lambda questions: counts[questions[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description="Ranks the missing facts of a knowledge graph.")
    parser.add_argument("graph", type=Path, help=FORMS)
    parser.add_argument("--rank", type=int, default=200)
    parser.add_argument("--penalty", type=float, default=0.01, help="the strength of N3")
    parser.add_argument("--epochs", type=int, default=100, help="the most that are run")
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    graph = read_graph(options.graph)
    print(f"{graph.train.shape[1]:,} facts to train on, and {graph.test.shape[1]:,} to test")
    ranking = FilteredRanking(graph)
    scorers = {
        "frequency": frequency_baseline(graph),
        "CPEmbedding": train(graph, ranking, options),
    }
    for name, score in scorers.items():
        both = ranking.ranks(score, graph.test)
        for direction, ranks in {"tails": both[0], "heads": both[1], "both": both}.items():
            reciprocal = ranks.reciprocal().mean()
            hits = (ranks <= 10).float().mean()
            figures = f"mean reciprocal rank {reciprocal:.3f}, in the top 10 {hits:.1%}"
            print(f"{name:12} {direction:6} {figures}")


if __name__ == "__main__":
    main()
