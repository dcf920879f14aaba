"""Write the tracking and the true orbits of tests/end_to_end/orekit, computed by Orekit alone.

python -m benchmarks.orekit_tracking

The measurements have no noise, bias or atmosphere: the tests add the first two.
"""

import csv
import datetime as dt
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks import orekit_peer as peer
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.settings import ForceSettings

FOLDER = Path(__file__).parent.parent / "tests/end_to_end/orekit"
START, HOURS, TRACKED_HOURS = dt.datetime(2024, 3, 1), 30, 18
FORCES, BODY = ForceSettings(gravity_degree=40, drag=False), Body(radiation_m2_kg=0.02)
# Semi-major axis in km and eccentricity; then inclination, perigee, node and anomaly in degrees.
OBJECTS = {
    "90001": (26_560, 0.005, 55, 0, 120, 20),
    "90002": (42_300, 0.002, 8, 0, 40, 130),
    "90003": (7_900, 0.01, 70, 30, 150, 0),
}
SITES = {"SCOPE": (37.2, -2.5, 2100.0), "RADAR": (52.0, 10.0, 80.0)}
TRACKED = {"SCOPE": ("90001", "90002", "90003"), "RADAR": ("90003",)}
TRACKING = ("ra_deg", "dec_deg", "azimuth_deg", "elevation_deg", "range_m", "range_rate_m_s")


def date_at(seconds):
    time = peer.orekit().time
    return time.AbsoluteDate(START.isoformat(), time.TimeScalesFactory.getUTC()).shiftedBy(
        float(seconds)
    )


def text_at(seconds):
    return (START + dt.timedelta(seconds=seconds)).isoformat()


def ephemeris_of(elements):
    root, (axis_km, eccentricity, *angles) = peer.orekit(), elements
    start = root.orbits.KeplerianOrbit(
        1e3 * axis_km,
        eccentricity,
        *map(math.radians, angles),
        root.orbits.PositionAngleType.MEAN,
        root.frames.FramesFactory.getEME2000(),
        date_at(0),
        root.utils.Constants.EGM96_EARTH_MU,
    )
    numerical, kind = root.propagation.numerical, root.orbits.OrbitType.CARTESIAN
    tolerances = numerical.NumericalPropagator.tolerances(1e-7, start, kind)
    method = peer.package("org").hipparchus.ode.nonstiff.DormandPrince853Integrator
    propagator = numerical.NumericalPropagator(method(1e-4, 300.0, *tolerances))
    propagator.setOrbitType(kind)
    for model in peer.force_models(FORCES, BODY, 1.0, peer.itrf()):
        propagator.addForceModel(model)
    propagator.setInitialState(root.propagation.SpacecraftState(start).withMass(1.0))
    generator = propagator.getEphemerisGenerator()
    propagator.propagate(date_at(3600 * HOURS + 1))
    return generator.getGeneratedEphemeris()


def measured(sensor, station, state):
    """Return a row's values. A range and its rate are of half the path there and back."""
    root, date = peer.orekit(), state.getDate()
    kinds, pair = root.estimation.measurements, ([0.0, 0.0], [1.0, 1.0], [1.0, 1.0])
    satellite = kinds.ObservableSatellite(0)

    def value(measurement):
        return list(measurement.estimateWithoutDerivatives([state]).getEstimatedValue())

    def degrees(measurement):
        first, second = np.degrees(value(measurement))
        return [f"{first % 360:.7f}", f"{second:.7f}"]

    if sensor == "SCOPE":
        gcrf = root.frames.FramesFactory.getGCRF()
        return [*degrees(kinds.AngularRaDec(station, gcrf, date, *pair, satellite)), *[""] * 4]
    (range_m,) = value(kinds.Range(station, True, date, 0.0, 1.0, 1.0, satellite))
    (rate_m_s,) = value(kinds.RangeRate(station, date, 0.0, 1.0, 1.0, True, satellite))
    angles = degrees(kinds.AngularAzEl(station, date, *pair, satellite))
    return ["", "", *angles, f"{range_m:.3f}", f"{rate_m_s:.5f}"]


def tracking(ephemerides):
    for sensor, (latitude, longitude, height_m) in SITES.items():
        place = {"latitude_rad": math.radians(latitude), "longitude_rad": math.radians(longitude)}
        station = peer.station(SimpleNamespace(id=sensor, height_m=height_m, **place), peer.itrf())
        for driver in ("PrimeMeridianOffset", "PolarOffsetX", "PolarOffsetY"):
            getattr(station, f"get{driver}Driver")().setReferenceDate(date_at(0))
        for name in TRACKED[sensor]:
            for minute in range(1, 60 * TRACKED_HOURS):
                # A low object is followed through each pass, a high one for 4 minutes in 90.
                if OBJECTS[name][0] > 20_000 and not 0 < minute % 90 < 5:
                    continue
                state = ephemerides[name].propagate(date_at(60 * minute))
                where = (state.getPosition(), state.getFrame(), state.getDate())
                if station.getBaseFrame().getElevation(*where) > math.radians(25):
                    yield text_at(60 * minute), sensor, name, *measured(sensor, station, state)


def truth(ephemerides):
    for name, ephemeris in ephemerides.items():
        for seconds in range(0, 3600 * HOURS + 1, 900 if name == "90001" else 6 * 3600):
            state = peer.numbers(ephemeris.propagate(date_at(seconds)).getPVCoordinates())
            yield text_at(seconds), name, *state[:3].round(3), *state[3:].round(6)


def save(name, headings, rows):
    with (FOLDER / name).open("w") as file:
        csv.writer(file, lineterminator="\n").writerows([headings, *rows])


if __name__ == "__main__":
    if lack := peer.missing():
        raise SystemExit(lack)
    FOLDER.mkdir(exist_ok=True)
    flown = {name: ephemeris_of(elements) for name, elements in OBJECTS.items()}
    save("tracking.csv", ("time_utc", "sensor", "object", *TRACKING), tracking(flown))
    state = ("x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")
    save("eme2000.csv", ("time_utc", "object", *state), truth(flown))
