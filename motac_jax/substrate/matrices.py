"""Travel-time matrices that need no roads: the user's own, and straight lines."""

from typing import Any

import numpy as np
from scipy import sparse

from motac_jax.substrate import earth
from motac_jax.support import progress
from motac_jax.support.errors import InputError
from motac_jax.support.limits import check_limit, check_memory

_FEWER_EDGES = (
    "use larger cells (cell_size_m=, --cell-size) or a shorter cutoff (cutoff_s=, --cutoff)"
)
_BYTES_PER_EDGE = 48  # at the peak, while the entries are sorted


def check_edges(n_edges: float) -> None:
    """Refuse a number of neighbour pairs that is beyond the limit or this machine's memory."""
    check_limit("edges", n_edges, _FEWER_EDGES)
    job = f"finding {n_edges:,.0f} pairs of neighbours"
    check_memory(job, n_edges * _BYTES_PER_EDGE, _FEWER_EDGES)


def spread_sample(n: int, size: int) -> np.ndarray:
    """Up to `size` indices below `n`, evenly spread, for estimating a total before the work."""
    return np.unique(((np.arange(size) + 0.5) * n / size).astype(np.int64))


def checked_matrix(d: Any, cutoff_s: float) -> sparse.csr_array:
    """The user's travel times up to the cutoff, as sorted rows with a stored zero diagonal."""
    if not sparse.issparse(d):
        try:
            d = np.ma.filled(np.ma.asarray(d, dtype=np.float64), np.inf)
        except (TypeError, ValueError):
            raise InputError(
                "travel times must be a SciPy sparse matrix or a square array of seconds"
            ) from None
    if d.ndim != 2 or d.shape[0] != d.shape[1] or d.shape[0] == 0:
        raise InputError(f"travel times must be (cells, cells), but have shape {d.shape}")
    n = d.shape[0]
    check_limit("cells", n, "use fewer cells")
    if sparse.issparse(d):
        check_edges(d.nnz)
        rows, columns, seconds = _stored_entries(d)
    else:
        stored = ~((d > cutoff_s) | (d == np.inf))
        np.fill_diagonal(stored, True)
        check_edges(int(np.count_nonzero(stored)))
        (rows, columns), seconds = np.nonzero(stored), d[stored]

    def refuse(bad: np.ndarray, rule: str) -> None:
        if bad.any():
            at = bad.argmax()
            raise InputError(f"d[{rows[at]}, {columns[at]}] is {seconds[at]:g}, but {rule}")

    own, route = rows == columns, seconds != np.inf
    refuse(np.isnan(seconds), "travel times must be numbers; write inf where there is no route")
    refuse(seconds < 0, "travel times cannot be negative; write inf where there is no route")
    refuse(own & route & (seconds > 0), "a cell is 0 s from itself; set the diagonal to 0")
    keep = route & (seconds <= cutoff_s)
    if not keep.all():
        rows, columns, seconds, own = rows[keep], columns[keep], seconds[keep], own[keep]
    if len(missing := np.setdiff1d(np.arange(n, dtype=rows.dtype), rows[own])):
        rows, columns = np.r_[rows, missing], np.r_[columns, missing]
        seconds = np.r_[seconds, np.zeros(len(missing))]
    matrix = sparse.csr_array((seconds, (rows, columns)), shape=(n, n))
    if matrix.nnz < len(seconds):
        repeated = np.ones(len(seconds), dtype=bool)
        repeated[np.unique(rows.astype(np.int64) * n + columns, return_index=True)[1]] = False
        refuse(repeated, "that pair is stored twice; keep one time for each pair")
    return matrix


def _stored_entries(d: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if d.dtype.kind not in "iuf":
        raise InputError(f"travel times must be seconds, not {d.dtype}; convert them first")
    entries = d.tocoo()
    rows, columns, seconds = entries.row, entries.col, entries.data.astype(np.float64)
    if d.format == "dia" or (d.format == "bsr" and d.blocksize != (1, 1)):
        # These formats pad with zeros, which would read as neighbours 0 s away.
        on_diagonal = (0 in d.offsets) * d.shape[0] if d.format == "dia" else sum(rows == columns)
        if d.nnz - on_diagonal > np.count_nonzero(seconds[rows != columns]):
            raise InputError(
                f"a zero in {d.format.upper()} format may be 0 s or padding; "
                "pass CSR or COO that stores only the neighbours"
            )
    return rows, columns, seconds


def straight_line_matrix(
    lon: np.ndarray, lat: np.ndarray, *, cutoff_s: float, speed_kmh: float
) -> sparse.csr_array:
    """Seconds along the Earth's surface at `speed_kmh` between all points within the cutoff."""
    from scipy.spatial import KDTree

    progress.advance("Finding neighbours")
    n, speed = len(lon), speed_kmh / 3.6
    points = earth.geocentric(lon, lat)
    tree, reach = KDTree(points, balanced_tree=False), earth.chord_m(cutoff_s * speed)
    sample = points[spread_sample(n, 200)]
    check_edges(n * tree.query_ball_point(sample, reach, return_length=True).mean())
    first, second = tree.query_pairs(reach, output_type="ndarray").T.astype(np.int32)
    own = np.arange(n, dtype=np.int32)
    seconds = np.minimum(earth.distance_m(points, first, second) / speed, cutoff_s)
    entries = np.r_[first, second, own], np.r_[second, first, own]
    return sorted_rows(np.r_[seconds, seconds, np.zeros(n)], *entries, n)


def median_speed_kmh(times: sparse.csr_array, lon: np.ndarray, lat: np.ndarray) -> float | None:
    """The median over neighbours of distance divided by travel time; `None` if there are none."""
    entries = times.tocoo()
    moving = entries.data > 0
    metres = earth.distance_m(earth.geocentric(lon, lat), entries.row[moving], entries.col[moving])
    return float(np.median(3.6 * metres / entries.data[moving])) if moving.any() else None


def sorted_rows(
    seconds: np.ndarray, receivers: np.ndarray, sources: np.ndarray, n: int
) -> sparse.csr_array:
    """Distinct entries, in any order, as compressed rows with ascending columns."""
    matrix = sparse.coo_array((seconds, (receivers, sources)), shape=(n, n))
    # With no duplicates to sum, two counting sorts do what would take a sort of every row.
    matrix.has_canonical_format = True
    return matrix.tocsc().tocsr()
