"""The compiled measurement model: it follows the signal from transmitter to object to receiver.

One measurement is one flat row of floats, laid out below and filled by `geometry.prepare`. Times
are seconds from the row's own epoch, at which the object's state is given. Vectors are tuples on
GCRF axes, which keeps them in registers.
"""

import math

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import kernel, part
from orbfuse_fusion.earth.constants import (
    EARTH_GM_M3_S2,
    EARTH_J2,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
    SPEED_OF_LIGHT_M_S,
)
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable, SignalPath, TimeTag

Vector = tuple[float, float, float]

# A site's block. The layers are those of `media`; the height is for Niell's correction.
POSITION, UP, DRY_LAYER, WET_LAYER, HEIGHT_KM, SITE_SIZE = 0, 3, 6, 10, 14, 15
# A row.
OBSERVABLE, PATH, TAG, INTERVAL_S, KNOWN_TIME_BIAS_S, OFFSET_M, REFRACTION_RAD = range(7)
ITU_REFRACTION, VALUE, POLE, NORTH, ABERRATION, RECEIVER = 7, 8, 10, 13, 16, 19
TRANSMITTER = RECEIVER + SITE_SIZE
ROW_SIZE = TRANSMITTER + SITE_SIZE
# If any row of a table has an ionosphere, all go on: with the delay of one TECU on the way up and
# on the way down, then the receiver's sky, and the transmitter's if it is ever another.
UPLINK_DELAY_M, DOWNLINK_DELAY_M, SKY = range(ROW_SIZE, ROW_SIZE + 3)
# A sky: the content along the line of sight if it was measured, and its rate; the height of the
# shell; the site's north; and the vertical content's relative error, rate and polynomial.
SLANT_TECU, SLANT_TECU_S, SHELL_M, SKY_NORTH = range(4)
ERROR_SHARE, VERTICAL_TECU_S, VERTICAL_TECU = range(SKY_NORTH + 3, SKY_NORTH + 6)
SKY_DEGREE = 6
SKY_SIZE = VERTICAL_TECU + (SKY_DEGREE + 1) * (SKY_DEGREE + 2) // 2
IONOSPHERE_BASE_M = 100e3
# The kernels apply the biases before these. A site's error is taken off its row instead.
SIGNAL_BIASES = int(BiasKind.SITE_EAST)

_TIME, _RANGE, _RANGE_RATE, _ANGLE_1, _ANGLE_2 = map(int, list(BiasKind)[:SIGNAL_BIASES])
_AZEL, _IS_RANGE, _IS_RATE = int(Observable.AZEL), int(Observable.RANGE), int(Observable.RANGE_RATE)
_DOWNLINK, _UPLINK, _TWO_WAY, _ = (int(path) for path in SignalPath)
_RECEIVE, _TRANSMIT, _ = (int(tag) for tag in TimeTag)

# The mapping functions are fitted down to 3°, and Niell's height term has a pole at the horizon.
_LOWEST_SINE = math.sin(math.radians(1.0))
# For so long, a change of velocity moves the object in a straight line, to five parts in 10⁵.
_STRAIGHT_S = 10.0
# The sphere over which a map's shell lies, and where the lowest of the electrons are on average.
_MEAN_RADIUS_M, _LOWEST_SHELL_M = 6371e3, 230e3


@part
def _vector(values: Floats, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@part
def _add(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@part
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@part
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@part
def _length(a: Vector) -> float:
    return math.sqrt(_dot(a, a))


@part
def _turned(row: Floats, start: int, time_s: float) -> Vector:
    """Return one of the row's Earth-fixed vectors at another time (Rodrigues' rotation)."""
    vector, pole = _vector(row, start), _vector(row, POLE)
    half_tangent = math.tan(0.5 * EARTH_ROTATION_RAD_S * time_s)
    sine = 2 * half_tangent / (1 + half_tangent * half_tangent)
    ahead = _cross(pole, vector)
    return _add(_add(vector, sine, ahead), sine * half_tangent, _cross(pole, ahead))


@part
def _gravity(position: Vector, pole: Vector) -> Vector:
    """Return the central and J2 acceleration, which is ample over a light time or a clock error."""
    square, north = _dot(position, position), _dot(position, pole)
    central = -EARTH_GM_M3_S2 / (square * math.sqrt(square))
    oblate = 1.5 * EARTH_J2 * EARTH_RADIUS_M**2 / square * central
    radial = _add((0.0, 0.0, 0.0), central + oblate * (1 - 5 * north * north / square), position)
    return _add(radial, 2 * oblate * north, pole)


@part
def _coast(state: Floats, pole: Vector, time_s: float) -> tuple[Vector, Vector]:
    """Return the object's position and velocity, by fourth-order Runge-Kutta-Nyström steps."""
    position, velocity = _vector(state, 0), _vector(state, 3)
    steps = math.ceil(abs(time_s) / 10) if abs(time_s) < 1000 else 100
    for _ in range(steps):
        step = time_s / steps
        first = _gravity(position, pole)
        middle = _gravity(_add(_add(position, step / 2, velocity), step**2 / 8, first), pole)
        ahead = _add(position, step, velocity)
        last = _gravity(_add(ahead, step**2 / 2, middle), pole)
        position = _add(ahead, step**2 / 6, _add(first, 2.0, middle))
        velocity = _add(velocity, step / 6, _add(_add(first, 4.0, middle), 1.0, last))
    return position, velocity


@part
def _bounce(row: Floats, state: Floats, tag_s: float) -> tuple[Vector, float]:
    """Return where and when the tagged signal met the object."""
    pole = _vector(row, POLE)
    position, velocity = _coast(state, pole, tag_s)
    if row[TAG] == _RECEIVE and row[PATH] != _UPLINK:
        site, direction = _turned(row, RECEIVER, tag_s), -1.0
    elif row[TAG] == _TRANSMIT and row[PATH] != _DOWNLINK:
        site, direction = _turned(row, TRANSMITTER, tag_s), 1.0
    else:
        return position, tag_s
    gravity = _gravity(position, pole)
    met, flight_s = position, 0.0
    for _ in range(3):  # Each round gains a factor v/c.
        flight_s = direction * _length(_add(met, -1.0, site)) / SPEED_OF_LIGHT_M_S
        met = _add(_add(position, flight_s, velocity), flight_s**2 / 2, gravity)
    return met, tag_s + flight_s


@part
def _leg(
    row: Floats, site: int, met: Vector, met_s: float, direction: float
) -> tuple[Vector, float]:
    """Return the vector from a site to the bounce, and the site's time: later if direction is 1."""
    time_s = met_s
    for _ in range(2):
        distance = _length(_add(met, -1.0, _turned(row, site, time_s)))
        time_s = met_s + direction * distance / SPEED_OF_LIGHT_M_S
    return _add(met, -1.0, _turned(row, site, time_s)), time_s


@part
def _mapping(sine: float, a: float, b: float, c: float) -> float:
    return (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))


@part
def troposphere_m(row: Floats, site: int, sine: float) -> float:
    """Return the delay over one leg, given the sine of the elevation in vacuum."""
    sine = max(sine, _LOWEST_SINE)
    dry, wet = site + DRY_LAYER, site + WET_LAYER
    by_height = (1 / sine - _mapping(sine, 2.53e-5, 5.49e-3, 1.14e-3)) * row[site + HEIGHT_KM]
    dry_m = row[dry] * (_mapping(sine, row[dry + 1], row[dry + 2], row[dry + 3]) + by_height)
    return float(dry_m + row[wet] * _mapping(sine, row[wet + 1], row[wet + 2], row[wet + 3]))


@part
def share_below(height_m: Floats | float) -> Floats | float:
    """Return the share of the vertical content that lies below a height.

    The curve is fitted, within 0.01, to the mean of NeQuick 2 over places, times and solar flux.
    """
    return 0.8 / (1 + (368e3 / height_m) ** 5.2) + 0.2 / (1 + (1050e3 / height_m) ** 1.74)


@part
def sky_radius(shell_m: float) -> float:
    """Return the sine of the angle at the Earth's centre at which 3° of elevation meets a shell."""
    level = math.cos(math.radians(3.0))
    return math.sin(
        math.acos(level * _MEAN_RADIUS_M / (_MEAN_RADIUS_M + shell_m)) - math.acos(level)
    )


@part
def _slant_tecu(row: Floats, site: int, met: Vector, sight: Vector, time_s: float) -> float:
    """Return the electrons along one leg, by the single layer of the IONEX format.

    An object within the ionosphere has only a share of them below it, and those lie lower.
    """
    sky = SKY if site == RECEIVER else len(row) - SKY_SIZE
    if math.isfinite(row[sky + SLANT_TECU]):
        return float(row[sky + SLANT_TECU] + row[sky + SLANT_TECU_S] * time_s)
    share = share_below(max(IONOSPHERE_BASE_M, _length(met) - _length(_vector(row, site))))
    shell_m = _LOWEST_SHELL_M + share * (row[sky + SHELL_M] - _LOWEST_SHELL_M)
    up, north = _turned(row, site + UP, time_s), _turned(row, sky + SKY_NORTH, time_s)
    distance, ratio = _length(sight), _MEAN_RADIUS_M / (_MEAN_RADIUS_M + shell_m)
    sine = _dot(sight, up) / distance
    steepness = math.sqrt(1 - ratio * ratio * (1 - sine * sine))
    # The way to the shell, in its radii, turns the line of sight into the place where it pierces.
    reach = (steepness - ratio * abs(sine)) / (distance * sky_radius(row[sky + SHELL_M]))
    x, y = reach * _dot(sight, _cross(north, up)), reach * _dot(sight, north)
    vertical, at = 0.0, sky + VERTICAL_TECU
    for terms in range(1, SKY_DEGREE + 2):
        factor = 0.0
        for _ in range(terms):
            factor, at = factor * y + row[at], at + 1
        vertical = vertical * x + factor
    return float(max(vertical + row[sky + VERTICAL_TECU_S] * time_s, 0.0) * share / steepness)


@part
def _leg_length_m(
    row: Floats, site: int, met: Vector, sight: Vector, time_s: float, is_phase: bool
) -> float:
    """Return a leg with its delays. The ionosphere delays a pulse, and advances a phase."""
    distance = _length(sight)
    sine = _dot(sight, _turned(row, site + UP, time_s)) / distance
    ionosphere_m = 0.0
    if len(row) > ROW_SIZE and row[UPLINK_DELAY_M]:
        each_m = row[DOWNLINK_DELAY_M if site == RECEIVER else UPLINK_DELAY_M]
        ionosphere_m = (-each_m if is_phase else each_m) * _slant_tecu(
            row, site, met, sight, time_s
        )
    # The Shapiro delay: IERS Conventions (2010), eq. (11.17), for the Earth alone.
    radii = _length(met) + _length(_vector(row, site))
    ratio = (radii + distance) / max(radii - distance, 1.0)
    shapiro_m = 2 * EARTH_GM_M3_S2 / SPEED_OF_LIGHT_M_S**2 * math.log(ratio)
    return float(
        distance + troposphere_m(row, site, sine) + shapiro_m + ionosphere_m - row[OFFSET_M]
    )


@part
def _range(row: Floats, state: Floats, tag_s: float) -> tuple[float, float]:
    """Return the range, and the time at which the signal arrived."""
    met, met_s = _bounce(row, state, tag_s)
    range_m, arrival_s, is_phase = 0.0, met_s, row[OBSERVABLE] == _IS_RATE
    if row[PATH] != _DOWNLINK:
        sight, departure_s = _leg(row, TRANSMITTER, met, met_s, -1.0)
        range_m += _leg_length_m(row, TRANSMITTER, met, sight, departure_s, is_phase)
    if row[PATH] != _UPLINK:
        sight, arrival_s = _leg(row, RECEIVER, met, met_s, 1.0)
        range_m += _leg_length_m(row, RECEIVER, met, sight, arrival_s, is_phase)
    return (range_m / 2 if row[PATH] == _TWO_WAY else range_m), arrival_s


@part
def _range_rate(row: Floats, state: Floats, tag_s: float) -> float:
    """Return the change of range per second of arrival time, which is what Doppler counts.

    An instantaneous rate is taken over the time that the object needs to cross about 0.02° of
    sky. Truncation and rounding then stay under 0.1 mm/s, and every delay's rate is included.
    """
    distance = _length(_add(_vector(state, 0), -1.0, _vector(row, RECEIVER)))
    half_s = max(row[INTERVAL_S] / 2, 2e-8 * distance + 1e-3)
    first_m, first_s = _range(row, state, tag_s - half_s)
    last_m, last_s = _range(row, state, tag_s + half_s)
    return (last_m - first_m) / (last_s - first_s)


@part
def _refraction_rad(row: Floats, elevation_rad: float, distance_m: float) -> float:
    """Return how much higher the object seems.

    Bending is proportional to the air mass (Laplace). The object is no star: it is seen from
    the raised ray, which takes back the slope of the delay over the distance.
    """
    zenith_m = troposphere_m(row, RECEIVER, 1.0)
    air_mass = troposphere_m(row, RECEIVER, math.sin(elevation_rad)) / zenith_m
    nearness = min(zenith_m * air_mass / distance_m, row[REFRACTION_RAD])
    return float(math.cos(elevation_rad) * air_mass * (row[REFRACTION_RAD] - nearness))


@part
def _itu_refraction_rad(elevation_rad: float, height_km: float) -> float:
    """Return the mean refraction of ITU-R P.834, from the elevation in vacuum."""
    e, h = max(math.degrees(elevation_rad), -1.0), height_km
    by_height = h * (0.1815 + 0.06272 * e + 0.0138 * e * e) + h * h * (0.01727 + 0.008288 * e)
    return math.radians(1 / (1.728 + 0.5411 * e + 0.03723 * e * e + by_height))


@part
def _angles(row: Floats, state: Floats, tag_s: float) -> tuple[float, float]:
    met, met_s = _bounce(row, state, tag_s)
    sight, time_s = _leg(row, RECEIVER, met, met_s, -1.0 if row[PATH] == _UPLINK else 1.0)
    distance_m = _length(sight)
    x, y, z = sight = _add(sight, -distance_m, _vector(row, ABERRATION))
    if row[OBSERVABLE] == _AZEL:
        north, up = _turned(row, NORTH, time_s), _turned(row, RECEIVER + UP, time_s)
        x, y, z = _dot(sight, north), _dot(sight, _cross(north, up)), _dot(sight, up)
    latitude = math.atan2(z, math.hypot(x, y))
    if row[REFRACTION_RAD] > 0 and row[ITU_REFRACTION]:
        latitude += _itu_refraction_rad(latitude, row[RECEIVER + HEIGHT_KM])
    elif row[REFRACTION_RAD] > 0:
        latitude += _refraction_rad(row, latitude, distance_m)
    return math.atan2(y, x), latitude


@part
def _computed(row: Floats, state: Floats, bias: Floats) -> tuple[float, float]:
    tag_s = row[KNOWN_TIME_BIAS_S] - bias[_TIME]
    if row[OBSERVABLE] <= _AZEL:
        longitude, latitude = _angles(row, state, tag_s)
        return (longitude + bias[_ANGLE_1]) % math.tau, latitude + bias[_ANGLE_2]
    if row[OBSERVABLE] == _IS_RANGE:
        return _range(row, state, tag_s)[0] + bias[_RANGE], 0.0
    return _range_rate(row, state, tag_s) + bias[_RANGE_RATE], 0.0


@part
def _miss(row: Floats, first: float, second: float) -> tuple[float, float]:
    """Return observed minus computed, given the computed value."""
    turn = row[VALUE] - first
    if row[OBSERVABLE] > _AZEL:
        return turn, 0.0
    # The plane that touches the sky at the observed direction, scaled so that the length of the
    # residual is the whole angle, however large. Its square is the cost of Vellutini et al. (2019).
    sine, cosine = math.sin(row[VALUE + 1]), math.cos(row[VALUE + 1])
    level, height = math.cos(second), math.sin(second)
    across = level * math.sin(turn)
    up = sine * level * math.cos(turn) - cosine * height
    off_axis = math.hypot(across, up)
    if off_axis == 0:
        return 0.0, 0.0
    scale = math.atan2(off_axis, sine * height + cosine * level * math.cos(turn)) / off_axis
    return scale * across, scale * up


@part
def _residual(row: Floats, state: Floats, bias: Floats) -> tuple[float, float]:
    first, second = _computed(row, state, bias)
    return _miss(row, first, second)


@kernel
def residual_lanes(row: Floats, states: Floats, biases: Floats, out: Floats) -> None:
    """Write one row's residuals for states (lanes, 6) and biases (lanes, 5) to out (lanes, 2)."""
    for lane in range(len(states)):
        out[lane, 0], out[lane, 1] = _residual(row, states[lane], biases[lane])


@kernel
def residual_rows(rows: Floats, states: Floats, biases: Floats, out: Floats) -> None:
    """Do `residual_lanes` for every row; each array has the rows as its first axis."""
    for index in range(len(rows)):
        residual_lanes(rows[index], states[index], biases[index], out[index])


@kernel
def computed_rows(rows: Floats, states: Floats, biases: Floats, out: Floats) -> None:
    """Write the computed values for states (n, 6) and biases (n, 5) to out (n, 2)."""
    for index in range(len(rows)):
        out[index, 0], out[index, 1] = _computed(rows[index], states[index], biases[index])


@kernel
def linearised_rows(rows: Floats, states: Floats, biases: Floats, out: Floats) -> None:
    """Write the residuals, then their 6 + 5 partials by state and bias, to out (n, 12, 2).

    The partials are those of the computed value, by differences: short one-sided ones, but long
    central ones for a range rate, which is itself a difference and so has fewer good digits.
    """
    point = np.empty(11)
    state, bias = point[:6], point[6:]
    for index in range(len(rows)):
        row, found = rows[index], out[index]
        for column in range(11):
            point[column] = states[index, column] if column < 6 else biases[index, column - 6]
        first, second = _computed(row, state, bias)
        found[0, 0], found[0, 1] = centre = _miss(row, first, second)
        is_rate = row[OBSERVABLE] == _IS_RATE
        distance_m = _length(_add(_vector(state, 0), -1.0, _vector(row, RECEIVER)))
        step_m = (1e-4 if is_rate else 1e-7) * distance_m
        _, met_s = _bounce(row, state, row[KNOWN_TIME_BIAS_S] - bias[_TIME])
        for column in range(11):
            kind, slope = column - 6, found[column + 1]
            if kind in (_RANGE, _RANGE_RATE):
                slope[0] = row[OBSERVABLE] == _IS_RANGE + kind - _RANGE
            elif kind >= _ANGLE_1:
                if row[OBSERVABLE] <= _AZEL:
                    step, is_first = 1e-7, kind == _ANGLE_1
                    high = _miss(row, first + step * is_first, second + step * (not is_first))
                    slope[0], slope[1] = (centre[0] - high[0]) / step, (centre[1] - high[1]) / step
            elif 3 <= column < 6 and not is_rate and abs(met_s) < _STRAIGHT_S:
                # The velocity counts only through where it has the object meet the signal.
                slope[0], slope[1] = met_s * found[column - 2, 0], met_s * found[column - 2, 1]
            else:
                step = step_m if column < 3 else 1.0 if column < 6 else 1e-4 * step_m
                value, low, span = point[column], centre, step
                if is_rate:
                    point[column] = value - step
                    low, span = _residual(row, state, bias), 2 * step
                point[column] = value + step
                high = _residual(row, state, bias)
                point[column] = value
                slope[0], slope[1] = (low[0] - high[0]) / span, (low[1] - high[1]) / span
