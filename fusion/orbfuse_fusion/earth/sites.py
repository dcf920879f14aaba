"""Places on the WGS 84 ellipsoid."""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats


def itrf_position_m(
    latitude_rad: ArrayLike, longitude_rad: ArrayLike, height_m: ArrayLike
) -> Floats:
    """Return the Earth-fixed position of geodetic coordinates, shape (..., 3)."""
    return np.asarray(erfa.gd2gc(erfa.WGS84, longitude_rad, latitude_rad, height_m))


def geodetic(itrf_m: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Return the latitude (rad), longitude (rad) and height (m) of Earth-fixed positions."""
    longitude_rad, latitude_rad, height_m = erfa.gc2gd(erfa.WGS84, itrf_m)
    return latitude_rad, longitude_rad, height_m


def east_north_up(latitude_rad: ArrayLike, longitude_rad: ArrayLike) -> Floats:
    """Return matrices whose rows are east, north and up in ITRF, shape (..., 3, 3)."""
    latitude, longitude = np.broadcast_arrays(latitude_rad, longitude_rad)
    sin_lat, cos_lat = np.sin(latitude), np.cos(latitude)
    sin_lon, cos_lon = np.sin(longitude), np.cos(longitude)
    east = (-sin_lon, cos_lon, np.zeros_like(sin_lon))
    north = (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat)
    up = (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    return np.stack([*east, *north, *up], axis=-1).reshape(*latitude.shape, 3, 3)
