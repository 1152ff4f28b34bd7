"""Classifies a knowledge graph's entities, by passing messages along all its facts at once.

    python examples/message_passing.py facts.tns

Each fact sends its head's state, times a vector for its relation, to its tail. The sum of the
messages that reach each entity is an MTTKRP of the graph's tensor, with the states and the
relations' vectors as its factors. Plain torch would hold several arrays of facts × width numbers
for the backward pass. The operator holds none, so every step can use the whole graph.

The classes are the tails of one relation, such as a person's place of birth. That relation is taken
out of the graph, and the network has to find the classes of entities that it was not told of.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from knowledge_graph import FORMS, Graph, read_graph
from torch import Tensor, nn

import torch_genten as genten

TAIL = 2
LAYERS = 2
DROPOUT = 0.3
TEST_SHARE = 0.2
# A relation can define the classes only if those have at least this many members on average.
LEAST_MEMBERS = 10

# Gives each entity the mean of its messages, from the entities' states and the relations' vectors.
Gather = Callable[[Tensor, Tensor], Tensor]


def gather_by_operator(edges: Tensor, shares: Tensor, shape: tuple[int, int, int]) -> Gather:
    # The graph never changes, so it is checked and laid out once, for all the passes.
    x = genten.prepare((edges, shares, shape))
    # The factor of the tails gives the result its shape and nothing else.
    return lambda states, vectors: x.mttkrp([states, vectors, states.detach()], TAIL)


def gather_by_indexing(edges: Tensor, shares: Tensor) -> Gather:
    """Does the same in plain torch, for comparison."""
    heads, relations, tails = edges

    def gather(states: Tensor, vectors: Tensor) -> Tensor:
        messages = states.index_select(0, heads) * vectors.index_select(0, relations)
        return torch.zeros_like(states).index_add_(0, tails, shares[:, None] * messages)

    return gather


class Layer(nn.Module):
    def __init__(self, relations: int, width: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(torch.randn(relations, width))
        self.mix = nn.Sequential(nn.LayerNorm(width), nn.Dropout(DROPOUT), nn.Linear(width, width))

    def forward(self, states: Tensor, gather: Gather) -> Tensor:
        return self.mix(gather(states, self.vectors)).relu()


class Network(nn.Module):
    def __init__(self, entities: int, relations: int, width: int, classes: int) -> None:
        super().__init__()
        self.first_states = nn.Parameter(0.1 * torch.randn(entities, width))
        self.layers = nn.ModuleList(Layer(relations, width) for _ in range(LAYERS))
        self.classify = nn.Linear(width, classes)

    def forward(self, entities: Tensor, gather: Gather) -> Tensor:
        """Returns each of these entities' scores for the classes."""
        states: Tensor = self.first_states
        for layer in self.layers:
            states = states + layer(states, gather)
        return self.classify(states[entities])


def classes_by(facts: Tensor, relation: int) -> tuple[Tensor, Tensor]:
    """Returns the heads that have exactly one tail in a relation, and the class of each."""
    heads, _, tails = facts[:, facts[1] == relation]
    has_one_tail = heads.bincount()[heads] == 1
    return heads[has_one_tail], tails[has_one_tail].unique(return_inverse=True)[1]


def choose_relation(graph: Graph) -> int:
    """Returns the relation on which guessing the largest class makes the most mistakes."""
    facts = graph.facts

    def mistakes(relation: int) -> int:
        sizes = classes_by(facts, relation)[1].bincount()
        serves = len(sizes) > 1 and sizes.sum() >= LEAST_MEMBERS * len(sizes)
        return int(sizes.sum() - sizes.max()) if serves else 0

    relation = max(range(graph.relations), key=mistakes)
    if not mistakes(relation):
        raise SystemExit("error: no relation sorts its heads into classes; name one by --relation")
    return relation


def seconds_for_a_pass(network: Network, entities: Tensor, gather: Gather) -> float:
    """Times forward and backward, and returns the least of three tries."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        network(entities, gather).sum().backward()
        times.append(time.perf_counter() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description="Classifies the entities of a knowledge graph.")
    parser.add_argument("graph", type=Path, help=FORMS)
    parser.add_argument("--relation", type=int, help="the one that gives the classes, from 0")
    parser.add_argument("--width", type=int, default=64)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.manual_seed(options.seed)
    graph = read_graph(options.graph)
    facts = graph.facts
    relation = choose_relation(graph) if options.relation is None else options.relation
    entities, classes = classes_by(facts, relation)
    if len(entities) < LEAST_MEMBERS:
        parser.error(f"only {len(entities)} heads have exactly one tail in relation {relation}")
    class_count = int(classes.max()) + 1
    test, train = torch.randperm(len(entities)).tensor_split([int(TEST_SHARE * len(entities))])
    print(f"relation {relation} sorts {len(entities):,} entities into {class_count} classes")

    edges = graph.with_inverses(facts[:, facts[1] != relation])
    shares = 1 / edges[TAIL].bincount()[edges[TAIL]]
    shape = graph.entities, 2 * graph.relations, graph.entities
    gather = gather_by_operator(edges, shares, shape)
    network = Network(*shape[:2], options.width, class_count)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for step in range(1, options.steps + 1):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(network(entities[train], gather), classes[train])
        loss.backward()
        optimizer.step()
        if step % 20 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)

    network.eval()
    guesses = {
        "the largest class": classes[train].bincount().argmax(),
        "message passing": network(entities[test], gather).argmax(1),
    }
    for name, guess in guesses.items():
        print(f"{name:18} is right for {(guess == classes[test]).float().mean():.1%} of the test")

    by_indexing = gather_by_indexing(edges, shares)
    ours, plain = (seconds_for_a_pass(network, entities, way) for way in (gather, by_indexing))
    print(
        f"a pass over {edges.shape[1]:,} edges takes {ours:.3f} s; by index_select, {plain:.3f} s"
    )


if __name__ == "__main__":
    main()
