"""Travel times between areas, and the cutoff that suits them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from motac_jax.substrate import earth
from motac_jax.substrate.areas import Areas
from motac_jax.substrate.attachment import attach_areas
from motac_jax.substrate.matrices import median_speed_kmh, sorted_rows, straight_line_matrix
from motac_jax.substrate.network import Network
from motac_jax.substrate.routing import shortest_times
from motac_jax.substrate.values import counted
from motac_jax.support.labels import listing

_NEIGHBOURS = 20  # two to three rings of areas
_LEAST_CUTOFF_S = 300.0


def suitable_cutoff_s(lon: np.ndarray, lat: np.ndarray, speed_kmh: float) -> float:
    """The time in which the median area reaches 20 others, and at least 300 s.

    It grows, up to threefold, until the loneliest area reaches half as far again as its nearest.
    """
    if len(lon) < 2:
        return _LEAST_CUTOFF_S
    points = earth.geocentric(lon, lat)
    others = KDTree(points).query(points, [2, min(_NEIGHBOURS + 1, len(lon))])[1]
    nearest, furthest = (earth.distance_m(points, np.arange(len(lon)), each) for each in others.T)
    usual = np.median(furthest)
    seconds = max(3.6 * np.clip(1.5 * nearest.max(), usual, 3 * usual) / speed_kmh, _LEAST_CUTOFF_S)
    unit = 10 ** (np.floor(np.log10(seconds)) - 1)
    return float(np.ceil(seconds / unit) * unit)


def times_by_road(
    network: Network,
    areas: Areas,
    lon: np.ndarray,
    lat: np.ndarray,
    cutoff_s: float | None,
    usual_kmh: float,
) -> tuple[sparse.csr_array, dict[str, Any]]:
    """The times between areas with these centres, and the fields of their `Substrate`.

    An area with no road is joined to the others by straight lines, at the speed that the roads
    achieve as the crow flies; `usual_kmh` is a first guess of that.
    """
    cells = attach_areas(network, areas, np.c_[lon, lat])
    served, n, notes = cells.served, len(lon), network.notes + cells.notes

    def routed(limit_s: float) -> sparse.coo_array:
        return shortest_times(cells.graph, cells.anchors, lon[served], lat[served], limit_s).tocoo()

    trial_s = suitable_cutoff_s(lon, lat, usual_kmh) if cutoff_s is None else cutoff_s
    times = routed(trial_s)
    speed_kmh = median_speed_kmh(times.tocsr(), lon[served], lat[served]) or usual_kmh
    cutoff_s = suitable_cutoff_s(lon, lat, speed_kmh) if cutoff_s is None else cutoff_s
    if cutoff_s != trial_s:
        times = routed(cutoff_s)
    entries = [times.data, served[times.row], served[times.col]]
    if (roadless := ~np.isin(np.arange(n), served)).any():
        lines = straight_line_matrix(lon, lat, cutoff_s=cutoff_s, speed_kmh=speed_kmh).tocoo()
        kept = roadless[lines.row] | roadless[lines.col]
        more = lines.data[kept], lines.row[kept], lines.col[kept]
        entries = list(map(np.concatenate, zip(entries, more, strict=True)))
        notes += (
            f"No road enters {roadless.sum():,} of {counted(n, 'area')} "
            f"({listing(np.array(areas.names)[roadless], 6)}), so their travel times are straight "
            f"lines at {speed_kmh:.3g} km/h.",
        )
    matrix = sorted_rows(entries[0], entries[1], entries[2], n)
    return matrix, cells.fields(network) | {"cutoff_s": cutoff_s, "notes": notes}
