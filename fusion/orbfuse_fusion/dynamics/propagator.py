"""Numerical propagation of many states of one object at once."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics import tables
from orbfuse_fusion.dynamics.atmosphere import air_cells
from orbfuse_fusion.dynamics.body import Axes, Body
from orbfuse_fusion.dynamics.collocation import MOST_PACKS, ROWS
from orbfuse_fusion.dynamics.environment import Environment, check_degree
from orbfuse_fusion.dynamics.integrator import DECAYED, FLYING, integrate
from orbfuse_fusion.dynamics.model import (
    AIR_CEILING_M,
    AIR_CELLS,
    AIR_STEP_S,
    AXES,
    DRAG,
    EMPIRICAL,
    PARAMETERS,
    RADIATION,
    Model,
)
from orbfuse_fusion.dynamics.simd import WIDTH
from orbfuse_fusion.dynamics.tidal_field import OCEAN_DEGREE, SOLID_DEGREE
from orbfuse_fusion.earth.constants import (
    EARTH_GM_M3_S2,
    EARTH_RADIUS_M,
    MOON_GM_M3_S2,
    SUN_GM_M3_S2,
)
from orbfuse_fusion.earth.grid import as_times
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, format_utc
from orbfuse_fusion.errors import PropagationError

__all__ = ["DRAG", "EMPIRICAL", "RADIATION", "Flight", "PropagatedTrajectory", "Propagator"]

FLOOR_ALTITUDE_M = 50e3
LONGEST_SPAN_DAYS = 3660

# Unless it is set, the degree n is the lowest at which (R / perigee)^n falls under this.
_FAINTEST_DEGREE = 1e-5
_LEAST_DEGREE, _GREATEST_DEGREE = 8, 70
# Fewer degrees than this save next to nothing.
_LEAST_COARSE_DEGREE = 20
# Unless it is set, drag acts on orbits whose perigee is lower than this.
_DRAG_PERIGEE_M = 2000e3
# The error allowed in a step, as a share of the error allowed in a day.
_STEP_SHARE = 1e-2
# About how far in a day the high harmonics would move an orbit that skimmed the ground.
_RESOLVED_M = 3000.0
# GM / distance³ of the Moon and the Sun together, in 1/s².
_THIRD_BODY_GRADIENT_S2 = 1.3e-13
# How far below its perigee and above its apogee an orbit's height is expected to go. J2 moves
# both, and the poles are 21 km lower than the equator.
_HEIGHT_MARGINS_M = (25e3, 45e3)
_AIR_STEP_NS = AIR_STEP_S * SECOND_NS
# So much time to spare keeps rounding from reading past a table's ends.
_SPARE_NS = 10**6
_NO_BODY = Body()


@dataclass(frozen=True, slots=True, eq=False)
class Flight:
    """What became of each lane.

    Attributes:
        states: GCRF, shape (times, lanes, 6); NaN beyond where a lane stopped.
        stopped: Which lanes did not reach every time, shape (lanes,).
        decayed: Which of them met the floor. The others could not be integrated.
        stop_tai_ns: When they stopped; a lane that stopped on both sides gives the later time.
    """

    states: Floats
    stopped: Bools
    decayed: Bools
    stop_tai_ns: Ints


class Propagator:
    """The forces on one object, ready to carry lanes of states through time on shared steps.

    The state only decides the settings that were left unset. It and the span are hints: the
    tables grow when a call goes beyond their heights or times. Steps end on the edges of the first
    lane's shadow.

    The lanes of a ``cloud`` are one orbit and its uncertainty. Only the first evaluates the field
    beyond J2, which moves the others by under a thousandth of their distance from it.
    """

    def __init__(
        self,
        environment: Environment,
        state: Floats,
        first_tai_ns: int,
        last_tai_ns: int,
        body: Body = _NO_BODY,
        empirical_axes: Axes = "RTN",
        *,
        cloud: bool = False,
    ) -> None:
        self.environment, self.body, self.empirical_axes = environment, body, empirical_axes
        self._cloud = cloud
        forces = environment.forces
        perigee_m = lowest_radius_m(state, body, abs(int(last_tai_ns) - int(first_tai_ns)) / 1e9)
        self.gravity_degree = _degree(environment, perigee_m)
        low = perigee_m < EARTH_RADIUS_M + (AIR_CEILING_M if forces.drag else _DRAG_PERIGEE_M)
        self.has_drag = low and forces.drag is not False
        self.has_radiation_pressure = forces.radiation_pressure
        self._defaults = np.zeros(PARAMETERS)
        self._defaults[RADIATION] = body.radiation_or_default_m2_kg
        self._defaults[DRAG] = body.drag_or_default_m2_kg
        self._first_tai_ns, self._last_tai_ns = sorted((int(first_tai_ns), int(last_tai_ns)))
        self._field_day = (
            self._first_tai_ns // DAY_NS if len(environment.gravity_field.varying) else 0
        )
        self._air_cells = air_cells(
            perigee_m - EARTH_RADIUS_M - _HEIGHT_MARGINS_M[0],
            _highest_radius_m(state, perigee_m) - EARTH_RADIUS_M + _HEIGHT_MARGINS_M[1],
        )
        self._build()

    @property
    def nominal_weather(self) -> bool:
        """Whether drag rests on nominal space weather, and so is far less certain."""
        weather = self.environment.earth.space_weather
        return self.has_drag and weather.is_nominal(self._first_tai_ns, self._last_tai_ns)

    def warnings(self) -> list[Problem]:
        """Say where the times flown so far, or announced, leave the Earth's tables."""
        earth, span = self.environment.earth, (self._first_tai_ns, self._last_tai_ns)
        return earth.warnings(*span) + (
            earth.space_weather.warnings(*span) if self.has_drag else []
        )

    def parameters(self, lanes: int) -> Floats:
        """Return the body's values in columns ``RADIATION``, ``DRAG`` and ``EMPIRICAL``."""
        return self._defaults[None].repeat(lanes, axis=0)

    def step(
        self, start_tai_ns: int, states: Floats, end_tai_ns: int, parameters: Floats | None = None
    ) -> Floats:
        """Return the lanes at one other time, shape (lanes, 6), or raise ``PropagationError``."""
        return self.propagate(start_tai_ns, states, end_tai_ns, parameters)[0]  # type: ignore[no-any-return]

    def propagate(
        self, start_tai_ns: int, states: Floats, tai_ns: ArrayLike, parameters: Floats | None = None
    ) -> Floats:
        """Return the lanes at any times, shape (times, lanes, 6), or raise ``PropagationError``."""
        flight = self.fly(start_tai_ns, states, tai_ns, parameters)
        if flight.stopped.any():
            raise _failure(flight.stopped, flight.decayed, flight.stop_tai_ns)
        return flight.states

    def fly(
        self,
        start_tai_ns: int,
        states: Floats,
        tai_ns: ArrayLike,
        parameters: Floats | None = None,
        floor_altitude_m: float = FLOOR_ALTITUDE_M,
    ) -> Flight:
        """Like ``propagate``, but a lane that meets the floor stops there and the rest go on."""
        times, start, lanes = as_times(tai_ns), int(start_tai_ns), len(states)
        order = times.argsort(kind="stable")
        split, result = times[order].searchsorted(start), np.empty((len(times), lanes, 6))
        fates = np.array([[FLYING, start]]).repeat(lanes, axis=0)
        for sign, rows in ((-1, order[:split][::-1].copy()), (1, order[split:])):
            if len(rows):
                own = self._run(
                    start, states, times[rows], rows, parameters, floor_altitude_m, result
                )
                for lane in own[:, 0].nonzero()[0]:
                    result[rows[sign * (times[rows] - own[lane, 1]) >= 0], lane] = np.nan
                    fates[lane] = own[lane]
        return Flight(result, fates[:, 0] != FLYING, fates[:, 0] == DECAYED, fates[:, 1])

    def _run(
        self,
        start_tai_ns: int,
        states: Floats,
        tai_ns: Ints,
        rows: Ints,
        parameters: Floats | None,
        floor_m: float,
        out: Floats,
    ) -> Ints:
        """Fill some rows, and return the fates. The kernel checks no index, so this vouches."""
        states, lanes = np.array(states, dtype=np.float64, order="C"), len(states)
        if parameters is None:
            parameters = self.parameters(lanes)
        parameters = np.array(parameters, dtype=np.float64, order="C")
        if not lanes or states.shape != (lanes, 6) or parameters.shape != (lanes, PARAMETERS):
            raise ValueError("states must have the shape (lanes, 6), and parameters (lanes, 5)")
        self._cover(start_tai_ns, int(tai_ns[-1]))
        work = np.zeros((lanes + (self._cloud and lanes > 1), ROWS, 3, WIDTH))
        sky = np.zeros((MOST_PACKS, self._model.sky.shape[1] + 1, WIDTH))
        fates, start = np.zeros((lanes, 2), dtype=np.int64), (start_tai_ns, states, parameters)
        integrate(self._model, *start, tai_ns, rows, float(floor_m), work, sky, out, fates)
        if self.has_drag and sky[:, -1].any():
            self._air_cells = range(AIR_CELLS)
            self._build()
            return self._run(start_tai_ns, states, tai_ns, rows, parameters, floor_m, out)
        return fates

    def _cover(self, one_tai_ns: int, other_tai_ns: int) -> None:
        known = self._first_tai_ns, self._last_tai_ns
        first, last = (
            min(known[0], one_tai_ns, other_tai_ns),
            max(known[1], one_tai_ns, other_tai_ns),
        )
        _check_span(first, last)
        self._first_tai_ns, self._last_tai_ns = first, last
        if first < self._held_tai_ns[0] or last >= self._held_tai_ns[1]:
            self._build()

    def _build(self) -> None:
        """Make the model for the span, and note between which times its tables hold."""
        _check_span(self._first_tai_ns, self._last_tai_ns)
        earth, forces = self.environment.earth, self.environment.forces
        field = self.environment.gravity_field
        first_day = self._first_tai_ns // DAY_NS
        days = (self._last_tai_ns + _SPARE_NS) // DAY_NS + 1 - first_day
        first, last = first_day * DAY_NS, (first_day + days) * DAY_NS
        tide_degree = (OCEAN_DEGREE if forces.ocean_tides else SOLID_DEGREE) if forces.tides else 0
        air, half_ns = np.empty((0, 0, 0)), _AIR_STEP_NS // 2
        first_row = (self._first_tai_ns - _SPARE_NS + half_ns) // _AIR_STEP_NS
        if self.has_drag:
            last_row = (self._last_tai_ns + _SPARE_NS + half_ns) // _AIR_STEP_NS + 1
            rows = range(first_row, last_row + 1)
            air = tables.air_table(earth, forces.atmosphere)(rows, self._air_cells)
            first = max(first, first_row * _AIR_STEP_NS - half_ns + _SPARE_NS)
            last = min(last, last_row * _AIR_STEP_NS - half_ns)
        self._held_tai_ns = first, last - _SPARE_NS
        burn_tai_ns, burns = tables.burn_tables(self.body)
        oblateness_m2, terms = tables.static_terms(
            field, self.gravity_degree, forces.tides, self._field_day
        )
        self._model = Model(
            origin_tai_ns=first_day * DAY_NS,
            gm_m3_s2=field.gm_m3_s2,
            radius_m=field.radius_m,
            oblateness_m2=oblateness_m2,
            degree=self.gravity_degree,
            terms=terms,
            tide_degree=tide_degree,
            sky=tables.sky_table(earth, tide_degree, field, first_day, days),
            air=air,
            first_air_row=first_row - first_day * DAY_NS // _AIR_STEP_NS,
            first_air_cell=self._air_cells.start,
            sun_gm_m3_s2=SUN_GM_M3_S2 * forces.sun,
            moon_gm_m3_s2=MOON_GM_M3_S2 * forces.moon,
            radiation_pressure=forces.radiation_pressure,
            earth_radiation=forces.has_earth_radiation,
            relativity=forces.relativity,
            empirical_axes=AXES.index(self.empirical_axes),
            burn_tai_ns=burn_tai_ns,
            burns=burns,
            tolerance_m=_STEP_SHARE * forces.tolerance_m,
            resolved_decay=math.log(_RESOLVED_M / forces.tolerance_m),
        )


@dataclass(frozen=True, slots=True, eq=False)
class PropagatedTrajectory:
    """One GCRF state as a ``Trajectory``. Each call integrates afresh from the epoch."""

    environment: Environment
    epoch_tai_ns: int
    state: Floats
    body: Body = _NO_BODY
    empirical_m_s2: tuple[float, float, float] = (0.0, 0.0, 0.0)
    empirical_axes: Axes = "RTN"

    def propagator(self, tai_ns: ArrayLike) -> Propagator:
        """Return a propagator for the span from the epoch to some times."""
        times = np.append(as_times(tai_ns), self.epoch_tai_ns)
        span = int(times.min()), int(times.max())
        return Propagator(self.environment, self.state, *span, self.body, self.empirical_axes)

    def states(self, tai_ns: ArrayLike) -> Floats:
        """Return GCRF states, shape (n, 6)."""
        propagator = self.propagator(tai_ns)
        parameters = propagator.parameters(1)
        parameters[0, EMPIRICAL] = self.empirical_m_s2
        return propagator.propagate(self.epoch_tai_ns, self.state[None], tai_ns, parameters)[:, 0]


def lowest_radius_m(state: Floats, body: Body, span_s: float) -> float:
    """Return the least perigee that Sun, Moon and manoeuvres may bring about within a span."""
    position, velocity = np.asarray(state, dtype=np.float64)[:6].reshape(2, 3)
    push_m_s = sum(math.hypot(*manoeuvre.delta_v_m_s) for manoeuvre in body.manoeuvres)
    with np.errstate(all="ignore"):
        inverse_axis = 2 / np.sqrt(position @ position) - velocity @ velocity / EARTH_GM_M3_S2
        momentum_squared = (position @ position) * (velocity @ velocity) - (
            position @ velocity
        ) ** 2
        semi_latus_m = momentum_squared / EARTH_GM_M3_S2
        eccentricity = np.sqrt(abs(1 - semi_latus_m * inverse_axis))
        perigee_m = semi_latus_m / (1 + eccentricity)
        if inverse_axis > 0:
            drift_m_s2 = 2 * _THIRD_BODY_GRADIENT_S2 * eccentricity / inverse_axis
            motion_rad_s = np.sqrt(EARTH_GM_M3_S2 * inverse_axis**3)
            perigee_m -= (4 * push_m_s + drift_m_s2 * span_s) / motion_rad_s
    return float(perigee_m) if perigee_m > EARTH_RADIUS_M + 1e3 else EARTH_RADIUS_M + 1e3


def _highest_radius_m(state: Floats, perigee_m: float) -> float:
    """Return the apogee that goes with a perigee at a state's energy; infinite if it escapes."""
    x, y, z, *velocity = np.asarray(state, dtype=np.float64)[:6].tolist()
    inverse_axis = 2 / max(math.hypot(x, y, z), 1.0) - sum(v * v for v in velocity) / EARTH_GM_M3_S2
    return max(2 / inverse_axis - perigee_m, perigee_m) if inverse_axis > 0 else math.inf


def coarsened(environment: Environment, state: Floats, error_m: float) -> Environment:
    """Return an environment without the harmonics that move an orbit by less than this in a day."""
    perigee_m = lowest_radius_m(state, _NO_BODY, 0.0)
    needed = math.log(error_m / _RESOLVED_M) / math.log(EARTH_RADIUS_M / min(perigee_m, 1e9))
    if (degree := math.ceil(max(needed, _LEAST_COARSE_DEGREE))) >= _degree(environment, perigee_m):
        return environment
    forces = environment.forces.model_copy(update={"gravity_degree": degree})
    return replace(environment, forces=forces)


def _degree(environment: Environment, perigee_m: float) -> int:
    field, degree = environment.gravity_field, environment.forces.gravity_degree
    if degree is not None:
        check_degree(field, degree)
        return degree
    needed = math.ceil(math.log(_FAINTEST_DEGREE) / math.log(EARTH_RADIUS_M / min(perigee_m, 1e9)))
    return min(max(needed, _LEAST_DEGREE), _GREATEST_DEGREE, field.degree)


def _check_span(first_tai_ns: int, last_tai_ns: int) -> None:
    if last_tai_ns - first_tai_ns > LONGEST_SPAN_DAYS * DAY_NS:
        span = f"{format_utc(first_tai_ns, 0)} to {format_utc(last_tai_ns, 0)}"
        raise PropagationError(
            reason="SPAN_TOO_LONG",
            cause=f"The span from {span} is too long to integrate",
            remedy="Check the dates; an orbit must lie within ten years of the times asked for",
        )


def _failure(stopped: Bools, decayed: Bools, stop_tai_ns: Ints) -> PropagationError:
    lane = int(stopped.argmax())
    when = format_utc(stop_tai_ns[lane], 0)
    orbit = "The orbit" if lane == 0 else "An orbit within the uncertainty"
    if decayed[lane]:
        return PropagationError(
            reason="ORBIT_DECAYED",
            cause=f"{orbit} falls below {FLOOR_ALTITUDE_M / 1e3:.0f} km at {when}",
            remedy="Check the state, its units and its drag, or stop before that time",
        )
    return PropagationError(
        reason="ORBIT_DIVERGED",
        cause=f"{orbit} cannot be integrated beyond {when}",
        remedy="Check the state, its units, and the object's area and mass",
    )
