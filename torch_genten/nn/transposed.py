"""Transposed convolutions whose weight is a CP model."""

from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor, nn

from .built_weight import guarded
from .layers import CPLayer

_OPTIONS = ("kernel_size", "stride", "padding", "output_padding", "dilation")


class _CPConvTranspose(CPLayer):
    """A pointwise convolution, a transposed depthwise one, and another pointwise one."""

    if TYPE_CHECKING:
        _POINTWISE: ClassVar[Any]
        in_channels: int

    def __init__(self, plain: Any, rank: int, bias: bool, **where: Any) -> None:
        super().__init__()
        self.rank, self.groups = rank, plain.groups
        for name in ("in_channels", "out_channels", *_OPTIONS):
            setattr(self, name, getattr(plain, name))
        width, options = rank * self.groups, {name: getattr(plain, name) for name in _OPTIONS}
        pointwise = {"kernel_size": 1, "groups": self.groups, **where}
        self.reduce = self._POINTWISE(plain.in_channels, width, bias=False, **pointwise)
        self.depthwise = self._PLAIN(width, width, groups=width, bias=False, **options, **where)
        self.expand = self._POINTWISE(width, plain.out_channels, bias=bias, **pointwise)

    def _built_weight(self) -> Tensor:
        outputs, inputs, taps = self._views()
        full = inputs @ (outputs[:, :, None] * taps[:, None]).flatten(1, 2).mT
        return guarded(full.view(self.in_channels, -1, *self.depthwise.kernel_size))

    def forward(self, input: Tensor, output_size: list[int] | None = None) -> Tensor:
        return self.expand(self.depthwise(self.reduce(input), output_size))


class CPConvTranspose1d(_CPConvTranspose):
    _PLAIN, _POINTWISE = nn.ConvTranspose1d, nn.Conv1d


class CPConvTranspose2d(_CPConvTranspose):
    _PLAIN, _POINTWISE = nn.ConvTranspose2d, nn.Conv2d


class CPConvTranspose3d(_CPConvTranspose):
    _PLAIN, _POINTWISE = nn.ConvTranspose3d, nn.Conv3d
