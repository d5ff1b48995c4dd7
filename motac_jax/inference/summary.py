"""A fit's summary, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence

from motac_jax.inference.record import FitRecord


def _heading(fit: FitRecord) -> list[str]:
    data = fit.data
    family = "Poisson" if fit.model.family.dispersion is None else "Negative binomial"
    state = "Converged" if fit.converged else "DID NOT CONVERGE"
    return [
        f"{family} Hawkes fit: {data.totals.sum():,} events, {data.counts.n_cells:,} cells, "
        f"{data.scored.sum():,} scored steps",
        f"{state} after {fit.solution.evaluations} evaluations on the {fit.plan.name} path",
        f"Log-likelihood {fit.log_likelihood:,.2f}, AIC {fit.aic:,.1f}",
        f"Branching bound {fit.branching_bound:.3f}, spectral radius {fit.spectral_radius:.3f}",
    ]


def _table(fit: FitRecord) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "std. error", "95% interval")]
    for name, (value, se, low, high) in fit.estimates.items():
        spread = f"{se:.2g}", f"{low:.4g} to {high:.4g}"
        if name not in fit.fitted_scalars:
            spread = "", "held fixed"
        elif not math.isfinite(se):
            spread = "", "at a boundary" if math.isnan(se) else "not identified"
        rows.append((name, f"{value:.4g}", *spread))
    return rows


def as_text(fit: FitRecord, findings: Sequence[str]) -> str:
    """Plain text, 80 columns wide."""
    rows = _table(fit)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    notes = [textwrap.fill(f"- {line}", 80, subsequent_indent="  ") for line in findings]
    return "\n\n".join("\n".join(part) for part in (_heading(fit), table, notes))


def as_html(fit: FitRecord, findings: Sequence[str]) -> str:
    """An HTML fragment."""

    def each(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *body = _table(fit)
    rows = "".join(f"<tr>{each('td', row)}</tr>" for row in body)
    return (
        f"<p>{'<br>'.join(map(html.escape, _heading(fit)))}</p>"
        f"<table><tr>{each('th', head)}</tr>{rows}</table><ul>{each('li', findings)}</ul>"
    )
