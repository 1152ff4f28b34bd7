"""Each process trains on its part of every batch, and must end as one that saw it all does."""

import copy
import pickle

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torch_genten as genten

SHAPE = (9, 8, 7)


def dense():
    return genten.nn.CPEmbedding(SHAPE, 4)


def sparse():
    return genten.nn.CPEmbedding(SHAPE, 4, sparse=True)


def made_sparse_later():
    module = dense()
    module.sparse = True
    return module


def made_dense_later():
    module = sparse()
    module.sparse = False
    return module


def pickled_with_a_plain_list():
    module = sparse()
    module.factors.__class__ = torch.nn.ParameterList
    return pickle.loads(pickle.dumps(module))


def train(model, batches, modes, optimizer_class):
    optimizer = optimizer_class(list(model.parameters()), lr=0.1)
    for batch, mode in zip(batches, modes, strict=True):
        optimizer.zero_grad()
        if mode is None:
            loss = (model(batch) - 1).square().mean()
        else:
            loss = torch.nn.functional.cross_entropy(model(batch, mode=mode), batch[mode])
        loss.backward()
        optimizer.step()


distributed.init_process_group("gloo")
torch.manual_seed(0)
for make in (dense, sparse, made_sparse_later, made_dense_later, pickled_with_a_plain_list):
    for modes in ([None] * 4, [2, 0, None, -1]):
        module = make().double()
        alone = copy.deepcopy(module)
        optimizer_class = torch.optim.SparseAdam if module.sparse else torch.optim.SGD
        batches = torch.randint(7, (4, 3, 10))
        own = batches.chunk(2, dim=2)[distributed.get_rank()]
        train(DistributedDataParallel(module), own, modes, optimizer_class)
        train(alone, batches, modes, optimizer_class)
        torch.testing.assert_close(module.state_dict(), alone.state_dict())
distributed.destroy_process_group()
print("all hold")
