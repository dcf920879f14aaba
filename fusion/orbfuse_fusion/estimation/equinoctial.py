"""Equinoctial elements about one orbit, in which its errors stay Gaussian and a fit linear.

The conversions are those of Broucke and Cefola (1972).
"""

import math

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.dynamics.elements import perigee_radius_m, rtn_axes
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.errors import PropagationError

AXIS, ALONG = 0, 5
_MOST_ECCENTRIC = 0.97


class Equinoctial:
    """Equinoctial elements as offsets from those of a GCRF state, each scaled to metres.

    They are the semi-major axis (linear in the mean motion), the eccentricity vector, the
    inclination vector and the mean longitude. Their equator is that state's own plane, so no
    inclination is singular. An orbit that is open, or nearly so, gets scaled Cartesian offsets.

    Attributes:
        length_m: The semi-major axis; for an open orbit, the radius.
        rate_rad_s: The mean motion of an orbit of that size.
    """

    def __init__(self, state: Floats) -> None:
        self.origin = state
        radius_m = float(np.linalg.norm(state[:3]))
        inverse_a = 2 / radius_m - float(state[3:] @ state[3:]) / EARTH_GM_M3_S2
        self.eccentricity = 1 - float(perigee_radius_m(state)) * inverse_a
        self.is_elliptic = self.eccentricity < _MOST_ECCENTRIC
        self.length_m = 1 / inverse_a if self.is_elliptic else radius_m
        self.rate_rad_s = rate = math.sqrt(EARTH_GM_M3_S2 / self.length_m**3)
        self._axes = np.zeros((6, 6))
        self._axes[:3, :3] = self._axes[3:, 3:] = rtn_axes(state)
        if self.is_elliptic:
            self._elements = _to_elements((self._axes @ state)[None])[0]
            self._scale = np.array([-1.5 * rate, 1, 1, 0.5, 0.5, 1]) / self.length_m
        else:
            scaled = np.eye(6)[:, [1, 5, 3, 2, 0, 4]] * [1, 1, 1, rate, rate / 2, rate]
            self._axes = scaled @ self._axes

    @property
    def period_s(self) -> float:
        """The time of one revolution."""
        return math.tau / self.rate_rad_s

    def states(self, offsets_m: Floats) -> Floats:
        """Return the GCRF states of offsets of shape (..., 6)."""
        if not self.is_elliptic:
            return np.asarray(self.origin + offsets_m @ self._axes)
        elements = np.add(self._elements, offsets_m * self._scale, order="C").reshape(-1, 6)
        return _elliptic(_to_states(elements) @ self._axes).reshape(offsets_m.shape)

    def offsets(self, states: Floats) -> Floats:
        """Return the offsets of GCRF states of shape (..., 6)."""
        if not self.is_elliptic:
            return np.asarray((states - self.origin) @ np.linalg.inv(self._axes))
        elements = _to_elements(states.reshape(-1, 6) @ self._axes.T)
        return _elliptic((elements - self._elements) / self._scale).reshape(states.shape)

    def difference(self, offsets_m: Floats, others_m: Floats) -> Floats:
        """Subtract offsets (..., 6 or more), the longitude by the shorter way round."""
        apart, turn_m = offsets_m - others_m, math.tau * self.length_m
        if self.is_elliptic:
            apart[..., ALONG] -= turn_m * np.rint(apart[..., ALONG] / turn_m)
        return apart

    def jacobian(self, offsets_m: Floats | None = None) -> Floats:
        """Return the partials of the state by the offsets, shape (6, 6)."""
        centre = np.zeros(6) if offsets_m is None else offsets_m
        step_m = 1e-6 * self.length_m
        above, below = self.states(centre + step_m * np.stack([np.eye(6), -np.eye(6)]))
        return np.asarray((above - below).T / (2 * step_m))

    def along_track_sigma_m(self, covariance: Floats, elapsed_s: Floats) -> Floats:
        """Return how well the place along the orbit is known at other times, by Kepler's law."""
        drift = -1.5 * self.rate_rad_s * elapsed_s
        cross = 2 * drift * covariance[AXIS, ALONG]
        variance = covariance[ALONG, ALONG] + cross + drift**2 * covariance[AXIS, AXIS]
        return np.asarray(np.sqrt(np.abs(variance)))


def _elliptic(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        cause = "The orbit is no longer an ellipse"
        raise PropagationError("ORBIT_DIVERGED", cause, "Give a better prior")
    return values


@kernel
def _to_states(elements: Floats) -> Floats:
    """Return the states of n, e cos ϖ, e sin ϖ, tan(i/2) cos Ω, tan(i/2) sin Ω and λ."""
    states = np.full((len(elements), 6), np.nan)
    for row in range(len(elements)):
        motion, k, h, q, p, longitude = elements[row]
        if not (motion > 0 and k * k + h * h < 0.998):
            continue
        axis, b = (EARTH_GM_M3_S2 / motion**2) ** (1 / 3), 1 / (1 + math.sqrt(1 - k * k - h * h))
        # Kepler's equation for the eccentric longitude, by Newton's method from Danby's start.
        side = k * math.sin(longitude) - h * math.cos(longitude)
        angle = longitude + math.copysign(0.85 * math.hypot(k, h), side)
        for _ in range(50):
            sine, cosine = math.sin(angle), math.cos(angle)
            change = (angle + h * cosine - k * sine - longitude) / (1 - k * cosine - h * sine)
            angle -= change
            if abs(change) < 1e-10:
                break
        sine, cosine = math.sin(angle), math.cos(angle)
        x = axis * ((1 - h * h * b) * cosine + h * k * b * sine - k)
        y = axis * ((1 - k * k * b) * sine + h * k * b * cosine - h)
        speed = motion * axis / (1 - k * cosine - h * sine)
        u = speed * (h * k * b * cosine - (1 - h * h * b) * sine)
        v = speed * ((1 - k * k * b) * cosine - h * k * b * sine)
        f, g = (1 - p * p + q * q, 2 * p * q, -2 * p), (2 * p * q, 1 + p * p - q * q, 2 * q)
        for index in range(3):
            states[row, index] = (x * f[index] + y * g[index]) / (1 + p * p + q * q)
            states[row, 3 + index] = (u * f[index] + v * g[index]) / (1 + p * p + q * q)
    return states


@kernel
def _to_elements(states: Floats) -> Floats:
    """Undo `_to_states`. An open orbit gives NaN."""
    elements = np.empty((len(states), 6))
    for row in range(len(states)):
        x, y, z, u, v, w = states[row]
        pole = (y * w - z * v, z * u - x * w, x * v - y * u)
        momentum = math.sqrt(pole[0] ** 2 + pole[1] ** 2 + pole[2] ** 2)
        p, q = pole[0] / (momentum + pole[2]), -pole[1] / (momentum + pole[2])
        f, g = (1 - p * p + q * q, 2 * p * q, -2 * p), (2 * p * q, 1 + p * p - q * q, 2 * q)
        scale, radius = 1 / (1 + p * p + q * q), math.sqrt(x * x + y * y + z * z)
        along, across = (x * f[0] + y * f[1] + z * f[2]), (x * g[0] + y * g[1] + z * g[2])
        along, across = scale * along, scale * across
        k = momentum * scale * (u * g[0] + v * g[1] + w * g[2]) / EARTH_GM_M3_S2 - along / radius
        h = -momentum * scale * (u * f[0] + v * f[1] + w * f[2]) / EARTH_GM_M3_S2 - across / radius
        axis = 1 / (2 / radius - (u * u + v * v + w * w) / EARTH_GM_M3_S2)
        flat = np.sqrt(1 - k * k - h * h)
        b = 1 / (1 + flat)
        cosine = k + ((1 - k * k * b) * along - h * k * b * across) / (axis * flat)
        sine = h + ((1 - h * h * b) * across - h * k * b * along) / (axis * flat)
        elements[row, 0] = np.sqrt(EARTH_GM_M3_S2 / axis**3)
        elements[row, 1], elements[row, 2], elements[row, 3], elements[row, 4] = k, h, q, p
        elements[row, 5] = math.atan2(sine, cosine) + h * cosine - k * sine
    return elements
