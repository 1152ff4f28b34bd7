"""What `compress` did."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..results.labels import printable

_LISTED_OUTPUTS = 8


class Change(NamedTuple):
    """A count in the original model, and in the compressed one."""

    before: int
    after: int


@dataclass(frozen=True)
class LayerReport:
    """What happened to one layer.

    Errors are relative. `output_error` is on the calibration batches, and None without them.
    """

    name: str
    rank: int | None
    parameters: Change
    multiply_adds: Change
    weight_error: float
    output_error: float | None
    skipped: str | None


class Left(NamedTuple):
    """A module whose parameters stay as they were, with their share of the original model's."""

    name: str
    parameters: int
    share: float
    reason: str


class Comparison(NamedTuple):
    """A trial of one CP model of several weights, stacked along `mode`, against an SVD of each.

    The errors are relative: of the model's output when only these layers are replaced, or without
    calibration of the weights.
    """

    mode: str
    layers: tuple[str, ...]
    cp_parameters: int
    svd_parameters: int
    cp_error: float
    svd_error: float
    kept: bool


class OutputReport(NamedTuple):
    """One tensor that the model returns, and its relative error.

    If it may be logits, `agreement` is the share of `compared` samples or positions that keep their
    top class. Else it is None.
    """

    name: str
    error: float
    agreement: float | None
    compared: int


class Timing(NamedTuple):
    """Each model's median time in seconds, over `runs` calls on a batch of `samples` samples.

    `widened` says that models in half precision were timed in float32.
    """

    before: float
    after: float
    samples: int
    runs: int
    widened: bool = False


@dataclass(frozen=True)
class Report:
    """What `compress` did to a network, and how much its output has changed. It prints as a table.

    Every count of parameters or multiply-adds is a named pair, `before` and `after`. Every error is
    relative: the norm of the difference, divided by the norm of the original.

    Attributes:
        layers: an entry for each chosen layer, with its `name`, `rank`, `parameters`,
            `multiply_adds`, `weight_error`, `output_error` and `skipped`. For a layer that was not
            replaced, `rank` is None and `skipped` gives the reason. With calibration a layer is
            fitted to its outputs, so its `weight_error` can be large. Without calibration,
            `output_error` is None.
        parameters: the total parameters of the chosen layers that could be replaced, which are
            those that count towards `ratio`.
        multiply_adds: the total multiply-adds of those layers.
        model_parameters: the parameters of the whole model.
        model_multiply_adds: the multiply-adds of the whole model, in matrix products, convolutions,
            attention and recurrent layers. Without calibration, only its convolutions, linear
            layers and recurrent layers are counted.
        per_sample: whether multiply-adds are for one sample of the first batch. It is False without
            calibration, when the input's size is not known. They are then for one output position
            of each layer.
        left: an entry for each module that keeps its parameters, chosen or not, with its `name`,
            its number of `parameters`, their `share` of the original model's, and the `reason`.
        output_error: the largest error among `outputs`, or None if there are none.
        held_out: the number of samples on which `outputs` were measured, and which were kept out of
            the fitting. It is 0 without calibration, or if the only batch could not be split and so
            served for both.
        comparisons: an entry for each trial of shared factors against separate SVDs. It has the
            `mode` along which the weights were stacked (`"projections"`, `"heads"` or `"depth"`),
            the names of the `layers`, `cp_parameters`, `svd_parameters`, `cp_error`, `svd_error`,
            and whether the shared factors were `kept`.
        outputs: an entry for each floating-point tensor that the model returns, with its `name` and
            `error`. If the tensor may be logits, `agreement` is the share of the `compared` samples
            or positions that keep their top class, and otherwise it is None. There are no entries
            without calibration.
        seconds: the measured time of the first calibration batch, `before` and `after`, with both
            models through `for_inference`. It is the median of up to 15 `runs`, or as many as fit
            in one second, or in three for `speedup`. `samples` is the size of the batch, and
            `widened` says whether half precision was timed in float32. It is None without
            calibration, or if the timing failed.

    Example:
        >>> linear = torch.nn.Linear(64, 64, bias=False)
        >>> linear.weight.data = torch.randn(64, 4) @ torch.randn(4, 64)  # a weight of rank 4
        >>> smaller, report = genten.nn.compress(linear, ratio=4, layers="*")
        >>> report.parameters
        Change(before=4096, after=1024)
        >>> report.layers[0].rank, report.layers[0].weight_error < 0.001
        (8, True)
    """

    layers: list[LayerReport]
    parameters: Change
    multiply_adds: Change
    model_parameters: Change
    model_multiply_adds: Change
    per_sample: bool
    left: tuple[Left, ...] = ()
    output_error: float | None = None
    held_out: int = 0
    comparisons: tuple[Comparison, ...] = ()
    outputs: tuple[OutputReport, ...] = ()
    seconds: Timing | None = field(default=None, compare=False)

    @property
    def agreement(self) -> float | None:
        """The share of held-out samples or positions that keep their top class.

        It is that of the first output that is named as logits, or else of the first that may be
        logits. It is None if there is no such output, or there was no calibration.
        """
        ranked = sorted(self.outputs, key=lambda output: "logit" not in output.name)
        return next((output.agreement for output in ranked if output.compared), None)

    def __repr__(self) -> str:
        counts = ("parameters", "after", "ratio", "multiply-adds", "after", "ratio")
        rows = [
            ["layer", "rank", *counts, "weight error", "output error"],
            *map(_row, self.layers),
            ["chosen layers", "", *_cells(self.parameters, self.multiply_adds), "", ""],
            ["whole model", "", *_cells(self.model_parameters, self.model_multiply_adds), "", ""],
        ]
        notes = list(map(_note, self.layers))
        rows = [row[: None if self.per_sample else -1] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            + note
            for row, note in zip(rows, ["", *notes, "", ""], strict=True)
        ]
        rule = "-" * len(lines[0])
        unit = "one sample" if self.per_sample else "one output position of each layer"
        table = [lines[0], rule, *lines[1:-2], rule, *lines[-2:], f"Multiply-adds are for {unit}."]
        details = [*_lines_on_sharing(self), *_lines_on_what_is_left(self.left)]
        return "\n".join(
            [*table, *details, *_lines_on_the_outputs(self), *_lines_on_time(self.seconds)]
        )


def _cells(*changes: Change) -> list[str]:
    return [
        text
        for before, after in changes
        for text in (f"{before:,}", f"{after:,}", f"{before / after:.2f}x" if after else "")
    ]


def _row(layer: LayerReport) -> list[str]:
    errors = (None, None) if layer.skipped else (layer.weight_error, layer.output_error)
    return [
        printable(layer.name or "(the module)"),
        str(layer.rank or ""),
        *_cells(layer.parameters, layer.multiply_adds),
        *("" if error is None else f"{error:.3f}" for error in errors),
    ]


def _note(layer: LayerReport) -> str:
    if layer.skipped:
        return f"  skipped: {printable(layer.skipped)}"
    return "  does more work" if layer.multiply_adds.after > layer.multiply_adds.before else ""


def _lines_on_sharing(report: Report) -> list[str]:
    lines = [
        f"  {'kept' if c.kept else 'lost'}  {c.cp_error:.4f} against {c.svd_error:.4f}  "
        f"over {c.mode:11}  {', '.join(map(printable, c.layers))}"
        for c in report.comparisons
    ]
    what = "the model's output" if report.per_sample else "the weights"
    heading = f"CP with shared factors against SVDs of as many parameters, by the error of {what}:"
    return [heading, *lines] if lines else []


def _lines_on_what_is_left(left: Sequence[Left]) -> list[str]:
    """Gives a line to each reason, the one that holds the most parameters first."""
    by_reason = collections.defaultdict(list)
    for module in sorted(left, key=lambda module: -module.parameters):
        by_reason[module.reason].append(module)
    lines = []
    for reason, modules in sorted(
        by_reason.items(), key=lambda item: -sum(m.share for m in item[1])
    ):
        names = ", ".join(printable(module.name or "(the module)") for module in modules[:2])
        more = f" and {len(modules) - 2:,} more" * (len(modules) > 2)
        share = sum(module.share for module in modules)
        lines.append(f"{share:8.2%}  {names}{more}: {printable(reason)}")
    return ["Left as they were, by share of the original's parameters:", *lines] if lines else []


def _describe(output: OutputReport) -> str:
    text = f"{printable(output.name)}: relative error {output.error:.3f}"
    if output.agreement is None:
        return text
    return f"{text}, and the same top class in {output.agreement:.0%} of {output.compared:,} cases"


def _lines_on_the_outputs(report: Report) -> list[str]:
    if report.output_error is None:
        why = "no tensor that it returns can be compared" if report.per_sample else "no calibration"
        return [f"The error of the model's output is not known: {why}."]
    where = "the batch that was fitted, since it cannot be split"
    if report.held_out:
        where = f"{report.held_out:,} sample{'s' * (report.held_out > 1)} kept out of the fitting"
    worst_first = sorted(report.outputs, key=lambda output: -output.error)
    lines = [f"  {_describe(output)}" for output in worst_first[:_LISTED_OUTPUTS]]
    if more := len(worst_first) - len(lines):
        lines.append(f"  and {more:,} more, with errors no larger")
    error = report.output_error
    return [f"The model's output has a relative error of {error:.3f}, on {where}.", *lines]


def _lines_on_time(seconds: Timing | None) -> list[str]:
    if seconds is None:
        return []
    runs = f"the median of {seconds.runs} runs" if seconds.runs > 1 else "a single run"
    return [
        f"After for_inference, a batch of {seconds.samples:,} takes {1000 * seconds.after:,.1f} ms "
        f"in place of {1000 * seconds.before:,.1f}: a speed-up of "
        f"{seconds.before / seconds.after:.2f}, in {runs}{' in float32' * seconds.widened}."
    ]
