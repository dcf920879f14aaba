"""The tables of a ``Model``. They are built when first needed, and shared by all objects."""

from functools import lru_cache

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics import tidal_field
from orbfuse_fusion.dynamics.atmosphere import AirTable
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.gravity_field import PERMANENT_RESPONSE, PERMANENT_TIDE, GravityField
from orbfuse_fusion.dynamics.harmonics import arrange
from orbfuse_fusion.dynamics.model import ANGLE, AXES, LOSS, SKY_STEP_S
from orbfuse_fusion.earth.bodies import moon_position_m, sun_position_m
from orbfuse_fusion.earth.constants import EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.frames import rotation_angle_rad
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_MJD, SECOND_NS

_DAYS_KEPT = 256


@lru_cache(maxsize=256)
def static_terms(field: GravityField, degree: int, tides: bool, day: int) -> tuple[float, Floats]:
    """Return a model's oblateness and terms, in the tide system that it needs."""
    coefficients = field.coefficients(ORIGIN_MJD + day)[:, : degree + 1, : degree + 1]
    oblateness_m2 = 0.0
    if degree >= 2:
        # The Sun and the Moon bring the permanent tide, and the solid tides the Earth's answer.
        if field.tide_system == "mean_tide":
            coefficients[0, 2, 0] -= PERMANENT_TIDE
        if tides and field.tide_system != "tide_free":
            coefficients[0, 2, 0] -= PERMANENT_RESPONSE
        oblateness_m2 = float(-1.5 * np.sqrt(5) * coefficients[0, 2, 0] * field.radius_m**2)
        coefficients[0, 2, 0] = 0.0
    return oblateness_m2, arrange(coefficients)


@lru_cache(maxsize=8)
def sky_table(
    earth: Earth, tide_degree: int, field: GravityField, first_day: int, days: int
) -> Floats:
    """Return ``Model.sky`` for whole days of TAI."""
    blocks = [_sky_of_day(earth, tide_degree, field, first_day + day) for day in range(days)]
    rows = np.concatenate([blocks[0][:1], *(block[1:-3] for block in blocks), blocks[-1][-3:]])
    nominal = EARTH_ROTATION_RAD_S * SKY_STEP_S * np.arange(-1, len(rows) - 1)
    rows[:, ANGLE] = np.unwrap((rows[:, ANGLE] - nominal) % (2 * np.pi))
    return rows


@lru_cache(maxsize=_DAYS_KEPT)
def _sky_of_day(earth: Earth, tide_degree: int, field: GravityField, day: int) -> Floats:
    times = day * DAY_NS + SKY_STEP_S * SECOND_NS * np.arange(-1, 86_400 // SKY_STEP_S + 3)
    ground = earth.frames.terrestrial(times)
    columns = [
        earth.rotation("CIRS", times).mT.reshape(-1, 9),
        ground[:, :9].reshape(-1, 3, 3).mT.reshape(-1, 9),
        rotation_angle_rad(times, ground[:, 9]),
        sun_position_m(times),
        moon_position_m(times),
    ]
    if tide_degree:
        ocean = tide_degree == tidal_field.OCEAN_DEGREE
        columns.append(arrange(tidal_field.tidal_coefficients(earth, times, field, ocean)))
    return np.ascontiguousarray(np.column_stack(columns))


@lru_cache(maxsize=8)
def air_table(earth: Earth, model: str) -> AirTable:
    """Return this process's one table of an atmosphere, with whatever it has sampled."""
    return AirTable(earth, model)


def burn_tables(body: Body) -> tuple[Ints, Floats]:
    """Return ``Model.burn_tai_ns`` and ``Model.burns``."""
    manoeuvres = sorted(body.manoeuvres, key=lambda manoeuvre: manoeuvre.start_tai_ns)
    times = np.array([(m.start_tai_ns, m.end_tai_ns) for m in manoeuvres], dtype=np.int64)
    burns = np.empty((len(manoeuvres), LOSS + 1))
    mass = 1.0
    for row, manoeuvre in zip(burns, manoeuvres, strict=True):
        loss = -manoeuvre.delta_mass_kg / body.mass_kg if body.mass_kg else 0.0
        duration_s = (manoeuvre.end_tai_ns - manoeuvre.start_tai_ns) / 1e9
        if not (0 <= loss < mass and duration_s >= 0 and np.isfinite(manoeuvre.delta_v_m_s).all()):
            raise OrbfuseError(
                reason="MANOEUVRE_IMPOSSIBLE",
                cause="A manoeuvre gains mass, uses all of it, or has no valid duration or size",
                remedy="Check MASS, MAN_DELTA_MASS, MAN_DURATION and MAN_DV",
            )
        scale = 1.0
        if duration_s:
            # The rocket equation gives the thrust that reaches the change of velocity.
            scale = (loss / -np.log1p(-loss / mass) if loss else mass) / duration_s
        row[:] = [*(scale * np.array(manoeuvre.delta_v_m_s)), AXES.index(manoeuvre.axes), loss]
        mass -= loss
    return times.reshape(-1, 2), burns
