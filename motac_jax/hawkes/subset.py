"""A model on some of its cells."""

from typing import Any

import jax
import numpy as np

from motac_jax.hawkes.model import RoadHawkes, checked
from motac_jax.substrate.subset import only_cells
from motac_jax.support.arrays import with_fields


def model_on_cells(model: RoadHawkes, cells: np.ndarray) -> RoadHawkes:
    """`model` with the μ, κ, covariates, exposure and travel times of these `cells` alone."""

    def rows(values: Any) -> Any:
        return values[cells] if np.shape(values)[:1] == (model.substrate.n_cells,) else values

    by_cell = {
        name: jax.tree.map(rows, getattr(model, name))
        for name in ("mu", "family", "baseline", "recording")
    }
    return checked(
        with_fields(model, substrate=only_cells(model.substrate, cells), _what_if=None, **by_cell)
    )
