"""How much acceleration the force model misses, as variances on an `Arc`."""

import math
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M, SOLAR_PRESSURE_N_M2
from orbfuse_fusion.earth.space_weather import SpaceWeather
from orbfuse_fusion.estimation.numerical.arc import GUST, IMPULSE, TIMING, Arc

DAY_S = 86_400.0
# The noise from the gravity field falls off with this power of the distance beyond perigee.
_FALL_OFF = 8
# Each density is an acceleration squared times the time for which it acts one way. Gravity does no
# net work, so along the track, where work would move the object most, that time is very short.
_GRAVITY_TIMES_S = np.array([100.0, 0.1, 100.0])
# What is missing from the tides and the coefficients, at the Earth's surface.
_FIELD_ERROR_M_S2 = 1e-7
# The share of radiation pressure that a sphere does not describe, and how long that lasts.
_RADIATION_SHARE, _RADIATION_TIME_S = 0.02, 4e4
# The shares of themselves by which CrA/m, CdA/m and a thrust wander in a day.
_RADIATION_WALK, _DRAG_WALK, _THRUST_WALK = 0.02, 0.04, 0.05
# The air's density departs from its model by this share, twice that in a storm of this ap or with
# no indices at all. It also has gusts, which last a part of a revolution.
_DENSITY_SHARE, _STORM_AP, _GUST_SHARE, _GUST_S = 0.12, 60.0, 0.7, 1500.0
# Indices that are forecast this far ahead say no more of a storm than none.
_FORECAST_DAYS = 3.0
_LEAST_COEFFICIENT_M2_KG = 1e-4
# How far a planned manoeuvre may miss, on each axis, as a share of its size.
_EXECUTION_SHARE, _LEAST_EXECUTION_M_S = 0.03, 1e-4

# For each source: the factor on its usual variance; for "repeated" burns, three densities in m²/s³.
Levels = Mapping[str, Floats]
_USUAL, _NO_BURNS = np.ones(1), np.zeros(3)


def white(arc: Arc, densities_m2_s3: Floats) -> Floats:
    """Return the variances of a white acceleration, given its densities (3,) or (samples, 3)."""
    variances = arc.no_variances()
    variances[:, IMPULSE] = variances[:, TIMING] = densities_m2_s3 * arc.seconds[:, None]
    return variances


class ProcessNoise:
    """The noise on an arc, at any levels of its sources.

    Args:
        fresh: Nothing is known yet of the air's density at the arc's start.

    Attributes:
        sources: The usual variances, by source. Those that do not act are left out.
    """

    def __init__(self, arc: Arc, *, fresh: bool) -> None:
        motion, settings, self._arc = arc.motion, arc.motion.options.filter, arc
        sources = {"gravity": white(arc, _gravity(arc))}
        if len(motion.places("radiation")):
            sources["radiation"] = _radiation(arc)
        if (given := settings.process_noise_rtn_m2_s3) is not None:
            del sources["gravity"]
            sources.get("radiation", arc.no_variances())[:, :6] = 0.0
            sources["declared"] = white(arc, np.array(given))
        if len(motion.places("drag")):
            sources["density"] = _density(arc, fresh)
        for variances in sources.values():
            variances *= settings.process_noise_scale**2
        self.sources = sources | {"thrust": _thrust(arc)}

    def variances(self, levels: Levels) -> Floats:
        """Return them, shape (samples, columns)."""
        total = white(self._arc, levels.get("repeated", _NO_BURNS))
        for source, variances in self.sources.items():
            total += variances * levels.get(source, 1.0)
        return total

    def weights(self, levels: Levels) -> tuple[float, ...]:
        """Return the levels that count, in the order of `by_leg`."""
        factors = [levels.get(source, _USUAL).item() for source in self.sources]
        return (*factors, *levels.get("repeated", _NO_BURNS).tolist())

    def by_leg(self, weights: tuple[float, ...]) -> Floats:
        """Return the `Arc.noise` of the variances at some levels, in which it is linear."""
        return np.asarray(np.array(weights) @ self._units).reshape(self._arc.errors.shape)

    @cached_property
    def _units(self) -> Floats:
        parts = [*self.sources.values(), *(white(self._arc, axis) for axis in np.eye(3))]
        return np.array([self._arc.noise(variances).ravel() for variances in parts])


def _gravity(arc: Arc) -> Floats:
    """Size the degrees that the field leaves out by Kaula's rule, 1e-5 / n²."""
    perigee_m = max(float(perigee_radius_m(arc.states[0])), EARTH_RADIUS_M + 100e3)
    ratio, held = EARTH_RADIUS_M / perigee_m, arc.motion.propagator.gravity_degree
    degrees = np.arange(max(held, 1) + 1, held + 200, dtype=np.float64)
    coefficients = np.where(degrees == 2, 2.2e-4, 1e-5 / degrees**2)
    shares = ratio ** (2 * degrees) * (degrees + 1) * (2 * degrees + 1) ** 2 * coefficients**2
    omitted = (EARTH_GM_M3_S2 / perigee_m**2) ** 2 * shares.sum()
    nearness = np.minimum(perigee_m / np.linalg.norm(arc.states[:, :3], axis=1), 1.0)
    squares = (omitted + (_FIELD_ERROR_M_S2 * ratio**4) ** 2) * nearness**_FALL_OFF
    return np.asarray(np.outer(squares, _GRAVITY_TIMES_S))


def _size(arc: Arc, name: str) -> tuple[int, Floats]:
    """Return a coefficient's place, and its size at each sample."""
    (place,) = arc.motion.places(name)
    least = max(arc.motion.parameters[place - 6].value / 4, _LEAST_COEFFICIENT_M2_KG)
    return place, np.maximum(np.abs(arc.vectors[arc.leg, place]), least)


def _radiation(arc: Arc) -> Floats:
    place, sizes = _size(arc, "radiation")
    missed_m_s2 = _RADIATION_SHARE * SOLAR_PRESSURE_N_M2 * sizes
    variances = white(arc, np.outer(missed_m_s2**2 * _RADIATION_TIME_S, np.ones(3)))
    variances[:, place] = (_RADIATION_WALK * sizes) ** 2 * arc.seconds / DAY_S
    return variances


def _density(arc: Arc, fresh: bool) -> Floats:
    motion, (place, sizes), variances = arc.motion, _size(arc, "drag"), arc.no_variances()
    weather = motion.propagator.environment.earth.space_weather
    ap = _activity(weather, tuple(arc.nodes_tai_ns.tolist()))[arc.leg]
    squares = (_DENSITY_SHARE * sizes * (1 + np.minimum(ap / _STORM_AP, 3.0))) ** 2
    (density,) = motion.places("density")
    variances[:, place] = (_DRAG_WALK * sizes) ** 2 * arc.seconds / DAY_S
    variances[:, density] = -squares * np.expm1(-2 * arc.seconds / motion.memories_s[density - 6])
    variances[0, density] = squares[0] * fresh
    variances[:, GUST] = _GUST_SHARE**2 * squares * _GUST_S / np.maximum(arc.seconds, 1.0)
    return variances


@lru_cache(maxsize=4)
def _activity(weather: SpaceWeather, nodes_tai_ns: tuple[int, ...]) -> Floats:
    """Return the ap to fear in each leg: the daily one, or that of the latest three hours."""
    ap = weather.msis_inputs(np.array(nodes_tai_ns))[2][:, :2].max(axis=1)
    ap += _STORM_AP * np.minimum(weather.forecast_lead_days(nodes_tai_ns) / _FORECAST_DAYS, 1)
    return np.asarray(np.maximum(ap[:-1], ap[1:]))


def _thrust(arc: Arc) -> Floats:
    """Return the error of each planned manoeuvre, and the wander of an empirical acceleration."""
    variances, places = arc.no_variances(), arc.motion.places("empirical")
    strengths = np.sum(arc.vectors[:, places] ** 2, axis=1)[arc.leg]
    variances[:, places] = (_THRUST_WALK**2 * strengths * arc.seconds / DAY_S)[:, None]
    for burn in arc.motion.prior.body.manoeuvres:
        first, last = burn.start_tai_ns, burn.end_tai_ns + 1
        within_ns = np.diff(np.append(arc.tai_ns[0], arc.tai_ns).clip(first, last))
        sigma_m_s = _EXECUTION_SHARE * math.hypot(*burn.delta_v_m_s) + _LEAST_EXECUTION_M_S
        variances[:, :6] += (sigma_m_s**2 * within_ns / (last - first))[:, None]
    return variances
