"""Flying an orbit down, and telling beforehand whether that is worth it."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, i1e

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.atmosphere import density_kg_m3
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.elements import from_keplerian, to_keplerian
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import DRAG, Flight, Propagator, lowest_radius_m
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.errors import PropagationError

# Finer forces than these move a lifetime by under a thousandth.
_COARSE = {"gravity_degree": 16, "tolerance_m": 1.0, "tides": False, "relativity": False}
_AIRLESS_M, _DENSE_M = 1000e3, 100e3
_TYPICAL_SCALE_HEIGHT_M = 30e3
# A rough lifetime may be this many times too long.
ROUGH_MARGIN = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Descent:
    """Lanes of one object, from one time.

    Attributes:
        states: GCRF, shape (lanes, 6).
        drag_m2_kg: CdA/m, shape (lanes,).
    """

    environment: Environment
    body: Body
    tai_ns: int
    states: Floats
    drag_m2_kg: Floats
    floor_m: float

    def fly(self, tai_ns: Ints) -> Flight:
        """Return the lanes at some times, on either side."""
        span = min(int(tai_ns.min()), self.tai_ns), max(int(tai_ns.max()), self.tai_ns)
        propagator = Propagator(self.environment, self.states[0], *span, self.body)
        parameters = propagator.parameters(len(self.states))
        parameters[:, DRAG] = self.drag_m2_kg
        return propagator.fly(self.tai_ns, self.states, tai_ns, parameters, self.floor_m)

    def lifetimes_days(self, horizon_days: float) -> Floats:
        """Return when each lane meets the floor; infinity if the horizon comes first.

        It goes a day at a time, because the table of the air costs more than the flight.
        """
        days = np.full(len(self.states), np.inf)
        lanes, leg = np.arange(len(days)), self
        while len(lanes) and (left := horizon_days - (leg.tai_ns - self.tai_ns) / DAY_NS) > 0:
            if not any(
                may_fall(self.environment, self.body, leg.tai_ns, state, ROUGH_MARGIN * drag, left)
                for state, drag in zip(leg.states, leg.drag_m2_kg, strict=True)
            ):
                break
            end = (leg.tai_ns + 10**9) // DAY_NS * DAY_NS + DAY_NS - 10**8
            flight = leg.fly(np.array([end]))
            if (flight.stopped & ~flight.decayed).any():
                cause = f"The descent cannot be integrated beyond {format_utc(leg.tai_ns, 0)}"
                raise PropagationError("ORBIT_DIVERGED", cause, "Check the object's area and mass")
            down, up = flight.stopped, ~flight.stopped
            days[lanes[down]] = (flight.stop_tai_ns[down] - self.tai_ns) / DAY_NS
            lanes = lanes[up]
            leg = dataclasses.replace(
                leg, tai_ns=end, states=flight.states[0, up], drag_m2_kg=leg.drag_m2_kg[up]
            )
        return np.where(days <= horizon_days, days, np.inf)


def coarse(environment: Environment) -> Environment:
    """Return an environment with drag, and with no finer forces than the settings ask for."""
    forces, most = environment.forces, environment.gravity_field.degree
    changes = _COARSE | {"gravity_degree": min(_COARSE["gravity_degree"], most)}
    changes = {name: new for name, new in changes.items() if name not in forces.model_fields_set}
    forces = forces.model_copy(update=changes | {"drag": True})
    return dataclasses.replace(environment, forces=forces)


def with_size(state: Floats, added_m: float) -> Floats:
    """Return a state moved as drag would: a round orbit all round, a long one at its apogee."""
    elements = to_keplerian(state)
    reach_m = elements[0] * elements[1]
    z = reach_m / _TYPICAL_SCALE_HEIGHT_M
    elements[0] += added_m
    elements[1] = (reach_m + added_m * i1e(z) / i0e(z)) / elements[0]
    return from_keplerian(elements)


def with_perigee(state: Floats, raised_m: float) -> Floats:
    """Return a state with its perigee raised and its apogee lowered alike."""
    elements = to_keplerian(state)
    elements[1] -= raised_m / elements[0]
    return from_keplerian(elements)


def may_fall(
    environment: Environment, body: Body, tai_ns: int, state: Floats, drag_m2_kg: float, days: float
) -> bool:
    """Tell by a rough lifetime whether an orbit can end within some days.

    The perigee is taken as low as Sun, Moon and manoeuvres can bring it, in an exponential
    atmosphere of scale height H. The orbit then shrinks at B rho sqrt(GM a) exp(-z) I0(z), with
    z = a e / H, and lasts for about (H + a e / 2) over that rate.
    """
    height_m = lowest_radius_m(state, body, days * 86_400) - EARTH_RADIUS_M
    if not _DENSE_M < height_m < _AIRLESS_M:
        return height_m <= _DENSE_M
    axis_m, e = to_keplerian(state)[:2].tolist()
    if axis_m <= 0:
        return False
    longitudes, heights = np.repeat(np.arange(4) * np.pi / 2, 2), height_m + np.tile([0, 1e4], 4)
    earth, model = environment.earth, environment.forces.atmosphere
    densities = density_kg_m3(earth, model, np.array([tai_ns]), 0 * heights, longitudes, heights)
    low, high = densities.reshape(4, 2).mean(axis=0)
    scale_m = 1e4 / np.log(low / high)
    rate_m_s = drag_m2_kg * low * np.sqrt(EARTH_GM_M3_S2 * axis_m) * i0e(axis_m * e / scale_m)
    # A long orbit meets the air faster, and loses more of its size for each pull.
    rate_m_s *= (1 + e) ** 1.5 / (1 - e) ** 0.5
    return bool(scale_m + axis_m * e * (1 - e) / 2 < rate_m_s * days * 86_400)
