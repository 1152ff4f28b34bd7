"""Non-negative least squares for all of a factor's rows, one column after another (HALS)."""

import torch
from torch import Tensor

# A sweep costs far less than the MTTKRP that it follows.
_SWEEPS = 5
# On a CPU, this many entries stay in the cache through all the sweeps.
_BLOCK_ENTRIES = 1 << 17
_GOLDEN = 0.6180339887498949


def improve_columns(columns: Tensor, targets: Tensor, system: Tensor) -> None:
    """Moves (rank, rows) `columns` towards `system` @ columns = `targets`, keeping them ≥ 0."""
    diagonal = system.diagonal()[:, None]
    coupling = (system / diagonal).fill_diagonal_(0).to(columns.dtype)
    rows = max(_BLOCK_ENTRIES // len(system), 1024) if columns.is_cpu else columns.shape[1]
    for part, target in zip(columns.split(rows, 1), targets.split(rows, 1), strict=True):
        block = part.contiguous()
        steps = list(
            zip(block, (target / diagonal.to(target.dtype)).contiguous(), coupling, strict=True)
        )
        others = block.T
        for _ in range(_SWEEPS):
            for column, wanted, weights in steps:
                torch.clamp(torch.addmv(wanted, others, weights, alpha=-1), min=0, out=column)
        part.copy_(block)


def fresh_directions(rows: Tensor, rank: int, salt: int) -> Tensor:
    """(rank, rows) scattered positive numbers that depend on the row, not on who holds it."""
    columns = torch.arange(rank, device=rows.device)[:, None]
    scrambled = ((rows + 1) * 40503 % 65521 + 1) * ((columns + salt * rank + 1) * 25717 % 65519 + 1)
    return (scrambled % 1_000_003).double().square_().mul_(_GOLDEN).frac_().pow_(4)
