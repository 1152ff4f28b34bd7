"""A model as a notebook shows it: a summary, and its first components' heaviest labels."""

from html import escape

from ..results import CPModel, Fitted
from ..results.labels import heaviest, mode_names, printable, shortened
from .frames import LEAST_SHARE, shown_factors
from .ranks import held_out_name

_COMPONENTS, _LABELS, _CHARACTERS = 8, 3, 40


def as_html(model: Fitted) -> str:
    names = [_text(name) for name in mode_names(model.labels, len(model.factors))]
    modes = " × ".join(f"{n:,} {name}" for n, name in zip(model._shape, names, strict=True))
    summary = f"<p><b>{type(model).__name__}</b> of {modes}<br>{'; '.join(_facts(model))}</p>"
    return f"<div>{summary}{_components(model, names) if isinstance(model, CPModel) else ''}</div>"


def _text(label: object) -> str:
    """Keeps a user's text from being read as HTML, or as MathJax's mathematics."""
    text = escape(shortened(printable(str(label)), _CHARACTERS))
    return f'<bdi class="tex2jax_ignore mathjax_ignore">{text}</bdi>'


def _facts(model: Fitted) -> list[str]:
    if isinstance(model, CPModel):
        loss = model._objective.loss.name
        facts = [f"rank {len(model.weights)}"]
        facts += ["least squares (gaussian loss)" if loss == "gaussian" else f"{escape(loss)} loss"]
        facts += ["unstored cells unknown"] * (model._objective.unstored == "missing")
    else:
        facts = [f"ranks {tuple(model[0].shape)}", "least squares"]
    if model.history:
        last = model.history[-1]
        facts += [f"loss {last.loss:.6g}" if last.fit is None else f"fit {last.fit:.4g}"]
        ending = "converged" if model.converged else "not converged"
        facts += [f"{ending} after {len(model.history):,} iterations"]
    if isinstance(model, CPModel) and model.held_out is not None:
        facts += [f"{held_out_name(model)} {model.held_out:.4g}"]
    return facts


def _components(model: CPModel, names: list[str]) -> str:
    factors, form = shown_factors(model)
    rows = [_row("th", ["component", "share", *names])]
    for r, share in enumerate(model.shares[:_COMPONENTS].tolist()):
        cells = [str(r + 1), f"{share:.1%}"]
        for mode, factor in enumerate(factors):
            top = heaviest(factor[:, r].detach(), model._row_names(mode), _LABELS, LEAST_SHARE)
            cells.append("<br>".join(f"{_text(label)} ({value:{form}})" for label, value in top))
        rows.append(_row("td", cells))
    more = len(model.weights) - _COMPONENTS
    note = f"<p>There are {more:,} more components; to_frame() lists them all.</p>" * (more > 0)
    return f"<table>{''.join(rows)}</table>{note}"


def _row(tag: str, cells: list[str]) -> str:
    marked = (f'<{tag} style="text-align:left;vertical-align:top">{cell}</{tag}>' for cell in cells)
    return f"<tr>{''.join(marked)}</tr>"
