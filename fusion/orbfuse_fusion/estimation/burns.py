"""The burns that an ephemeris holds without naming them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.dynamics.propagator import Propagator
from orbfuse_fusion.estimation.grid import perigee_rate_rad_s

# Over an eighth of a revolution, a burn at any time shows in the velocity at nearly its own size.
_LEG_RAD, _FEWEST_LEGS = math.tau / 8, 8
# Two force models differ by about as much on every leg. A burn stands out from that.
_OVER_USUAL, _LEAST_M_S = 8.0, 2e-3
# A burn that touches more legs is no impulse, and is given as one impulse a leg.
_LEGS_OF_AN_IMPULSE = 3
# So many burns are a force that ours lack, and no plan.
_MOST_BURNS = 40


def burns_in(
    ephemeris: Ephemeris, body: Body, environment: Environment, span_tai_ns: tuple[int, int]
) -> list[Manoeuvre]:
    """Return the impulses by which an ephemeris departs from a coast within a span.

    Raises:
        PropagationError: If a coast from one of its states comes down.
    """
    first = max(span_tai_ns[0], ephemeris.first_tai_ns)
    last = min(span_tai_ns[1], ephemeris.last_tai_ns)
    if last <= first:
        return []
    rate_rad_s = perigee_rate_rad_s(ephemeris.states(ephemeris.first_tai_ns)[0])
    times = _edges(ephemeris, first, last, round(1e9 * _LEG_RAD / rate_rad_s))
    if len(times) <= _FEWEST_LEGS:
        return []
    states = ephemeris.states(times)
    coast = Propagator(environment, states[0], first, last, replace(body, manoeuvres=()))
    ends = [coast.step(times[n], states[n, None], times[n + 1])[0] for n in range(len(times) - 1)]
    misses_m_s = np.linalg.norm((states[1:] - ends)[:, 3:], axis=1)
    legs = np.flatnonzero(misses_m_s > max(_OVER_USUAL * np.median(misses_m_s), _LEAST_M_S))
    spans = list(_spans(legs))
    if len(spans) > _MOST_BURNS:
        return []
    burns = (_impulse(coast, times[pair], states[pair]) for pair in spans)
    # Where two segments overlap or a state is wrong, the steps away and back cancel.
    return [burn for burn in burns if math.hypot(*burn.delta_v_m_s) > _LEAST_M_S]


def _edges(ephemeris: Ephemeris, first: int, last: int, leg_ns: int) -> Ints:
    """Return some of the ephemeris's own times, since a polynomial rings about a burn."""
    times = np.unique(np.concatenate([segment.tai_ns for segment in ephemeris.segments]))
    times = times[(times >= first) & (times <= last) & ephemeris.covers(times)]
    keep = np.diff(times // leg_ns, prepend=-(2**62)) > 0
    keep[-1:] = True
    return np.asarray(times[keep])


def _spans(legs: Ints) -> Iterator[list[int]]:
    """Yield the first and the last edge of each impulse."""
    for run in np.split(legs, np.flatnonzero(np.diff(legs) > 1) + 1) if len(legs) else ():
        if len(run) <= _LEGS_OF_AN_IMPULSE:
            yield [run[0], run[-1] + 1]
        else:
            yield from ([leg, leg + 1] for leg in run)


def _impulse(coast: Propagator, tai_ns: Ints, states: Floats) -> Manoeuvre:
    """Return the change of velocity where the coasts from two states come closest."""

    def both(seconds: float) -> tuple[int, Floats, Floats]:
        time = int(tai_ns[0]) + round(seconds * 1e3) * 10**6
        before, after = (coast.step(tai_ns[n], states[n, None], time)[0] for n in (0, 1))
        return time, before, after - before

    # This is slow to import, and few runs need it.
    from scipy.optimize import minimize_scalar

    closest = minimize_scalar(
        lambda seconds: np.sum(both(seconds)[2][:3] ** 2),
        bounds=(0.0, (tai_ns[1] - tai_ns[0]) / 1e9),
        method="bounded",
        options={"xatol": 0.01},
    )
    time, before, apart = both(closest.x)
    radial, along, across = (rtn_axes(before[None])[0] @ apart[3:]).tolist()
    return Manoeuvre(start_tai_ns=time, delta_v_m_s=(radial, along, across), axes="RTN")
