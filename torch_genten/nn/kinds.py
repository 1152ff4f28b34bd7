"""Which CP layer takes the place of which plain one."""

from torch import nn

from .layers import CPConv1d, CPConv2d, CPConv3d, CPLayer, CPLinear
from .table import CPTable
from .transposed import CPConvTranspose1d, CPConvTranspose2d, CPConvTranspose3d

_KINDS: tuple[type[CPLayer], ...] = (
    *(CPConv1d, CPConv2d, CPConv3d),
    *(CPConvTranspose1d, CPConvTranspose2d, CPConvTranspose3d),
    *(CPLinear, CPTable),
)


def counterpart(layer: nn.Module) -> type[CPLayer]:
    return next(kind for kind in _KINDS if kind._replaces(layer))
