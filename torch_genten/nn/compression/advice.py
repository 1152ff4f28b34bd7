"""Warnings about a compressed model, each with the option to try."""

from collections.abc import Collection

from ...support.alerts import warn
from ..report import Report
from .selection import Choice

# A model that keeps this share of its parameters has barely shrunk.
_BARELY_SMALLER = 0.95
# Warn above this relative error in the output. At half this error ResNet-50 keeps nine in ten of
# its top classes, and at twice this error it keeps half of them.
_BADLY_CHANGED = 0.3
# Timings vary, so only a speed-up below this share of the one that was asked for is a miss.
_SHORT_OF_THE_SPEED = 0.8
# Warn above this relative error in an embedding table. At 0.17, t5-small's table, calibrated on
# German, doubles the loss on French.
_POOR_TABLE = 0.1
# Warn below this agreement even if the error is small, since close classes swap places easily.
_FEW_AGREE = 0.5
# Without calibration, warn if any one weight has a larger error: it may be the model's word table.
_BADLY_FITTED = 0.2


def warn_of_a_poor_result(report: Report, layers: Choice, speedup: float | None) -> None:
    holds_most = report.parameters.before > report.model_parameters.before / 2
    goal = "ratio" if speedup is None else "speedup"
    _warn_if_badly_changed(report, goal, may_widen=layers != "*" and not holds_most)
    _warn_if_more_work(report)
    if speedup is None:
        _warn_if_barely_smaller(report, layers, holds_most)
    else:
        _warn_if_slower_than_asked(report, speedup)


def warn_of_unseen_tokens(report: Report, tables: Collection[str]) -> None:
    """Warns of a poorly fitted table, whose harm to unseen tokens the held-out samples miss."""
    rows = [layer for layer in report.layers if layer.name in tables]
    worst = max(rows, key=lambda layer: layer.weight_error, default=None)
    if report.per_sample and worst is not None and worst.weight_error > _POOR_TABLE:
        warn(
            f"the table {worst.name or 'that was given'} favours the tokens in the calibration, "
            f"and its rows have a relative error of {worst.weight_error:.2f}. Another language or "
            "subject may fare far worse than the report says. Calibrate on it too, or leave the "
            "table out of layers."
        )


def _warn_if_slower_than_asked(report: Report, speedup: float) -> None:
    seconds = report.seconds
    if seconds is not None and seconds.before / seconds.after < _SHORT_OF_THE_SPEED * speedup:
        warn(
            f"speedup is {speedup:g}, but the model ran {seconds.before / seconds.after:.2f} times "
            "as fast here. The ranks are priced for a few idle cores of a CPU, so another device, "
            "or a busy one, may need a higher speedup."
        )


def _warn_if_barely_smaller(report: Report, layers: Choice, holds_most: bool) -> None:
    before, after = report.model_parameters
    if after < _BARELY_SMALLER * before:
        return
    if holds_most:
        advice = "Raise ratio."
    elif layers == "*" or not report.parameters.before:
        largest = max(report.layers, key=lambda r: bool(r.skipped) * r.parameters.before)
        example = f", such as {largest.name or 'the layer'}: {largest.skipped}" * bool(
            largest.skipped
        )
        advice = f"The report says why the rest are left{example}."
    else:
        advice = "Try layers='*', and see the report for what is left."
    share = report.parameters.before / max(before, 1)
    warn(
        f"the model has shrunk only from {before:,} to {after:,} parameters. The layers that "
        f"could be replaced hold {share:.1%} of them. {advice}"
    )


def _warn_if_badly_changed(report: Report, goal: str, may_widen: bool) -> None:
    advice = f"Try a lower {goal}" + ", with layers='*' to spread it over more layers" * may_widen
    if report.output_error is not None:
        if report.output_error > _BADLY_CHANGED:
            warn(
                f"the model's output is badly changed: its relative error is "
                f"{report.output_error:.2f}. {advice}, or train the result further."
            )
        elif report.agreement is not None and report.agreement < _FEW_AGREE:
            warn(
                f"the model's output is badly changed: only {report.agreement:.0%} of its top "
                f"classes are the same. {advice}, or train the result further."
            )
    elif not report.per_sample:
        error = max((layer.weight_error for layer in report.layers), default=0)
        if error > _BADLY_FITTED:
            warn(
                f"a weight has a relative error of {error:.2f}, so the model's output may be badly "
                "changed. Pass calibration, which lowers that output's error and measures it."
            )


def _warn_if_more_work(report: Report) -> None:
    # Tables are left out: a look-up has no multiply-adds, so every compressed table has more.
    slower = [r for r in report.layers if 0 < r.multiply_adds.before < r.multiply_adds.after]
    if not slower:
        return
    worst = max(slower, key=lambda layer: layer.multiply_adds.after / layer.multiply_adds.before)
    before, after = worst.multiply_adds
    others = f", and {len(slower) - 1:,} more layers do more than before" * (len(slower) > 1)
    shares = any(c.kept and worst.name in c.layers for c in report.comparisons)
    cause = "Shared factors have high ranks, so pass shared_factors=False or" if shares else "Pass"
    warn(
        f"{worst.name or 'the layer'} is smaller, but does {after / before:.2f} times the "
        f"multiply-adds{others}. {cause} speedup in place of ratio if speed matters more."
    )
