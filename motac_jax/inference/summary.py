"""A fit's summary, for a terminal and for a notebook."""

import html
import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from motac_jax.inference.result import FitResult


def _heading(result: "FitResult") -> list[str]:
    problem = result._problem
    family = "Poisson" if result.model.family.dispersion is None else "Negative binomial"
    state = "Converged" if result.converged else "DID NOT CONVERGE"
    return [
        f"{family} Hawkes fit: {problem.totals.sum():,} events, {problem.counts.n_cells:,} cells, "
        f"{problem.scored.sum():,} scored steps",
        f"{state} after {result.iterations} evaluations on the {result.path} path",
        f"Log-likelihood {result.log_likelihood:,.2f}, AIC {result.aic:,.1f}",
        f"Branching bound {result.branching_bound:.3f}, "
        f"spectral radius {result.spectral_radius:.3f}",
    ]


def _table(result: "FitResult") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "std. error", "95% interval")]
    for name, (value, se, low, high) in result.estimates.items():
        spread = f"{se:.2g}", f"{low:.4g} to {high:.4g}"
        if result._scalars[name].coordinate is None:
            spread = "", "held fixed"
        elif not math.isfinite(se):
            spread = "", "at a boundary" if math.isnan(se) else "not identified"
        rows.append((name, f"{value:.4g}", *spread))
    return rows


def as_text(result: "FitResult") -> str:
    """Plain text, 80 columns wide."""
    rows = _table(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    notes = [textwrap.fill(f"- {line}", 80, subsequent_indent="  ") for line in result.findings]
    return "\n\n".join("\n".join(part) for part in (_heading(result), table, notes))


def as_html(result: "FitResult") -> str:
    """An HTML fragment."""

    def each(tag: str, texts: tuple[str, ...]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *body = _table(result)
    rows = "".join(f"<tr>{each('td', row)}</tr>" for row in body)
    return (
        f"<p>{'<br>'.join(map(html.escape, _heading(result)))}</p>"
        f"<table><tr>{each('th', head)}</tr>{rows}</table><ul>{each('li', result.findings)}</ul>"
    )
