"""One-day flights that each add a force, for comparison with Orekit."""

from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

from orbfuse_fusion.dynamics import tables, tidal_field
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.earthlight import earthlight
from orbfuse_fusion.dynamics.elements import from_keplerian
from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.dynamics.simd import vector
from orbfuse_fusion.earth import orientation, tidal_series
from orbfuse_fusion.earth.bodies import sun_position_m
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, parse_utc

HERE = Path(__file__).parent
RECORDED = HERE / "orekit.json"
# An excerpt of CelesTrak's record, around the storm of 23 March 2023.
WEATHER = HERE / "space-weather.csv"
START = parse_utc("2023-03-23T06:00:00")
END = START + DAY_NS
SOLSTICE = parse_utc("2023-06-21T00:00:00")

STATION = from_keplerian(np.array([6790e3, 0.001, 0.9, 1.0, 2.0, 3.0]))
POLAR = from_keplerian(np.array([7080e3, 0.001, 1.71, 0.0, 1.0, 1.0]))
LAGEOS = from_keplerian(np.array([12160e3, 0.014, 0.92, 2.0, 1.0, 0.0]))
TRANSFER = from_keplerian(np.array([24400e3, 0.728, 0.12, 1.0, 3.0, 1.0]))
GEO = from_keplerian(np.array([42164e3, 0.0002, 0.001, 0.0, 0.0, 0.0]))
FAR = from_keplerian(np.array([150_000e3, 0.9, 0.5, 0.0, 0.0, 4.0]))

BODY = Body(radiation_m2_kg=0.02, drag_m2_kg=0.01, mass_kg=1000.0)
BURNS = (
    Manoeuvre(
        start_tai_ns=START + 3000 * SECOND_NS,
        delta_v_m_s=(1, 20, -5),
        axes="RTN",
        delta_mass_kg=-10,
    ),
    Manoeuvre(
        start_tai_ns=START + 9000 * SECOND_NS,
        delta_v_m_s=(300, 0, 40),
        axes="TNW",
        duration_s=900.0,
        delta_mass_kg=-100,
    ),
    Manoeuvre(
        start_tai_ns=START + 40_000 * SECOND_NS,
        delta_v_m_s=(3, -2, 1),
        duration_s=60.0,
        delta_mass_kg=-2,
    ),
)


def only(**changes):
    switches = ("sun", "moon", "radiation_pressure", "drag", "tides", "ocean_tides", "relativity")
    off = dict.fromkeys((*switches, "earth_radiation"), False)
    return ForceSettings(**{"gravity_degree": 4, **off, **changes})


@contextmanager
def mean_pole_of_2010():
    """Take the tides as Orekit does: about the IERS's older mean pole, and with no nodal waves."""
    older = ((0.023513, 0.0076141), (0.358891, -0.0006287))
    with (
        patch.object(orientation, "SECULAR_POLE_ARCSEC", older),
        patch.object(tidal_series, "NODAL_SHARES", {}),
        patch.object(tidal_field, "POLE_DRIFTS", {}),
        patch.object(tables, "sky_table", tables.sky_table.__wrapped__),
        patch.object(tables, "_sky_of_day", tables._sky_of_day.__wrapped__),
    ):
        yield


def earthlight_m_s2(place):
    sun = vector(*sun_position_m(SOLSTICE)[0])
    return np.array(earthlight(vector(*place), sun, vector(0.0, 0.0, 1.0))[:, 0])


@dataclass(frozen=True)
class Flight:
    state: np.ndarray
    forces: ForceSettings
    body: Body = BODY

    def end_state(self):
        environment = load_environment(self.forces, WEATHER)
        return PropagatedTrajectory(environment, START, self.state, self.body).states(END)[0]


# Places in day, twilight and night, at each height.
LIT_PLACES = [
    radius_m * direction / np.linalg.norm(direction)
    for radius_m in (6778e3, 7178e3, 12_160e3, 42_164e3)
    for direction in np.array([(1, 5, 2), (3, 3, -4), (-20, -4, 8), (1, -4, -1)])
]
SKY = {"sun": True, "moon": True, "radiation_pressure": True}
FLIGHTS = {
    "gravity 70x70, 400 km": Flight(STATION, only(gravity_degree=70)),
    "shadow, 700 km": Flight(POLAR, only(radiation_pressure=True)),
    "relativity, 700 km": Flight(POLAR, only(relativity=True)),
    "solid tides, 700 km": Flight(POLAR, only(tides=True)),
    "ocean tides, 700 km": Flight(POLAR, only(tides=True, ocean_tides=True)),
    "drag, 400 km": Flight(STATION, only(drag=True, atmosphere="nrlmsise-00")),
    "drag, transfer orbit": Flight(TRANSFER, only(drag=True, atmosphere="nrlmsise-00")),
    "burns, 700 km": Flight(
        POLAR, only(**SKY), Body(radiation_m2_kg=0.02, mass_kg=1e3, manoeuvres=BURNS)
    ),
    "all, LAGEOS": Flight(
        LAGEOS, only(**SKY, gravity_degree=20, tides=True, ocean_tides=True, relativity=True)
    ),
    "transfer orbit": Flight(TRANSFER, only(**SKY, gravity_degree=70)),
    "foil in GEO, eclipsed": Flight(GEO, only(**SKY), Body(radiation_m2_kg=10.0)),
    "beyond GEO": Flight(FAR, only(**SKY)),
}
