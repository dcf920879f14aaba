"""An object's habits: how far it keeps straying from the force model, and whether it manoeuvres.

A habit is a choice among levels of one source of process noise, each with a prior share.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import to_keplerian
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_ROTATION_RAD_S
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.process_noise import DAY_S

# An object with more CrA/m than this is a sheet or a foil, and far from a sphere.
LIGHT_M2_KG = 0.15
# Each source's usual sigma times a factor, and the share of objects that need it.
_FACTORS = {
    "gravity": {1.0: 0.5, 0.3: 0.3, 3.0: 0.15, 10.0: 0.05},
    "radiation": {1.0: 0.45, 0.3: 0.3, 3.0: 0.16, 10.0: 0.07, 30.0: 0.02},
    "density": {1.0: 0.45, 0.3: 0.3, 0.1: 0.08, 3.0: 0.14, 10.0: 0.03},
}
_LIGHT_FACTORS = {1.0: 0.1, 3.0: 0.3, 10.0: 0.4, 30.0: 0.2}
# Small burns, again and again: their sum over a day in m/s, and the directions that they take.
_REPEATED_M_S = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_REPEATED_DIRECTIONS = ((0.6, 0.6, 0.6), (0.1, 1.0, 0.1), (0.2, 0.03, 1.0))
# Of the objects that keep station, so many do it by electric thrust, mostly across the orbit.
_ELECTRIC_SHARE, _ELECTRIC_M_S = 0.2, (0.1, 0.3)
# A slot is held to a twentieth of a degree, so its keeper drifts by less than this in a day.
_SLOT_DRIFT_RAD, _SLOT_ECCENTRICITY, _SLOT_INCLINATION_RAD = (
    math.radians(0.1),
    0.01,
    math.radians(0.3),
)


class Choice(NamedTuple):
    """The levels that one habit may have, shape (k, 1) or (k, 3), the usual one first.

    Attributes:
        runs: The other levels, in runs that lead away from the usual one.
    """

    source: str
    levels: Floats
    shares: Floats
    runs: list[Ints]


@lru_cache(maxsize=4)
def keeps_station(prior: Prior) -> bool:
    """Tell whether an object is declared to, or sits in a geostationary slot."""
    if {"station_keeping", "electric", "passive"} & {*prior.habits}:
        return "passive" not in prior.habits
    if prior.elements is not None:
        rate_rad_s, eccentricity = prior.elements.mean_motion_rad_s, prior.elements.eccentricity
    else:
        axis_m, eccentricity = to_keplerian(prior.state)[:2]
        rate_rad_s = math.sqrt(EARTH_GM_M3_S2 / abs(axis_m) ** 3)
    drift_rad = abs(rate_rad_s - EARTH_ROTATION_RAD_S) * DAY_S
    return bool(drift_rad < _SLOT_DRIFT_RAD and eccentricity < _SLOT_ECCENTRICITY)


@lru_cache(maxsize=4)
def holds_its_plane(prior: Prior) -> bool:
    """Tell whether an object keeps station north and south too."""
    return keeps_station(prior) and bool(to_keplerian(prior.state)[2] < _SLOT_INCLINATION_RAD)


def choices(model: LinearModel) -> Iterator[Choice]:
    """Yield the habits that an object may have."""
    arc, sources = model.arc, model.process_noise.sources
    motion, prior = arc.motion, arc.motion.prior
    is_light = arc.vectors[-1, motion.places("radiation")].sum() > LIGHT_M2_KG
    # Far from the Earth, what its field lacks is lost in what sunlight does.
    near, far = (np.sum(sources.get(name, 0.0)) for name in ("gravity", "radiation"))
    is_far = near < 1e-3 * far
    for source, factors in _FACTORS.items():
        if source in sources and not (source == "gravity" and is_far):
            factors = _LIGHT_FACTORS if source == "radiation" and is_light else factors
            sigmas, shares = np.array([*factors.items()]).T
            runs = [np.flatnonzero(sigmas > 1), np.flatnonzero(sigmas < 1)]
            yield Choice(source, sigmas[:, None] ** 2, shares, runs)
    if motion.options.filter.detect_changes and "passive" not in prior.habits:
        kinds = [(size, axes) for axes in _REPEATED_DIRECTIONS for size in _REPEATED_M_S]
        shares = np.full(len(kinds), motion.options.diagnosis.thrusting_share / 2 / len(kinds))
        if holds_its_plane(prior) or "electric" in prior.habits:
            share = 0.95 if "electric" in prior.habits else _ELECTRIC_SHARE
            usual = [size in _ELECTRIC_M_S and axes[2] == 1 for size, axes in kinds]
            shares[usual] += share / len(_ELECTRIC_M_S)
        densities = [np.square(np.multiply(size, axes)) / DAY_S for size, axes in kinds]
        levels, shares = np.array([np.zeros(3), *densities]), np.append(1 - shares.sum(), shares)
        runs = list(1 + np.arange(len(kinds)).reshape(len(_REPEATED_DIRECTIONS), -1))
        yield Choice("repeated", levels, shares, runs)
