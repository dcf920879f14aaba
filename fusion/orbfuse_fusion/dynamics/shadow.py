"""The conical shadow of a spherical Earth. Montenbruck and Gill (2000), section 3.4.2."""

import math

from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.simd import (
    WIDTH,
    Pack,
    Vector,
    dot,
    greatest,
    if_less,
    lane,
    least,
    minimum,
    pack,
    sqrt,
    with_lane,
)
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M, SUN_RADIUS_M

# An edge this near the start of a step has just been reached.
_EDGE_REACHED_S = 0.2
# The search samples the orbit this finely. A briefer eclipse hides little of the Sun.
_SAMPLE_RAD = 0.01


@part
def _margins(position: Vector, sun: Vector) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    """Return how deep a place lies in the penumbra and in the umbra, as differences of cosines.

    Then the sines of the apparent radii of Sun and Earth, and the cosine of their separation.
    """
    to_sun = sun - position
    near, far = 1.0 / sqrt(dot(position, position)), 1.0 / sqrt(dot(to_sun, to_sun))
    sine_sun, sine_earth = SUN_RADIUS_M * far, minimum(EARTH_RADIUS_M * near, 1.0)
    cosine = -1.0 * dot(position, to_sun) * near * far
    middle = cosine - sqrt((1.0 - sine_sun * sine_sun) * (1.0 - sine_earth * sine_earth))
    half = sine_sun * sine_earth
    return middle + half, middle - half, sine_sun, sine_earth, cosine


@part
def sunlit_share(position: Vector, sun: Vector) -> Pack:
    """Return the share of the Sun's disc that is seen."""
    penumbra, umbra, sine_sun, sine_earth, cosine = _margins(position, sun)
    if greatest(penumbra) <= 0.0:
        return pack(1.0)
    # From far enough away the Earth is the smaller disc, and a ring of Sun remains.
    share = if_less(
        penumbra, 0.0, 1.0, 1.0 - minimum(sine_earth * sine_earth / (sine_sun * sine_sun), 1.0)
    )
    for i in range(WIDTH):
        if lane(penumbra, i) > 0.0 > lane(umbra, i):
            a, b = math.asin(lane(sine_sun, i)), math.asin(lane(sine_earth, i))
            c = math.acos(lane(cosine, i))
            x = ((c - b) * (c + b) + a * a) / (2.0 * c)
            y = math.sqrt(abs(a * a - x * x))
            hidden = a * a * math.atan2(y, x) + b * b * math.atan2(y, c - x) - c * y
            share = with_lane(share, i, 1.0 - hidden / (math.pi * a * a))
    return share


@part
def step_to_edge(
    position: Vector,
    velocity: Vector,
    pull: Vector,
    sun: Vector,
    sun_rate: Vector,
    step_s: float,
    radian_s: float,
) -> float:
    """Shorten a step so that it ends where an object meets an edge of the penumbra.

    The force has a kink there, which a step must not straddle. Every lane of the arguments holds
    the same object; the lanes serve to try several times at once along its f and g series.
    """
    inverse_squared = 1.0 / dot(position, position)
    u = EARTH_GM_M3_S2 * inverse_squared * sqrt(inverse_squared)
    p, q = dot(position, velocity) * inverse_squared, dot(velocity, velocity) * inverse_squared - u
    third = u * (3.0 * p * position - velocity) * (1 / 6)
    fourth = u * ((u - 15.0 * p * p + 3.0 * q) * position + 6.0 * p * velocity) * (1 / 24)
    fifth = (
        u
        * (
            15.0 * p * (7.0 * p * p - 3.0 * q - u) * position
            + (u - 45.0 * p * p + 9.0 * q) * velocity
        )
        * (1 / 120)
    )
    fractions = pack(0.0)
    for i in range(WIDTH):
        fractions = with_lane(fractions, i, i / (WIDTH - 1))
    start_s = math.copysign(_EDGE_REACHED_S, step_s)
    width_s = math.copysign((WIDTH - 1) * _SAMPLE_RAD * radian_s, step_s)
    found = False
    while abs(start_s) < abs(step_s) and abs(width_s) > 0.1 * _EDGE_REACHED_S:
        t = start_s + width_s * fractions
        ahead = position + t * (
            velocity + t * (0.5 * pull + t * (third + t * (fourth + t * fifth)))
        )
        penumbra, umbra, _, _, _ = _margins(ahead, sun + t * sun_rate)
        zone = if_less(penumbra, 0.0, 0.0, if_less(umbra, 0.0, 1.0, 2.0))
        change = zone - lane(zone, 0)
        first = least(if_less(0.0, change * change, fractions, 2.0))
        if first <= 1.0:
            start_s += width_s * (first - 1 / (WIDTH - 1))
            width_s, found = width_s / (WIDTH - 1), True
        elif found:
            break
        else:
            start_s += width_s
    edge_s = start_s + width_s
    return edge_s if found and abs(edge_s) < abs(step_s) - _EDGE_REACHED_S else step_s
