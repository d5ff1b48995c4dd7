"""A fit's summary, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from motac_jax.hawkes.parts.families import distribution_of
from motac_jax.inference.results.naming import short_names
from motac_jax.inference.results.record import FitRecord
from motac_jax.substrate.substrate import has_no_geography, noun_of
from motac_jax.substrate.values import counted

Row = tuple[str, ...]


class Section(NamedTuple):
    """Some lines, a table under its first row, and a list of findings."""

    heading: Sequence[str]
    table: Sequence[Row]
    findings: Sequence[str]


def section_of(fit: FitRecord, findings: Sequence[str]) -> Section:
    """The summary of a fit of one type."""
    data = fit.data
    heading = [
        f"{family_name(fit)} Hawkes fit: {data.totals.sum():,} events, "
        f"{counted(data.counts.n_cells, noun_of(data.substrate))}, "
        f"{data.scored.sum():,} scored steps",
        f"{state_of(fit)} after {fit.solution.evaluations} evaluations on the {fit.plan.name} path",
        *quality(fit),
    ]
    return Section(heading, list(parameter_rows(fit)), findings)


def family_name(fit: FitRecord) -> str:
    """The count distribution in words."""
    return distribution_of(fit.model.family).name


def state_of(fit: Any) -> str:
    """Whether a fit converged, in words."""
    return "Converged" if fit.converged else "DID NOT CONVERGE"


def quality(fit: Any) -> list[str]:
    """A fit's likelihood and its stability."""
    return [
        f"Log-likelihood {fit.log_likelihood:,.2f}, AIC {fit.aic:,.1f}",
        f"Branching bound {fit.branching_bound:.3f}, spectral radius {fit.spectral_radius:.3f}",
    ]


def parameter_rows(fit: FitRecord) -> Iterator[Row]:
    """The table of estimates. Places with no geography have no use for the kernel's."""
    full_names, is_alone = short_names(fit.model), has_no_geography(fit.model.substrate)
    yield "parameter", "estimate", "std. error", "95% interval"
    for name, (value, se, low, high) in fit.estimates.items():
        if is_alone and full_names[name].startswith("kernel."):
            continue
        spread = f"{se:.2g}", f"{low:.4g} to {high:.4g}"
        if name not in fit.fitted_scalars:
            spread = "", "held fixed"
        elif not math.isfinite(se):
            spread = "", "at a boundary" if math.isnan(se) else "not identified"
        yield name, f"{value:.4g}", *spread


def as_text(*sections: Section) -> str:
    """Plain text, 80 columns wide."""
    parts: list[Sequence[str]] = []
    for heading, rows, findings in sections:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        notes = [textwrap.fill(f"- {line}", 80, subsequent_indent="  ") for line in findings]
        parts += [heading, table, notes]
    return "\n\n".join(map("\n".join, parts))


def as_html(*sections: Section) -> str:
    """An HTML fragment."""

    def each(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    return "".join(
        f"<p>{'<br>'.join(map(html.escape, heading))}</p><table><tr>{each('th', head)}</tr>"
        + "".join(f"<tr>{each('td', row)}</tr>" for row in body)
        + f"</table><ul>{each('li', findings)}</ul>"
        for heading, (head, *body), findings in sections
    )
