"""Penalties as a user would write them, and a penalised objective worked out on a dense tensor."""

import math

import torch
from reference import full

from torch_genten.penalties import L1, Penalty, Smooth


class FewRows(Penalty):
    """The group lasso."""

    ties_rows = False

    def __init__(self, strength):
        self.strength = strength

    def value(self, factor):
        return self.strength * float(factor.norm(dim=1).sum())

    def prox(self, factor, step):
        return factor * (1 - step * self.strength / factor.norm(dim=1, keepdim=True)).clamp(min=0)


class Below(Penalty):
    """No magnitude may be above a limit."""

    def __init__(self, limit):
        self.limit = limit

    def value(self, factor):
        return 0.0 if factor.abs().max() <= self.limit else math.inf

    def prox(self, factor, step):
        return factor.clamp(-self.limit, self.limit)


def roughness_matrix(smooth, length):
    """Returns the Q for which the penalty on a column b is b · Q b, from the manual's formula."""
    identity = torch.eye(length, dtype=torch.float64)

    def differences(lag):
        return (
            identity.roll(-lag, 0) - identity if smooth.cyclic else identity[lag:] - identity[:-lag]
        )

    near, far = smooth.strength if isinstance(smooth.strength, tuple) else [smooth.strength] * 2
    if not smooth.period:
        return near * differences(1).T @ differences(1)
    places = torch.arange(length) % smooth.period
    alike = (places[:, None] == places).double()
    steps = differences(1) @ (identity - alike / alike.sum(1))
    return near * steps.T @ steps + far * differences(smooth.period).T @ differences(smooth.period)


def penalty_of(factors, penalties):
    """Takes factors with the weights in any of them. Constraints count 0."""
    lengths = torch.stack([factor.norm(dim=0) for factor in factors])
    total = 0.0
    for mode, own in penalties.items():
        rows = factors[mode] * lengths.prod(0) / lengths[mode].clamp(min=1e-300)
        for penalty in own if isinstance(own, list) else [own]:
            if isinstance(penalty, L1):
                total = total + penalty.strength * rows.abs().sum()
            elif isinstance(penalty, Smooth):
                total = total + (rows * (roughness_matrix(penalty, len(rows)) @ rows)).sum()
            elif isinstance(penalty, FewRows):
                total = total + penalty.strength * rows.norm(dim=1).sum()
    return total


def with_weights_inside(model):
    return [model.factors[0] * model.weights, *model.factors[1:]]


def objective_of(factors, cell_losses, penalties):
    """`cell_losses` takes the dense model."""
    model = full(torch.ones(factors[0].shape[1], dtype=factors[0].dtype), factors)
    return cell_losses(model).sum() + penalty_of(factors, penalties)


def room_to_improve(model, cell_losses, penalties, nonnegative=False):
    """Returns what L-BFGS can still gain on the dense objective, as a share of it.

    Under `L1` or non-negativity it moves the entries' square roots, so that their signs stay.
    """
    starts = with_weights_inside(model)
    listed = {m: own if isinstance(own, list) else [own] for m, own in penalties.items()}
    rooted = [nonnegative or L1 in map(type, listed.get(m, [])) for m in range(len(starts))]
    points = [
        (f.abs().sqrt() if r else f).clone().requires_grad_()
        for f, r in zip(starts, rooted, strict=True)
    ]

    def objective():
        factors = [
            f.sign() * p.square() if r else p
            for f, p, r in zip(starts, points, rooted, strict=True)
        ]
        return objective_of(factors, cell_losses, penalties)

    def closure():
        optimizer.zero_grad()
        (value := objective()).backward()
        return value.detach()

    optimizer = torch.optim.LBFGS(points, max_iter=40, line_search_fn="strong_wolfe")
    before = optimizer.step(closure)
    return float((before - objective().detach()) / before.abs())


def bumps(shape=(14, 20, 8), rank=3, noise=0.1):
    """Returns planted factors, sparse in mode 0 and with one peak in mode 1, and noisy data."""
    places = torch.linspace(0, 1, shape[1]).double()[:, None]
    factors = [
        (0.5 + torch.rand(shape[0], rank).double()) * (torch.rand(shape[0], rank) < 0.5),
        (-30 * (places - torch.linspace(0.2, 0.8, rank)).square()).exp(),
        0.2 + torch.rand(shape[2], rank).double(),
    ]
    clean = full(torch.ones(rank).double(), factors)
    return factors, clean + noise * torch.randn_like(clean)
