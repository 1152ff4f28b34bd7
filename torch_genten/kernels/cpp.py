"""The C++ kernels, for CPUs. Their code is in `csrc/`, and `plain` says what each one does."""

import enum
import itertools
import platform
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..support.machine import core_cache_bytes
from ..support.memory import index_dtype
from .allocation import copy_of, empty, new_empty
from .extension import CAPABILITIES, HAS_OPENMP, capability, native
from .factor import Mttkrp, ScaledFactor
from .plain import Kernels
from .plain.adam import MEAN_DECAY, SQUARE_DECAY, AdamState
from .plain.conjugate import RowDescent
from .plain.convolution import CpConv
from .plain.coordinates import MERGING_RULES, IndexFacts, SortedEntries, TileGrid
from .plain.fused import Elementwise
from .plain.growth import Renewal
from .plain.products import Schedule
from .plain.rows import Lasso
from .plain.search import Hashing, Lots, SparseFactor
from .plain.text import ParsedLines
from .sweep import BoundKernel, NativeKernel, Outcome

# This is kFieldBytes in csrc/text.h.
_FIELD_BYTES = 25
# This is kScratchBudget in csrc/parallel.h.
_SCRATCH_BUDGET = 256 << 20
# Merged entries are copied out if they fill less than this share of their memory.
_LEAST_USED_SHARE = 0.9


class Atomics(enum.IntEnum):
    """When `blocked` adds atomically, in place of giving each thread a private output."""

    NEVER = 0
    IF_FASTER = 1
    # The last two are for benchmarks. They are MTTKRP-B exactly as Phipps and Kolda (2019)
    # published it, and their MTTKRP-A.
    ALWAYS = 2
    VERSION_A = 3


def worth_prefetching(matrices: Sequence[Tensor]) -> bool:
    """Says whether the matrices outgrow a core's cache. If not, prefetching only costs time."""
    return sum(matrix.nbytes for matrix in matrices) > core_cache_bytes()


def allowed_atomics() -> Atomics:
    return Atomics.NEVER if torch.are_deterministic_algorithms_enabled() else Atomics.IF_FASTER


def blocked_with(
    atomics: Atomics,
    indices: Tensor,
    values: Tensor,
    factors: Sequence[Tensor],
    mode: int,
    out: Tensor,
) -> None:
    """Runs `blocked` with a given way of sharing the output between threads."""
    prefetch = worth_prefetching([*factors, out])
    native.blocked.default(indices, values, factors, mode, atomics, prefetch, capability(), out)


def is_thin(matrix: Tensor) -> bool:
    """Says whether a factor is narrow enough for our row loops to beat BLAS and LAPACK."""
    rows, rank = matrix.shape
    return rank <= max(64, min(256, rows // 8))


def _update_rows(
    system: Tensor,
    mttkrp: Mttkrp,
    factor: ScaledFactor,
    overshoot: float,
    *,
    nonnegative: bool,
    thresholds: Tensor | None = None,
) -> float | None:
    """Updates a factor natively, and returns the inner product of the tensor and the model.

    It returns None if the caller must use the plain kernel instead.
    """
    if factor.group.size > 1:
        return None
    outcome, inner = native.update_rows.default(
        system, *mttkrp, factor.matrix, factor.norms, factor.cosines, factor.weights,
        factor.least_weight, factor.square_limit, overshoot, nonnegative, thresholds, capability(),
    )  # fmt: skip
    if outcome == Outcome.NEEDS_RESCALING:
        factor.weights.mul_(factor.rescale())
    return None if outcome == Outcome.DECLINED else inner


class CppKernels(Kernels):
    """Overrides the steps that have a native form."""

    sweeps_natively = True

    def describe(self, device_type: str) -> str:
        pool = "OpenMP" if HAS_OPENMP else "on torch's threads"
        on_arm = platform.machine().lower() in ("arm64", "aarch64")
        return f"C++ {pool}, {'neon' if on_arm else CAPABILITIES[capability()]}"

    def blocked(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        avoid_atomics: bool = False,
    ) -> None:
        atomics = Atomics.NEVER if avoid_atomics else allowed_atomics()
        blocked_with(atomics, indices, values, factors, mode, out)

    def permuted(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        perm: Tensor | None,
        out: Tensor,
    ) -> None:
        if perm is None:  # `blocked` finds the runs of sorted nonzeros by itself
            return self.blocked(indices, values, factors, mode, out)
        prefetch = worth_prefetching(factors)
        native.permuted.default(indices, values, factors, mode, perm, prefetch, capability(), out)

    def bind_tiled(
        self,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        schedule: Schedule,
        rows_stay_cached: bool,
        scratch: Tensor | None,
        like_out: Tensor,
    ) -> BoundKernel:
        prefetch = not rows_stay_cached and worth_prefetching([*factors, like_out])
        handle = native.bind_tiled.default(
            indices, values, factors, mode, *schedule, prefetch, capability(), scratch
        )
        return NativeKernel(handle)

    def fused_tiled(
        self,
        step: Elementwise,
        indices: Tensor,
        values: Tensor,
        factors: Sequence[Tensor],
        mode: int,
        schedule: Schedule,
        rows_stay_cached: bool,
        scratch: Tensor | None,
        out: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        prefetch = not rows_stay_cached and worth_prefetching([*factors, out])
        native.fused.default(
            step, indices, values, factors, mode, *schedule, prefetch, capability(), scratch, out,
            weights,
        )  # fmt: skip

    def tiled_scratch(self, like: Tensor, slab_rows: int) -> Tensor | None:
        slabs = (torch.get_num_threads() - 1) * slab_rows * like.shape[1]
        return new_empty(like, min(slabs, _SCRATCH_BUDGET // like.itemsize))

    def cp_values(
        self, indices: Tensor, factors: Sequence[Tensor], weights: Tensor, out: Tensor
    ) -> None:
        prefetch = worth_prefetching(factors)
        native.cp_values.default(indices, factors, weights, prefetch, capability(), out)

    def bind_contract_modes(self, x: Tensor, factors: Sequence[Tensor]) -> BoundKernel:
        return NativeKernel(native.bind_contract_modes.default(x, factors, capability()))

    def bind_reduce_partial(
        self, partial: Tensor, factors: Sequence[Tensor], position: int
    ) -> BoundKernel:
        return NativeKernel(native.bind_reduce_partial.default(partial, factors, position))

    def solve_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float = 0.0
    ) -> Tensor | float:
        inner = None
        if is_thin(factor.matrix):
            inner = _update_rows(system, mttkrp, factor, overshoot, nonnegative=False)
        return super().solve_rows(system, mttkrp, factor, overshoot) if inner is None else inner

    def nonnegative_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float = 0.0
    ) -> Tensor | float:
        inner = _update_rows(system, mttkrp, factor, overshoot, nonnegative=True)
        return (
            super().nonnegative_rows(system, mttkrp, factor, overshoot) if inner is None else inner
        )

    def lasso_rows(
        self, system: Tensor, mttkrp: Mttkrp, factor: ScaledFactor, overshoot: float, lasso: Lasso
    ) -> Tensor | float:
        inner = _update_rows(system, mttkrp, factor, overshoot, **lasso._asdict())
        if inner is None:
            return super().lasso_rows(system, mttkrp, factor, overshoot, lasso)
        return inner

    def solve_chains(self, diagonal: Tensor, coupling: float, lag: int, values: Tensor) -> None:
        scratch = new_empty(values, *values.shape)
        native.solve_chains.default(diagonal.expand_as(values), coupling, lag, values, scratch)

    def fit_unimodal(self, columns: Tensor, threshold: float, nonnegative: bool) -> None:
        native.fit_unimodal.default(columns, threshold, nonnegative)

    def begin_descent(self, descent: RowDescent, pull: Tensor) -> None:
        native.begin_descent.default(descent[:-1], descent.nonnegative, pull)

    def advance_descent(
        self, descent: RowDescent, image: Tensor, stretch: float, last: bool
    ) -> None:
        native.advance_descent.default(descent[:-1], descent.nonnegative, image, stretch, last)

    def adam_step(
        self, state: AdamState, gradient: Tensor, shared: Tensor, l2: float, rate: float
    ) -> None:
        rule = rate, l2, MEAN_DECAY, SQUARE_DECAY, state.floor
        native.adam_step.default(state, gradient, shared, *rule)

    def cp_conv2d(self, input: Tensor, conv: CpConv) -> Tensor:
        out = native.cp_conv.default(input, *conv, capability())
        if out is None and conv.is_covered(input):
            input = input.contiguous(memory_format=torch.channels_last)
            out = native.cp_conv.default(input, *conv.laid_out(), capability())
        return super().cp_conv2d(input, conv) if out is None else out

    def measure_values(self, values: Tensor) -> tuple[float, float]:
        peak, squares = native.measure_values.default(values.contiguous())
        # The native loop takes subnormal numbers for zero, so it may have missed them all.
        return (peak, squares) if peak else super().measure_values(values)

    def draw_uniform(self, seed: int, centre: float, out: Tensor) -> None:
        # Torch's generator, too, keeps only 32 bits of a seed.
        native.draw_uniform.default(seed % 2**32, centre, out)

    def gram(self, matrix: Tensor) -> Tensor:
        if matrix.stride(1) != 1 or not is_thin(matrix):
            return super().gram(matrix)
        out = matrix.new_empty(matrix.shape[1], matrix.shape[1], dtype=torch.float64)
        native.gram.default(matrix, capability(), out)
        return out

    def copy_columns(
        self, source: Tensor, columns: Tensor, divisors: Tensor, rows: Tensor | None, out: Tensor
    ) -> None:
        source = source if source.stride(1) == 1 else source.contiguous()
        native.copy_columns.default(source, columns, divisors, rows, out)

    def index_facts(
        self, indices: Tensor, shape: Sequence[int], perm: Tensor | None, mode: int
    ) -> IndexFacts:
        if perm is not None:
            return super().index_facts(indices, shape, perm, mode)
        return IndexFacts(native.all_in_range.default(indices, shape))

    def strictly_ascending(self, indices: Tensor) -> bool:
        return native.strictly_ascending.default(indices)

    def mark_present(self, keys: Tensor, flags: Tensor) -> None:
        native.mark_present.default(keys, flags)

    def take(self, vector: Tensor, positions: Tensor, out: Tensor) -> None:
        if vector.itemsize in (4, 8) and vector.dtype == out.dtype and out.is_contiguous():
            native.look_up.default(vector, positions, out)
        else:
            super().take(vector, positions, out)

    def linearize(self, indices: Tensor, steps: Sequence[int], keys: Tensor) -> None:
        native.linearize.default(indices, steps, keys)

    def count_distinct(self, indices: Tensor, steps: Sequence[int]) -> float:
        return native.estimate_distinct.default(indices, steps)

    def number_distinct(self, indices: Tensor, steps: Sequence[int], numbers: Tensor) -> Tensor:
        # The hash table starts at most half full, and doubles if that was an underestimate.
        for bits in itertools.count(int(self.count_distinct(indices, steps)).bit_length() + 1):
            table = empty(1 << bits, dtype=torch.int64, device=indices.device).fill_(-1)
            slots = empty(len(numbers), dtype=index_dtype(len(table)), device=indices.device)
            if native.hash_keys.default(indices, steps, table, slots):
                break
        used = (table >= 0).nonzero().squeeze(1)
        keys, order = table[used], torch.empty_like(used)
        self.argsort(keys, max(int(table.max()), 0) + 1, order)
        number_of_slot = numbers.new_empty(len(table))
        number_of_slot[used[order]] = torch.arange(len(used), out=numbers.new_empty(len(used)))
        self.take(number_of_slot, slots, numbers)
        return keys[order]

    def argsort(self, keys: Tensor, bound: int, perm: Tensor) -> None:
        native.argsort.default(keys, bound, perm)

    def sort_into_tiles(
        self, indices: Tensor, values: Tensor, grid: TileGrid, out: SortedEntries
    ) -> bool:
        # The sort only moves values, so any dtype of four or eight bytes can be viewed as a float.
        dtype = {4: torch.float32, 8: torch.float64}.get(values.itemsize)
        if dtype is None:
            return super().sort_into_tiles(indices, values, grid, out)
        return native.sort_into_tiles.default(
            indices, values.contiguous().view(dtype), grid.shifts, grid.steps,
            out.coordinates, out.values.view(dtype), out.tile_starts,
        )  # fmt: skip

    def merge_repeats(self, entries: SortedEntries, rule: str) -> SortedEntries:
        coordinates, values, tile_starts = entries
        if values.dtype not in (torch.float32, torch.float64):
            return super().merge_repeats(entries, rule)
        native.merge_repeats.default(coordinates, values, MERGING_RULES.index(rule), tile_starts)
        count = int(tile_starts[-1])
        # If many entries were merged, copy the rest out. A view would keep all the memory.
        if count < _LEAST_USED_SHARE * len(values):
            return SortedEntries(copy_of(coordinates[:count]), copy_of(values[:count]), tile_starts)
        return SortedEntries(coordinates[:count], values[:count], tile_starts)

    def pack_keys(self, coordinates: Tensor, shifts: Sequence[int], keys: Tensor) -> None:
        native.pack_keys.default(coordinates, shifts, keys)

    def unpack_keys(
        self,
        keys: Tensor,
        shifts: Sequence[int],
        tile_starts: Tensor,
        corners: Tensor,
        shape: Sequence[int],
        coordinates: Tensor,
    ) -> bool:
        return native.unpack_keys.default(keys, shifts, tile_starts, corners, shape, coordinates)

    def hash_cells(self, indices: Tensor, hashing: Hashing, out: Tensor) -> None:
        native.hash_cells.default(indices, *hashing, out)

    def add_fiber_squares(
        self, indices: Tensor, values: Tensor, hashing: Hashing, table: Tensor
    ) -> None:
        native.add_fiber_squares.default(indices, values.contiguous(), *hashing, table)

    def draw_entries(
        self, indices: Tensor, values: Tensor, hashing: Hashing, lots: Lots
    ) -> tuple[Tensor, Tensor]:
        priorities = values.new_empty(lots.size, dtype=torch.float32)
        positions = torch.empty_like(priorities, dtype=torch.int64)
        native.draw_entries.default(
            indices, values.contiguous(), *hashing, *lots, priorities, positions
        )
        return priorities, positions

    def add_sparse_gram(self, factor: SparseFactor, length: int, out: Tensor) -> None:
        native.add_sparse_gram.default(*factor, length, out)

    def sparse_mttkrp(
        self,
        indices: Tensor,
        values: Tensor,
        shape: Sequence[int],
        factors: Sequence[SparseFactor],
        mode: int,
        wanted: Tensor,
    ) -> SparseFactor:
        vectors = zip(*factors, strict=True)
        found = native.sparse_mttkrp.default(
            indices, values.contiguous(), shape, *vectors, mode, wanted
        )
        panels = [SparseFactor(*found[first : first + 3]) for first in range(0, len(found), 3)]
        return SparseFactor.joined(panels)

    def count_terms(
        self,
        cells: Tensor,
        shape: Sequence[int],
        factors: Sequence[SparseFactor],
        mode: int,
        width: int,
    ) -> Tensor:
        counts = cells.new_empty(width)
        native.count_terms.default(cells, shape, *zip(*factors, strict=True), mode, counts)
        return counts

    def renew_columns(
        self, old: SparseFactor, product: SparseFactor, renewal: Renewal, lengths: Tensor
    ) -> SparseFactor:
        return SparseFactor(*native.renew_columns.default(old, product, *renewal, lengths))

    def parse_lines(self, block: bytes, order: int, delimiter: str) -> ParsedLines:
        room = len(block) // (2 * (order + 1)) + 1
        # Torch's aligned allocations would fragment the heap, by more than the tensor's size.
        indices, values = np.empty((order, room), np.int64), np.empty(room)
        text = torch.frombuffer(bytearray(block), dtype=torch.uint8)
        count, lines, faulty = native.parse_lines.default(
            text, ord(delimiter), torch.from_numpy(indices), torch.from_numpy(values)
        )
        return ParsedLines(indices[:, :count], values[:count], lines, faulty)

    def format_lines(self, indices: Tensor, values: Tensor) -> bytes:
        room = (indices.numel() + values.numel()) * _FIELD_BYTES
        text = values.new_empty(room, dtype=torch.uint8)
        length = native.format_lines.default(indices.contiguous(), values.contiguous(), text)
        return text[:length].numpy().tobytes()
