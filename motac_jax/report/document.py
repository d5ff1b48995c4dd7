"""Filling a template in, as one HTML file that needs no network and no other file."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import motac_jax
from motac_jax.report.style import INK
from motac_jax.support.files import PathLike, atomic_path

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "motac-jax",
    "font.size": 10,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.edgecolor": "#aab2ba",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), "#aab2ba"),
}


def write_page(path: PathLike, template: str, scripts: Sequence[str], **values: Any) -> None:
    """Write the asset `template` with its `values`. No script but the assets `scripts` can run."""
    assets = jinja2.PackageLoader(__package__, "assets")
    environment = jinja2.Environment(
        loader=assets,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    script = "".join(assets.get_source(environment, name)[0] for name in ("page.js", *scripts))
    page = environment.get_template(template).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=motac_jax.__version__,
        **values,
    )
    with atomic_path(path) as scratch:
        scratch.write_bytes(page.encode(errors="replace"))  # file names may hold lone surrogates


def _number(value: Any, spec: str = ",") -> str:
    if value is None or np.isnan(value):
        return "–"
    return format(value, spec).replace("inf", "∞").replace("-", "−")


def as_image(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """What `draw(ax=...)` plots, as an SVG data URI of `size` inches."""
    text = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, so a glyph that matplotlib's fonts lack does no harm.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(text.getvalue()).decode()}"
