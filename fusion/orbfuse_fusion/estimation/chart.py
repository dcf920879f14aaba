"""Coordinates about one orbit in which its errors stay Gaussian and a fit stays nearly linear."""

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import (
    from_equinoctial,
    perigee_radius_m,
    rtn_axes,
    to_equinoctial,
)
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.errors import PropagationError

SIZE, ALONG = 0, 5
SHAPE, TILT = slice(1, 3), slice(3, 5)

_MOST_ECCENTRIC = 0.97


class Chart:
    """Equinoctial elements as offsets from those of a GCRF state, each scaled to metres.

    They are the orbit's size (linear in the mean motion), its shape (two), its tilt (two) and the
    place along it. Their equator is the orbit's own plane, so no inclination is singular. An
    orbit that is open, or nearly so, gets scaled Cartesian offsets instead.

    Attributes:
        length_m: The semi-major axis; for an open orbit, the radius.
        rate_rad_s: The mean motion of an orbit of that size.
    """

    def __init__(self, state: Floats) -> None:
        self.origin = state
        radius_m = float(np.linalg.norm(state[:3]))
        inverse_a = 2 / radius_m - float(state[3:] @ state[3:]) / EARTH_GM_M3_S2
        self.eccentricity = 1 - float(perigee_radius_m(state)) * inverse_a
        self._elliptic = self.eccentricity < _MOST_ECCENTRIC
        self.length_m = 1 / inverse_a if self._elliptic else radius_m
        self.rate_rad_s = float(np.sqrt(EARTH_GM_M3_S2 / self.length_m**3))
        self._axes = np.kron(np.eye(2), rtn_axes(state))
        self._elements = to_equinoctial(self._axes @ state) if self._elliptic else np.zeros(6)

    @property
    def period_s(self) -> float:
        """The time of one revolution."""
        return 2 * np.pi / self.rate_rad_s

    def states(self, offsets_m: Floats) -> Floats:
        """Return the GCRF states of offsets of shape (..., 6)."""
        if not self._elliptic:
            rate = self.rate_rad_s
            scaled = offsets_m[..., [1, 5, 3, 2, 0, 4]] * [1, 1, 1, rate, rate / 2, rate]
            return np.asarray(self.origin + scaled @ self._axes)
        elements = self._elements + offsets_m / self.length_m * [0, 1, 1, 0.5, 0.5, 1]
        motion = 1 - 1.5 * offsets_m[..., SIZE] / self.length_m
        if not np.all((motion > 0) & (np.linalg.norm(elements[..., SHAPE], axis=-1) < 0.999)):
            cause = "The orbit is no longer an ellipse"
            raise PropagationError("ORBIT_DIVERGED", cause, "Give a better prior")
        elements[..., SIZE] = self.length_m * motion ** (-2 / 3)
        return np.asarray(from_equinoctial(elements) @ self._axes)

    def jacobian(self, offsets_m: Floats | None = None) -> Floats:
        """Return the partials of the state by the offsets, shape (6, 6)."""
        centre = np.zeros(6) if offsets_m is None else offsets_m
        step_m = 1e-6 * self.length_m
        above, below = self.states(centre + step_m * np.stack([np.eye(6), -np.eye(6)]))
        return np.asarray((above - below).T / (2 * step_m))

    def along_track_sigma_m(self, covariance: Floats, elapsed_s: Floats) -> Floats:
        """Return how well the place along the orbit is known at other times, by Kepler's law."""
        drift = -1.5 * self.rate_rad_s * elapsed_s
        cross = 2 * drift * covariance[SIZE, ALONG]
        variance = covariance[ALONG, ALONG] + cross + drift**2 * covariance[SIZE, SIZE]
        return np.asarray(np.sqrt(np.abs(variance)))
