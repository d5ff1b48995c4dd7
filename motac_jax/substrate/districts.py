"""Polygons over which the cells of a substrate are summed."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from motac_jax.substrate import earth
from motac_jax.substrate.areas import Areas
from motac_jax.substrate.substrate import Substrate, has_only_names, noun_of
from motac_jax.substrate.values import counted
from motac_jax.support.errors import DataWarning, InputError
from motac_jax.support.labels import listing

NO_DISTRICT = "(no district)"


@dataclass(frozen=True, eq=False)
class Districts:
    """Named polygons, and the cells that belong to each. `read_districts` makes them.

    Attributes:
        areas: The polygons, with their `names` and Shapely `shapes`.
        of_cell: Each cell's district as a position in `areas.names`, or -1 for none; `(cells,)`.
        notes: What was chosen or repaired in reading them, in words.
    """

    areas: Areas
    of_cell: np.ndarray
    notes: tuple[str, ...] = ()


def read_districts(
    source: Any,
    substrate: Substrate,
    id: str | None = None,
    *,
    layer: str | None = None,
    crs: Any = None,
) -> Districts:
    """Read polygons, and give each cell wholly to the one that holds its centre.

    A centre on a border goes to the district to its east or, failing that, its north. One
    `DataWarning` names the districts that hold no centre, and so have no totals.

    Args:
        source: Polygons in any form that `Substrate.from_areas` takes, with the same repairs.
        substrate: The cells of a grid, or areas that are smaller than the districts.
        id: The column of names or codes. A source with no columns is numbered from 1.
        layer: Which layer to read, in a file with several.
        crs: The polygons' coordinate system, where the file's own is missing or wrong.
    """
    from motac_jax.substrate.readers.polygons import read_areas

    if not isinstance(substrate, Substrate):
        raise InputError(
            f"read_districts takes the polygons and then a Substrate, not "
            f"{type(substrate).__name__}; pass counts.substrate"
        )
    if has_only_names(substrate):
        raise InputError(
            "these areas have names and no shapes, so no district can hold them; leave out the "
            "districts (--districts), or fit with the areas' shapes (--areas, Substrate.from_areas)"
        )
    if substrate.lon is None or substrate.lat is None or substrate.bbox is None:
        raise InputError("districts need cell centres; give lon= and lat= with the travel times")
    areas, notes = read_areas(source, id, layer=layer, crs=crs, noun="district")
    of_cell, noun = areas.locate(substrate.lon, substrate.lat), noun_of(substrate)
    if (of_cell < 0).all():
        raise InputError(
            f"no district (W,S,E,N {earth.describe(areas.bbox)}) holds the centre of any {noun} "
            f"({earth.describe(substrate.bbox)}); check the file and its crs= (--districts-crs)"
        )
    if len(empty := np.setdiff1d(np.arange(len(areas.names)), of_cell)):
        warnings.warn(
            f"there are no totals for {counted(len(empty), 'district')} with the centre of no "
            f"{noun}: {listing((areas.names[each] for each in empty), 6)}. If the forecast should "
            f"cover them, fit it on smaller {noun}s, or on the districts as its areas (--areas).",
            DataWarning,
            stacklevel=2,
        )
    return Districts(areas, of_cell, notes)


def district_of_cell(districts: Districts, n_cells: int) -> np.ndarray:
    """`districts.of_cell`, if a caller's `districts=` are for counts of `n_cells` cells."""
    if not isinstance(districts, Districts):
        raise InputError(
            f"districts= takes Districts, not {type(districts).__name__}; make them with "
            "read_districts(source, counts.substrate, id)"
        )
    if len(districts.of_cell) != n_cells:
        raise InputError(
            f"the districts were read for {len(districts.of_cell):,} cells but the counts have "
            f"{n_cells:,}; give read_districts the substrate of these counts"
        )
    return districts.of_cell
