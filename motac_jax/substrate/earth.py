"""Longitudes, extents, distances and areas on the WGS 84 ellipsoid."""

from typing import Any

import numpy as np

from motac_jax.support.errors import InputError

Bbox = tuple[float, float, float, float]
"""West, south, east, north in degrees. Across the 180th meridian, west is greater than east."""

MEAN_RADIUS_M = 6_371_008.8
_EQUATOR_RADIUS_M = 6_378_137.0
_ECCENTRICITY_2 = 6.694_379_990_14e-3


def wrap(lon: Any, centre: Any = 0.0) -> np.ndarray:
    """`lon` moved by whole turns to within 180° of `centre`; values already there are untouched."""
    return lon - 360.0 * np.round((lon - centre) / 360.0)


def metres_per_degree(lat: Any) -> tuple[np.ndarray, np.ndarray]:
    """The length of a degree of longitude and of latitude at `lat`."""
    phi = np.radians(lat)
    w = 1 - _ECCENTRICITY_2 * np.sin(phi) ** 2
    across = np.radians(_EQUATOR_RADIUS_M) / np.sqrt(w)
    return across * np.cos(phi), across * (1 - _ECCENTRICITY_2) / w


def lengths_m(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The lengths of road segments between `(n, 2)` lon/lat points, each in its own local plane."""
    east, north = metres_per_degree((start[:, 1] + end[:, 1]) / 2)
    return np.hypot(east * wrap(end[:, 0] - start[:, 0]), north * (end[:, 1] - start[:, 1]))


def geocentric(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """`(n, 3)` positions in metres from the Earth's centre."""
    lam, phi = np.radians(lon), np.radians(lat)
    normal = _EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_2 * np.sin(phi) ** 2)
    ring, height = normal * np.cos(phi), normal * (1 - _ECCENTRICITY_2) * np.sin(phi)
    return np.stack([ring * np.cos(lam), ring * np.sin(lam), height], axis=-1)


def distance_m(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Surface distances between the rows `first` and `second` of geocentric `points`.

    The exact chord is bent over the mean radius. That is within one part in 10⁶ of the geodesic
    up to 100 km, and in 10⁴ up to 2,000 km.
    """
    x, y, z = ((axis[first] - axis[second]) ** 2 for axis in points.T.copy())
    return 2 * MEAN_RADIUS_M * np.arcsin(np.minimum(np.sqrt(x + y + z) / (2 * MEAN_RADIUS_M), 1))


def chord_m(distance: float) -> float:
    """The chord under a surface `distance`; infinite if that reaches round the globe."""
    angle = distance / (2 * MEAN_RADIUS_M)
    return 2 * MEAN_RADIUS_M * np.sin(angle) if angle < np.pi / 2 else np.inf


def band_area_m2(south: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The area between two parallels, per degree of longitude."""
    e, sine = np.sqrt(_ECCENTRICITY_2), np.sin(np.radians([south, north]))
    q = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
    return np.radians(_EQUATOR_RADIUS_M**2 * (1 - _ECCENTRICITY_2) / 2) * (q[1] - q[0])


def extent(lon: np.ndarray, lat: np.ndarray) -> Bbox:
    """The narrowest box round the points, which may cross the 180th meridian."""
    west, east = lon.min(), lon.max()
    if east - west > 180 or east > 180:
        ring = np.unique(wrap(lon))
        widest = np.diff(ring, prepend=ring[-1] - 360).argmax()
        west, east = ring[widest], ring[widest - 1]
    return float(west), float(lat.min()), float(east), float(lat.max())


def describe(bbox: Bbox) -> str:
    """A box as `--bbox` takes it."""
    return ",".join(f"{side:.7g}" for side in bbox)


def check_bbox(bbox: Any) -> Bbox:
    """Four numbers, or the text "W,S,E,N", as a checked box."""
    try:
        west, south, east, north = map(float, bbox.split(",") if isinstance(bbox, str) else bbox)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    on_globe = -180 <= west <= 360 and -180 <= east <= 360 and -90 <= south < north <= 90
    if not (on_globe and 0 < abs(east - west) <= 360 and west - east != 360):
        raise InputError(
            "bbox= (--bbox) must be west,south,east,north in degrees, with south below north "
            f"and some width, not {bbox!r}"
        )
    return west, south, east, north


def as_coordinates(lon: Any, lat: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two float64 arrays of one shape."""
    try:
        lon, lat = np.asarray(lon, dtype=np.float64), np.asarray(lat, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("lon and lat must be numbers, in degrees; convert them first") from None
    if lon.shape != lat.shape:
        raise InputError(f"lon and lat must have one shape, not {lon.shape} and {lat.shape}")
    return lon, lat


def on_globe(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Whether each point is a place on the globe, with a longitude from -180 to 360."""
    return (lon >= -180) & (lon <= 360) & (np.abs(lat) <= 90)


def are_degrees(lon: np.ndarray, lat: np.ndarray) -> bool:
    """Whether every point is a place on the globe, with longitudes from -180 to 360."""
    return bool(lon.min() >= -180 and lon.max() <= 360 and lat.min() >= -90 and lat.max() <= 90)
