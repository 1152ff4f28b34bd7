"""Prints what the kernels compile to, for a tensor of order 3. It needs no GPU, and times none."""

import argparse

import torch

from .compiling import TARGETS, Variant, compile_variant

_ROWS = {
    "`blocked`": ("blocked", 0),
    "`permuted`": ("permuted", 0),
    "`permuted`, deterministic": ("repeatable", 0),
    "`packed`, on a sorted copy": ("sorted", 0),
    "fused, on a sorted copy": ("fused", 0),
    "`cp_values`": ("cp_values", 0),
    "scan over 128 nonzeros": ("scan", 0),
    "scan over 32 nonzeros": ("scan", 1),
}
_CASES = ((16, torch.float32), (16, torch.float64), (128, torch.float32), (128, torch.float64))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--target", choices=[t for t in TARGETS if "sm" in t], default="sm_90")
    target = parser.parse_args().target
    print("Registers / shared bytes / warp instructions for each nonzero\n")
    headings = (f"rank {rank}, {str(dtype).removeprefix('torch.')}" for rank, dtype in _CASES)
    print(f"| kernel | {' | '.join(headings)} |\n|{' --- |' * (len(_CASES) + 1)}")
    for label, (kernel, config) in _ROWS.items():
        cells = []
        for rank, dtype in _CASES:
            code = compile_variant(Variant(kernel, target, rank, dtype, config=config))[0]
            instructions = code.loop.total() / code.nonzeros_per_warp_step
            spills = ", spills" * (code.spilled_bytes > 0)
            cells.append(f"{code.registers} / {code.shared_bytes} / {instructions:.1f}{spills}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
