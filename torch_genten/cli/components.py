"""A model's components as text."""

from ..results import CPModel
from ..results.labels import heaviest, mode_names, printable
from ..results.measures import upright_signs

# Labels lighter than this share of a column's heaviest are left out.
_LEAST_SHARE = 0.05


def describe_components(model: CPModel, count: int, index_base: int) -> str:
    """Lists each component's heaviest rows. Those without labels count from `index_base`."""
    names, factors = mode_names(model.labels, len(model.factors)), model.factors
    signs = upright_signs(factors)
    width, lines = max(len(printable(name)) for name in names), []
    for r, weight in enumerate(model.weights.tolist()):
        lines.append(f"\ncomponent {r + 1}, weight {weight:.4g}")
        for name, factor, sign in zip(names, factors, signs, strict=True):
            labels = (
                model.labels[name] if model.labels else range(index_base, index_base + len(factor))
            )
            top = heaviest(factor[:, r] * sign[r], labels, count, _LEAST_SHARE)
            listed = "; ".join(f"{label} ({value:.2f})" for label, value in top)
            lines.append(f"  {printable(name):{width}}  {listed}")
    return "\n".join(lines)
