"""A model on some of its cells."""

from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.model import RoadHawkes, checked
from motac_jax.substrate.subset import only_cells
from motac_jax.support.arrays import with_fields


def model_on_cells(model: RoadHawkes, cells: np.ndarray) -> RoadHawkes:
    """`model` with all that it has by cell, and its travel times, for these `cells` alone."""

    def rows(values: Any) -> Any:
        return values[cells] if np.shape(values)[:1] == (model.substrate.n_cells,) else values

    by_cell = {
        name: jax.tree.map(rows, getattr(model, name))
        for name in ("mu", "family", "baseline", "recording")
    }
    by_cell["drift"] = model.drift and with_fields(
        model.drift, start=jax.tree.map(rows, model.drift.start)
    )
    return checked(
        with_fields(model, substrate=only_cells(model.substrate, cells), _what_if=None, **by_cell)
    )
