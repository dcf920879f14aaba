"""Whether two orbits can be of one object. The test is coarse: it finds slips, not manoeuvres."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import erfa
import numpy as np

from orbfuse_ccsds import Message, Oem, Omm, Opm, OrbfuseError
from orbfuse_fusion.dynamics.elements import mean_anomaly_rad, to_keplerian
from orbfuse_fusion.earth.constants import (
    EARTH_GM_M3_S2,
    EARTH_J2,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
)
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.exchange.epochs import time_of

# What an object may do between two orbits: one large burn, and electric orbit raising.
_BURN_M_S, _THRUST_M_S_DAY = 300.0, 15.0
# A drift that a burn begins, and another ends, between two orbits, as in a relocation.
_DRIFT_M_S = 5.0
# The inertial frames are not told apart, and an orbit from a few tracks is as coarse as that.
_ANGLE_RAD = math.radians(2.0)
# An orbit stands alone if no other data of its object lies this near.
ALONE_NS = 30 * DAY_NS
_YEAR_DAYS = 365.25


class Elements(NamedTuple):
    """Keplerian elements, mean or osculating, in any inertial frame."""

    tai_ns: float
    semi_major_axis_m: float
    eccentricity: float
    inclination_rad: float
    node_rad: float
    longitude_rad: float  # The node, the argument of perigee and the mean anomaly together.

    @property
    def motion_rad_s(self) -> float:
        """The mean motion."""
        return math.sqrt(EARTH_GM_M3_S2 / self.semi_major_axis_m**3)

    @property
    def node_rate_rad_s(self) -> float:
        """The turning of its plane by J2."""
        ratio = EARTH_RADIUS_M / (self.semi_major_axis_m * (1 - self.eccentricity**2))
        return -1.5 * EARTH_J2 * ratio**2 * self.motion_rad_s * math.cos(self.inclination_rad)


def elements_of(orbit: Message) -> list[Elements]:
    """Return an orbit's elements, at both ends of an ephemeris; none if it is no Earth orbit."""
    try:
        with np.errstate(all="ignore"):
            found = _elements(orbit)
    except (OrbfuseError, ArithmeticError):
        return []
    return [
        one
        for one in found
        if all(map(math.isfinite, one))
        and 0 <= one.eccentricity < 1
        and EARTH_RADIUS_M < one.semi_major_axis_m < 1e10
    ]


def contradict(first: Sequence[Elements], second: Sequence[Elements]) -> bool:
    """Say whether no object gets from one orbit to the other in the time between them."""
    pairs = [(one, other) for one in first for other in second]
    if not pairs:
        return False
    one, other = min(pairs, key=lambda pair: abs(pair[0].tai_ns - pair[1].tai_ns))
    span_s = (other.tai_ns - one.tai_ns) / 1e9
    if _delta_v_m_s(one, other, span_s) > _BURN_M_S + _THRUST_M_S_DAY * abs(span_s) / 86_400:
        return True
    motion = (one.motion_rad_s + other.motion_rad_s) / 2
    lead = math.remainder(other.longitude_rad - one.longitude_rad - motion * span_s, math.tau)
    # An osculating period is off by a few times J2, the more so the lower the perigee.
    low = min(1.0, EARTH_RADIUS_M / (one.semi_major_axis_m * (1 - one.eccentricity)))
    doubt = 10 * EARTH_J2 * low**2 / (1 - one.eccentricity) * motion
    doubt += abs(one.motion_rad_s - other.motion_rad_s) / 2 + 3 * _DRIFT_M_S / one.semi_major_axis_m
    return abs(lead) > _ANGLE_RAD + doubt * abs(span_s)


def misdated(
    spans: Sequence[tuple[int, int]],
    elements: Callable[[int], Sequence[Elements]],
    tracked_tai_ns: int,
) -> list[int]:
    """Return the places of an object's last orbits, if they stand alone and seem to be misdated.

    Such an orbit cannot follow from the one before, or else fits among the rest in another year.

    Args:
        spans: The first and the last time of each orbit.
        elements: Gives those of the orbit at a place.
        tracked_tai_ns: The time of the object's last track.
    """
    order, found = sorted(range(len(spans)), key=lambda place: spans[place]), []
    while len(order) > 2:
        last = order.pop()
        start, before = spans[last][0], max(order, key=lambda place: spans[place][1])
        if start - max(spans[before][1], tracked_tai_ns) <= ALONE_NS:
            break
        own = elements(last)
        if not contradict(own, elements(before)) and not any(
            _fits_years_earlier(own, elements(place)) for place in reversed(order[-40:])
        ):
            break
        found.append(last)
    return found


def _fits_years_earlier(late: Sequence[Elements], early: Sequence[Elements]) -> bool:
    if not late or not early:
        return False
    years = round((late[0].tai_ns - early[0].tai_ns) / DAY_NS / _YEAR_DAYS)
    # A TLE keeps its day of the year and a date its month, so a leap day may or may not count.
    for days in {math.floor(years * _YEAR_DAYS), math.ceil(years * _YEAR_DAYS)} - {0}:
        moved = [one._replace(tai_ns=one.tai_ns - days * DAY_NS) for one in late]
        if abs(moved[0].tai_ns - early[0].tai_ns) < ALONE_NS / 3 and not contradict(moved, early):
            return True
    return False


def _delta_v_m_s(one: Elements, other: Elements, span_s: float) -> float:
    """Return about the least that changes one orbit's size, eccentricity and plane to another's."""
    speeds = [each.motion_rad_s * each.semi_major_axis_m for each in (one, other)]
    turns = [each.node_rate_rad_s * span_s for each in (one, other)]
    apart = abs(math.remainder(other.node_rad - one.node_rad - sum(turns) / 2, math.tau))
    apart = max(0.0, apart - abs(turns[0] - turns[1]) / 2 - 0.05 * abs(turns[0]))
    first, second = one.inclination_rad, other.inclination_rad
    cosine = math.cos(first - second) - math.sin(first) * math.sin(second) * (1 - math.cos(apart))
    plane_rad = max(0.0, math.acos(max(-1.0, cosine)) - _ANGLE_RAD / 2)
    shape = abs(one.eccentricity - other.eccentricity) / 2
    return max(abs(speeds[0] - speeds[1]), min(speeds) * shape, min(speeds) * plane_rad)


def _elements(orbit: Message) -> list[Elements]:
    if isinstance(orbit, Omm):
        given, axis_m = orbit.elements, 1e3 * (orbit.elements.semi_major_axis_km or 0)
        if given.mean_motion_rev_day:
            axis_m = math.cbrt(
                EARTH_GM_M3_S2 / (given.mean_motion_rev_day * math.tau / 86_400) ** 2
            )
        node = given.ra_of_asc_node_deg
        longitude = node + given.arg_of_pericenter_deg + given.mean_anomaly_deg
        angles = map(math.radians, (given.inclination_deg, node, longitude))
        tai_ns = time_of(given.epoch, orbit.metadata.time_system)
        return [Elements(float(tai_ns), axis_m, given.eccentricity, *angles)]
    if isinstance(orbit, Opm):
        state, metadata = orbit.state, orbit.metadata
        tai_ns = time_of(state.epoch, metadata.time_system)
        return [_osculating(tai_ns, metadata.ref_frame, state.position_km, state.velocity_km_s)]
    assert isinstance(orbit, Oem)
    return [
        _osculating(
            time_of(segment.states.epochs[row], segment.metadata.time_system),
            segment.metadata.ref_frame,
            segment.states.position_km[row],
            segment.states.velocity_km_s[row],
        )
        for segment, row in ((orbit.segments[0], 0), (orbit.segments[-1], -1))
        if len(segment.states)
    ]


def _osculating(
    tai_ns: int, frame: str, position_km: Sequence[float], velocity_km_s: Sequence[float]
) -> Elements:
    state, turn = 1e3 * np.array([*position_km, *velocity_km_s]), 0.0
    if frame_name(frame) in ("ITRF", "TIRS"):
        state[3:] += np.cross([0, 0, EARTH_ROTATION_RAD_S], state[:3])
        turn = float(erfa.era00(2_451_544.5, tai_ns / 86_400e9))
    axis_m, eccentricity, inclination, node, perigee, anomaly = to_keplerian(state)
    longitude = node + turn + perigee + mean_anomaly_rad(anomaly, eccentricity)
    return Elements(
        *map(float, (tai_ns, axis_m, eccentricity, inclination, node + turn, longitude))
    )
