"""Two-body elements and the axes that follow an orbit. Any leading shape; SI and radians."""

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def rtn_axes(states: Floats) -> Floats:
    """Return matrices whose rows are the radial, transverse and normal axes, (..., 3, 3)."""
    radial = _unit(states[..., :3])
    normal = _unit(_cross(radial, states[..., 3:6]))
    return np.stack([radial, _cross(normal, radial), normal], axis=-2)


def tnw_axes(states: Floats) -> Floats:
    """Return matrices whose rows lie along the velocity, inwards and along the orbit's pole."""
    tangent = _unit(states[..., 3:6])
    pole = _unit(_cross(states[..., :3], tangent))
    return np.stack([tangent, _cross(pole, tangent), pole], axis=-2)


def perigee_radius_m(states: Floats, gm_m3_s2: float = EARTH_GM_M3_S2) -> Floats:
    """Return the least distance from the Earth's centre, for open orbits too, shape (...)."""
    position, velocity = states[..., :3], states[..., 3:6]
    squared, climb = np.vecdot(position, position), np.vecdot(position, velocity)
    semi_latus_m = abs(squared * np.vecdot(velocity, velocity) - climb**2) / gm_m3_s2
    along = semi_latus_m / np.sqrt(squared) - 1
    eccentricity = np.sqrt(along**2 + semi_latus_m / gm_m3_s2 * climb**2 / squared)
    return np.asarray(semi_latus_m / (1 + eccentricity))


def to_keplerian(states: Floats, gm_m3_s2: float = EARTH_GM_M3_S2) -> Floats:
    """Return a, e, i, node, argument of perigee and true anomaly, shape (..., 6).

    An equatorial orbit has its node on the x axis, a circular one its perigee at the node, and
    a hyperbola a negative a.
    """
    position = states[..., :3]
    momentum = _cross(position, states[..., 3:6])
    pole = _unit(momentum)
    tilt = np.hypot(pole[..., 0], pole[..., 1])
    node = np.where(tilt > 1e-14, np.arctan2(pole[..., 0], -pole[..., 1]), 0.0)
    first = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)], axis=-1)
    second = _cross(pole, first)
    apse = _eccentricity_vector(states, momentum, gm_m3_s2)
    e = np.linalg.norm(apse, axis=-1)
    perigee = np.where(e > 1e-14, np.arctan2(np.vecdot(apse, second), np.vecdot(apse, first)), 0.0)
    anomaly = np.arctan2(np.vecdot(position, second), np.vecdot(position, first)) - perigee
    angles = [angle % (2 * np.pi) for angle in (node, perigee, anomaly)]
    inclination = np.arctan2(tilt, pole[..., 2])
    return np.stack([_semi_major_axis_m(states, gm_m3_s2), e, inclination, *angles], axis=-1)


def from_keplerian(elements: Floats, gm_m3_s2: float = EARTH_GM_M3_S2) -> Floats:
    """Return the states of a, e, i, node, argument of perigee and true anomaly."""
    a, e, inclination, node, perigee, anomaly = np.moveaxis(np.asarray(elements)[..., None], -2, 0)
    first = np.concatenate([np.cos(node), np.sin(node), np.zeros_like(node)], axis=-1)
    tilt = np.cos(inclination)
    second = np.concatenate(
        [-tilt * np.sin(node), tilt * np.cos(node), np.sin(inclination)], axis=-1
    )
    semi_latus_m, angle = a * (1 - e**2), perigee + anomaly
    radius_m = semi_latus_m / (1 + e * np.cos(anomaly))
    position = radius_m * (np.cos(angle) * first + np.sin(angle) * second)
    velocity = np.sqrt(gm_m3_s2 / semi_latus_m) * (
        (np.cos(angle) + e * np.cos(perigee)) * second
        - (np.sin(angle) + e * np.sin(perigee)) * first
    )
    return np.concatenate([position, velocity], axis=-1)


def mean_anomaly_rad(true_anomaly: Floats, eccentricity: Floats) -> Floats:
    """Return the mean anomaly on an ellipse, in the same turn as the true one."""
    beta = eccentricity / (1 + np.sqrt(1 - eccentricity**2))
    lag = np.arctan2(beta * np.sin(true_anomaly), 1 + beta * np.cos(true_anomaly))
    eccentric = true_anomaly - 2 * lag
    return np.asarray(eccentric - eccentricity * np.sin(eccentric))


def true_anomaly_rad(mean_anomaly: Floats, eccentricity: Floats) -> Floats:
    """Solve Kepler's equation on an ellipse, by Newton's method from Danby's start."""
    eccentric = mean_anomaly + 0.85 * eccentricity * np.sign(np.sin(mean_anomaly))
    for _ in range(50):
        miss = eccentric - eccentricity * np.sin(eccentric) - mean_anomaly
        change = miss / (1 - eccentricity * np.cos(eccentric))
        eccentric = eccentric - change
        if not np.any(np.abs(change) > 1e-10):
            break
    beta = eccentricity / (1 + np.sqrt(1 - eccentricity**2))
    lead = np.arctan2(beta * np.sin(eccentric), 1 - beta * np.cos(eccentric))
    return np.asarray(eccentric + 2 * lead)


def to_equinoctial(states: Floats, gm_m3_s2: float = EARTH_GM_M3_S2) -> Floats:
    """Return a, e cos ϖ, e sin ϖ, tan(i/2) cos Ω, tan(i/2) sin Ω and the mean longitude.

    For ellipses; regular except at an inclination of 180°.
    """
    a, e, inclination, node, perigee, anomaly = np.moveaxis(to_keplerian(states, gm_m3_s2), -1, 0)
    apse, tilt = node + perigee, np.tan(inclination / 2)
    longitude = (apse + mean_anomaly_rad(anomaly, e)) % (2 * np.pi)
    shape = [e * np.cos(apse), e * np.sin(apse), tilt * np.cos(node), tilt * np.sin(node)]
    return np.stack([a, *shape, longitude], axis=-1)


def from_equinoctial(elements: Floats, gm_m3_s2: float = EARTH_GM_M3_S2) -> Floats:
    """Return the states of the elements of ``to_equinoctial``."""
    a, ex, ey, hx, hy, longitude = np.moveaxis(np.asarray(elements), -1, 0)
    e, apse, node = np.hypot(ex, ey), np.arctan2(ey, ex), np.arctan2(hy, hx)
    inclination, anomaly = 2 * np.arctan(np.hypot(hx, hy)), true_anomaly_rad(longitude - apse, e)
    return from_keplerian(np.stack([a, e, inclination, node, apse - node, anomaly], -1), gm_m3_s2)


def _semi_major_axis_m(states: Floats, gm_m3_s2: float) -> Floats:
    speed_squared = np.vecdot(states[..., 3:6], states[..., 3:6])
    return np.asarray(1 / (2 / np.linalg.norm(states[..., :3], axis=-1) - speed_squared / gm_m3_s2))


def _eccentricity_vector(states: Floats, momentum: Floats, gm_m3_s2: float) -> Floats:
    return _cross(states[..., 3:6], momentum) / gm_m3_s2 - _unit(states[..., :3])


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors))[..., None])


def _cross(a: Floats, b: Floats) -> Floats:
    """Like ``np.cross``, which takes five times as long on one pair."""
    return np.asarray(a.take(_NEXT, -1) * b.take(_LAST, -1) - a.take(_LAST, -1) * b.take(_NEXT, -1))
