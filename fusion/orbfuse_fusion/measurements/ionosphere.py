"""The ionosphere over each site, laid out for the kernels.

The content along a line of sight depends on the orbit, so a row carries the vertical content all
around its site: a polynomial in the place where the line pierces a thin shell.
"""

from functools import cache, lru_cache, partial

import erfa
import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.grid import HOUR_NS, Grid
from orbfuse_fusion.earth.ionosphere import SHELL_HEIGHT_M, usual_tecu
from orbfuse_fusion.earth.sites import east_north_up
from orbfuse_fusion.measurements import kernels as layout
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, SignalPath

# The group delay of one TECU, 10¹⁶ electrons in a square metre, times the square of the frequency.
DELAY_M_HZ2 = 40.3e16
# The error of the vertical content: a share of it, and a floor. The share is that of a map, of the
# climatology, and of the climatology with no solar flux to go by.
_MAP_SHARE, _USUAL_SHARE, _NOMINAL_SHARE, _LEAST_ERROR_TECU = 0.1, 0.4, 0.7, 3.0
# A lower frequency hardly gets through, so it is more likely to be an offset or in other units.
_LOWEST_HZ = 20e6
_RINGS, _SPOKES = 8, 24
_STEP_NS = HOUR_NS // 6


def sent_hz(table: Measurements) -> Floats:
    """Return the frequency sent, for each row that the ionosphere is still in; else NaN."""
    declared = np.array([sensor.frequency_hz or np.nan for sensor in table.sensors])
    senders = np.where(table.path == SignalPath.BISTATIC, table.transmitter, table.sensor)
    hz = table.frequency_hz
    for sites in (senders, table.sensor):
        hz = np.where(hz >= _LOWEST_HZ, hz, declared[sites])
    hz[~(np.minimum(hz, hz * table.turnaround) >= _LOWEST_HZ)] = np.nan
    said = np.array([sensor.ionosphere_removed for sensor in table.sensors], dtype=np.float64)
    removed = np.where(np.isnan(said[table.sensor]), table.atmosphere_removed, said[table.sensor])
    return np.where(table.is_angle | np.isfinite(table.wavelength_m) | (removed > 0), np.nan, hz)


def ionosphere_columns(table: Measurements, tai_ns: Ints, earth: Earth, rotation: Floats) -> Floats:
    """Return what follows ``ROW_SIZE`` in each row: nothing, if no row has an ionosphere.

    Args:
        rotation: From ITRF to GCRF, shape (n, 3, 3).
    """
    hz = sent_hz(table)
    if not (delayed := np.isfinite(hz)).any():
        return np.empty((len(table), 0))
    apart = delayed & (table.path == SignalPath.BISTATIC)
    blocks = np.zeros((len(table), 1 + int(apart.any()), layout.SKY_SIZE))
    for index in np.unique(table.sensor[delayed]):
        rows = delayed & (table.sensor == index)
        blocks[rows] = _sky(table.sensors[index], tai_ns[rows], earth, rotation[rows])[:, None]
    blocks[..., layout.SLANT_TECU] = table.slant_tecu[:, None]
    blocks[..., layout.SLANT_TECU_S] = np.nan_to_num(table.slant_tecu_s[:, None])
    for index in np.unique(table.transmitter[apart]):
        rows = apart & (table.transmitter == index)
        blocks[rows, 1] = _sky(table.sensors[index], tai_ns[rows], earth, rotation[rows])
    delays_m = np.nan_to_num(DELAY_M_HZ2 / np.column_stack([hz, hz * table.turnaround]) ** 2)
    return np.hstack([delays_m, blocks.reshape(len(table), -1)])


def with_errors(rows: Floats, object_m: Floats) -> Floats:
    """Return rows whose vertical content is one sigma higher, for objects at some places (n, 3)."""
    rows = rows.copy()
    blocks = rows[:, layout.SKY :].reshape(len(rows), -1, layout.SKY_SIZE)
    site_m = rows[:, layout.RECEIVER : layout.RECEIVER + 3]
    heights_m = np.linalg.norm(object_m, axis=1) - np.linalg.norm(site_m, axis=1)
    below = layout.share_below(np.maximum(heights_m, layout.IONOSPHERE_BASE_M))
    # The layer rises and falls, and the plasmasphere fills and empties.
    by_height = 0.25 * np.sqrt((1 - below) / below)
    shares = np.hypot(blocks[..., layout.ERROR_SHARE], by_height[:, None])
    blocks[..., layout.VERTICAL_TECU :] *= 1 + shares[..., None]
    rows[:, layout.SKY :] = blocks.reshape(len(rows), -1)
    return rows


def is_mapped(sensor: Sensor, tai_ns: Ints, earth: Earth) -> Bools:
    """Tell at which times the maps cover all of a site's sky."""
    if earth.ionosphere is None:
        return np.zeros(len(tai_ns), dtype=np.bool_)
    if (mapped := earth.ionosphere.covers(tai_ns)).any():
        grid = _grid(earth, sensor.latitude_rad, sensor.longitude_rad, is_map=True)
        mapped[mapped] = np.isfinite(grid(tai_ns[mapped])[:, 0])
    return mapped


def _sky(sensor: Sensor, tai_ns: Ints, earth: Earth, rotation: Floats) -> Floats:
    """Return one site's blocks."""
    block, place = (
        np.zeros((len(tai_ns), layout.SKY_SIZE)),
        (sensor.latitude_rad, sensor.longitude_rad),
    )
    block[:, layout.SKY_NORTH : layout.SKY_NORTH + 3] = rotation @ east_north_up(*place)[1]
    block[:, layout.SLANT_TECU] = np.nan
    mapped = is_mapped(sensor, tai_ns, earth)
    for rows, is_map in ((mapped, True), (~mapped, False)):
        if rows.any():
            grid = _grid(earth, *place, is_map=is_map)
            block[rows, layout.SHELL_M] = _shell_height_m(earth, is_map)
            block[rows, layout.VERTICAL_TECU :] = grid(tai_ns[rows])
            block[rows, layout.VERTICAL_TECU_S] = grid(tai_ns[rows], with_rates=True)[:, -1]
    is_nominal = earth.space_weather.is_nominal(int(tai_ns.min()), int(tai_ns.max()))
    share = np.where(mapped, _MAP_SHARE, _NOMINAL_SHARE if is_nominal else _USUAL_SHARE)
    block[:, layout.ERROR_SHARE] = np.hypot(share, _LEAST_ERROR_TECU / block[:, -1].clip(1.0))
    return block


def _shell_height_m(earth: Earth, is_map: bool) -> float:
    return earth.ionosphere.shell_height_m if is_map and earth.ionosphere else SHELL_HEIGHT_M


@lru_cache(maxsize=256)
def _grid(earth: Earth, latitude_rad: float, longitude_rad: float, *, is_map: bool) -> Grid:
    """Return the terms of a site's polynomial, as a function of time. The last is the zenith's."""
    content = partial(usual_tecu, earth.space_weather)
    if is_map and earth.ionosphere:
        content = partial(earth.ionosphere.vertical_tecu)
    offsets, to_terms = _disc()
    level = offsets * layout.sky_radius(_shell_height_m(earth, is_map))
    local = np.column_stack([level, np.sqrt(1 - np.vecdot(level, level))])
    longitudes, latitudes = erfa.c2s(local @ east_north_up(latitude_rad, longitude_rad))
    return Grid(lambda tai_ns: content(tai_ns, latitudes, longitudes) @ to_terms.T, _STEP_NS, 36)


@cache
def _disc() -> tuple[Floats, Floats]:
    """Return places east and north in the unit disc, and the matrix from values there to terms.

    The terms are those of east^i north^j; i runs down, and for each i so does j.
    """
    turns = (np.arange(_SPOKES) + np.arange(_RINGS)[:, None] / 2) / _SPOKES
    places = ((np.arange(_RINGS)[:, None] + 0.5) / _RINGS * np.exp(2j * np.pi * turns)).ravel()
    columns = [
        places.real**i * places.imag**j
        for i in range(layout.SKY_DEGREE, -1, -1)
        for j in range(layout.SKY_DEGREE - i, -1, -1)
    ]
    return np.column_stack([places.real, places.imag]), np.linalg.pinv(np.column_stack(columns))
