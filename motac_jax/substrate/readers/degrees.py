"""The coordinates of roads and areas, brought to longitude and latitude."""

import ast
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from motac_jax.substrate import earth
from motac_jax.support.errors import InputError
from motac_jax.support.gis import without_network

_POLE_M = 1e7  # from the equator


def in_degrees(points: np.ndarray, crs: Any, noun: str, option: str) -> np.ndarray:
    """`(n, 2)` points in WGS 84. Errors speak of the `noun`, and of the `option` that is `crs`."""
    if not np.isfinite(points).all():
        raise InputError(f"some {noun} coordinates are not numbers; repair or remove those shapes")
    degrees = transformed(points, crs, noun, option)
    if not on_globe(degrees).all():
        (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
        raise InputError(
            f"{noun} coordinates from {x0:.8g}, {y0:.8g} to {x1:.8g}, {y1:.8g} are not on the "
            f"globe as longitude and latitude; name their system with {option}, like EPSG:32633"
        )
    return degrees


def transformed(points: np.ndarray, crs: Any, noun: str, option: str) -> np.ndarray:
    """As `in_degrees`, but the points need not end up on the globe."""
    if crs is None or str(crs).lower() in ("epsg:4326", "ogc:crs84"):
        return points.copy()
    from pyproj import Transformer

    with _known(crs, noun, option) as system:
        transform = Transformer.from_crs(system, 4326, always_xy=True).transform
        degrees = np.stack(transform(*points.T), axis=1)
        # A northing with a digit too many goes round the globe, and comes back as another.
        far = np.flatnonzero(np.abs(points[:, 1]) > _POLE_M)
        _, back = transform(degrees[far, 0], degrees[far, 1], direction="INVERSE")
    degrees[far[~np.isclose(back, points[far, 1], rtol=0.01)]] = np.nan
    return degrees


def on_globe(degrees: np.ndarray) -> np.ndarray:
    """Which `(n, 2)` points are. Maps that span 180° run on beyond it, to the east or the west."""
    return earth.on_globe(np.abs(degrees[:, 0]), degrees[:, 1])


def metres_per_unit(crs: Any, noun: str, option: str) -> float | None:
    """The length of a unit of projected coordinates; `None` for degrees."""
    if crs is None:
        return None
    with _known(crs, noun, option) as system:
        return system.axis_info[0].unit_conversion_factor if system.is_projected else None


@contextmanager
def _known(crs: Any, noun: str, option: str) -> Iterator[Any]:
    """`crs` as pyproj's, to be used in the block."""
    import pyproj

    try:
        if isinstance(crs, str) and crs.startswith("{'"):  # how old OSMnx saved it
            crs = ast.literal_eval(crs)
        with warnings.catch_warnings(), without_network():
            warnings.simplefilter("ignore", FutureWarning)  # on its "+init=epsg:4326"
            yield pyproj.CRS(crs)
    except (pyproj.exceptions.ProjError, ValueError, SyntaxError, TypeError):
        raise InputError(
            f"the {noun}s' coordinate system {str(crs)[:60]!r} is not known; "
            f"name it with {option}, like EPSG:32633"
        ) from None
