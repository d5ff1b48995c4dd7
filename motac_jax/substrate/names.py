"""What to call each cell, for people."""

from collections import Counter

import numpy as np

from motac_jax.substrate.substrate import Substrate


def place_names(substrate: Substrate) -> list[str]:
    """A distinct name for each cell: its area's, or its street, its coordinates or its number.

    Cells that share a street are told apart by the street of a cell beside them, and failing
    that by their numbers.
    """
    if substrate.names:
        return list(substrate.names)
    if substrate.lon is None or substrate.lat is None:
        return [f"Cell {cell}" for cell in range(substrate.n_cells)]
    streets = _told_apart(substrate) if substrate.streets else [""] * substrate.n_cells
    places = zip(streets, substrate.lon.tolist(), substrate.lat.tolist(), strict=True)
    names = [street or _coordinates(lon, lat) for street, lon, lat in places]
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{name} (cell {cell})" for cell, name in enumerate(names)]


def _coordinates(lon: float, lat: float) -> str:
    return f"{abs(lat):.4f}°{'NS'[lat < 0]} {abs(lon):.4f}°{'EW'[lon < 0]}"


def _told_apart(substrate: Substrate) -> list[str]:
    streets, uses = substrate.streets, Counter(substrate.streets)
    links = substrate.adjacency() + substrate.adjacency(corners=True)  # 2 at a side, 1 at a corner
    row = np.repeat(np.arange(len(streets)), np.diff(links.indptr))
    beside = links.indices[np.lexsort((links.indices, -links.data, row))].tolist()
    names, taken = list(streets), set(streets)
    for cell, street in enumerate(streets):
        if street and uses[street] > 1:
            others = (streets[each] for each in beside[links.indptr[cell] : links.indptr[cell + 1]])
            offers = (f"{street} near {other}" for other in others if other not in ("", street))
            names[cell] = next((name for name in offers if name not in taken), "")
            taken.add(names[cell])
            names[cell] = names[cell] or f"{street} (cell {cell})"
    return names
