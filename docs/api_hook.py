"""An MkDocs hook that fills the API reference from the package's public names."""

from typing import Any

import motac_jax as mj

_SECTIONS = {
    "Events, cells and counts": ("reading", "data", "substrate", "synthetic"),
    "The Hawkes model": ("hawkes",),
    "Fitting": ("inference", "likelihood"),
    "Forecasters": ("models", "probability"),
    "Backtests and scores": ("evaluation",),
    "Plots and the report": ("report",),
    "Updates": ("updating",),
    "Files": ("storage",),
    "Errors and warnings": ("support",),
}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Add a directive for each name. One that belongs to no section fails the build."""
    if page.file.src_uri != "api.md":
        return markdown
    title_of = {part: title for title, parts in _SECTIONS.items() for part in parts}
    sections = {title: [f"## {title}"] for title in _SECTIONS}
    for name in mj.__all__:
        module = getattr(mj, name).__module__
        sections[title_of[module.split(".")[1]]].append(f"::: {module}.{name}")
    return "\n\n".join([markdown, *(line for lines in sections.values() for line in lines)])
