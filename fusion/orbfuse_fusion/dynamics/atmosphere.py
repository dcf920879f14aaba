"""The density of the air from MSIS, and its table for the kernel."""

from functools import cache

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.model import (
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_ORDER,
)
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.sites import itrf_position_m
from orbfuse_fusion.earth.time import DAY_NS, from_tai_ns

_VERSIONS = {"nrlmsis-2.1": "2.1", "nrlmsise-00": "0"}
_LATITUDES, _LONGITUDES = AIR_DEGREE + 2, 2 * AIR_ORDER + 2


def density_kg_m3(
    earth: Earth,
    model: str,
    tai_ns: Ints,
    latitude_rad: Floats,
    longitude_rad: Floats,
    height_m: Floats,
) -> Floats:
    """Return MSIS's density for drag at geodetic places, shape (times, places)."""
    # pymsis is slow to import, and high orbits never need it.
    import pymsis

    mjd, of_day = from_tai_ns(tai_ns, "UTC")
    dates = np.datetime64("1858-11-17", "s") + (
        86_400 * mjd + np.minimum(of_day, DAY_NS - 1) // 10**9
    )
    places = np.broadcast_arrays(
        np.degrees(longitude_rad), np.degrees(latitude_rad), height_m / 1e3, tai_ns[:, None]
    )[:3]
    count = places[0].shape[1]
    weather = [
        np.repeat(values, count, axis=0) for values in earth.space_weather.msis_inputs(tai_ns)
    ]
    values = pymsis.calculate(
        np.repeat(dates, count),
        *(place.ravel() for place in places),
        *weather,
        version=_VERSIONS[model],
        geomagnetic_activity=-1,
    )
    return np.asarray(values[..., 0], dtype=np.float64).reshape(len(tai_ns), count)


def air_table(earth: Earth, model: str, tai_ns: Ints) -> Floats:
    """Return rows of ``Model.air``: least squares over the sphere, a spline through the heights."""
    latitude, longitude, height, to_spline = _nodes()
    # Heights run fastest, which lets MSIS reuse its work for a place.
    places = [
        array.ravel()
        for array in np.broadcast_arrays(latitude[:, None], longitude[:, None], height)
    ]
    density = density_kg_m3(earth, model, tai_ns, *places).reshape(len(tai_ns), -1, len(height))
    # The direction from the centre is taken at 400 km; at other heights it is within 0.03°.
    fixed = itrf_position_m(latitude, longitude, 400e3)
    directions = (
        fixed / np.linalg.norm(fixed, axis=1, keepdims=True) @ earth.rotation("ITRF", tai_ns).mT
    )
    terms = np.linalg.pinv(_basis(directions), rcond=1e-9) @ np.log(density)
    return np.ascontiguousarray(to_spline @ terms.mT)


def _basis(directions: Floats) -> Floats:
    """Return the real, then the imaginary parts of z^k (x + iy)^m; for each m, k runs down."""
    x, y, z = np.moveaxis(directions, -1, 0)
    columns = [
        part * z**power
        for order in range(AIR_ORDER + 1)
        for part in (((x + 1j * y) ** order).real, ((x + 1j * y) ** order).imag)
        for power in range(AIR_DEGREE - order, -1, -1)
    ]
    return np.stack(columns, axis=-1)


@cache
def _nodes() -> tuple[Floats, Floats, Floats, Floats]:
    """Return the places and heights to sample, and the matrix from samples to B-splines."""
    latitudes = np.arcsin(np.polynomial.legendre.leggauss(_LATITUDES)[0])
    latitude, longitude = np.meshgrid(latitudes, 2 * np.pi * np.arange(_LONGITUDES) / _LONGITUDES)
    levels = AIR_CELL_WIDTH * np.arange(AIR_CELLS + 1)
    system = sum(
        w * np.eye(AIR_CELLS + 3, k=k) for k, w in ((-1, 1 / 6), (0, 2 / 3), (1, 1 / 6))
    ) + np.zeros(1)
    # Not-a-knot ends: the fourth difference of the coefficients vanishes.
    system[0, :5] = system[-1, -5:] = [1, -4, 6, -4, 1]
    to_spline = np.asarray(np.linalg.inv(system)[:, 1:-1], dtype=np.float64)
    return latitude.ravel(), longitude.ravel(), AIR_KNEE_M * levels / (1 - levels), to_spline
