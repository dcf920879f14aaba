"""Compare each force model and frame with Orekit's.

    python -m benchmarks.force_models [--record]

With --record, Orekit's values are saved for the tests, which then need no Java.
"""

import json
import sys
from dataclasses import replace

import numpy as np

from benchmarks import orekit_peer
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.earth import Earth
from tests.fusion.dynamics.flights import (
    END,
    FLIGHTS,
    LIT_PLACES,
    POLAR,
    RECORDED,
    SOLSTICE,
    START,
    TRANSFER,
    earthlight_m_s2,
    mean_pole_of_2010,
    only,
)


def compare_flights():
    values = {}
    print(f"{'After one day':26}{'effect (m)':>14}{'from Orekit (m)':>18}")
    for name, flight in FLIGHTS.items():
        theirs = orekit_peer.propagate(flight.forces, flight.body, START, flight.state, END)
        ours = flight.end_state()
        bare = replace(flight, forces=only(), body=replace(flight.body, manoeuvres=())).end_state()
        print(f"{name:26}{distance(ours, bare):14.2f}{distance(ours, theirs):18.4f}")
        values[name] = theirs.tolist()
    return values


def compare_frames():
    root = orekit_peer.orekit()
    factory, conventions = root.frames.FramesFactory, root.utils.IERSConventions.IERS_2010
    frames = {
        "EME2000": factory.getEME2000(),
        "ITRF": orekit_peer.itrf(),
        "TIRS": factory.getTIRF(conventions, False),
        "CIRS": factory.getCIRF(conventions, False),
        "TEME": factory.getTEME(),
        "TOD": factory.getTOD(conventions, False),
        "MOD": factory.getMOD(conventions),
    }
    given = root.utils.PVCoordinates(*map(orekit_peer.vector, TRANSFER.reshape(2, 3)))
    values = {}
    print(f"\n{'A state at 8,000 km':26}{'from Orekit (m)':>18}{'(mm/s)':>10}")
    for name, frame in frames.items():
        turn = frame.getTransformTo(factory.getGCRF(), orekit_peer.date(START))
        theirs = orekit_peer.numbers(turn.transformPVCoordinates(given))
        ours = Earth().to_gcrf(name, START, TRANSFER)
        print(
            f"{name:26}{distance(ours, theirs):18.4f}{1e3 * distance(ours[3:], theirs[3:]):10.4f}"
        )
        values[name] = theirs.tolist()
    return values


def compare_earthlight():
    root, values = orekit_peer.orekit(), []
    radiation, sun = root.forces.radiation, root.bodies.CelestialBodyFactory.getSun()
    sphere = radiation.IsotropicRadiationSingleCoefficient(1.0, 1.0)
    model = radiation.KnockeRediffusedForceModel(sun, sphere, EARTH_RADIUS_M, np.radians(0.5))
    print(f"\n{'Earthlight, for 1 m²/kg':26}{'(nm/s²)':>14}{'from Orekit':>18}")
    for place in LIT_PLACES:
        orbit = orekit_peer.orbit(SOLSTICE, [*place, *POLAR[3:]])
        state = root.propagation.SpacecraftState(orbit).withMass(1.0)
        theirs = np.array(model.acceleration(state, model.getParameters()).toArray())
        size, apart = np.linalg.norm(theirs), distance(earthlight_m_s2(place), theirs)
        print(f"{np.linalg.norm(place) / 1e3:23.0f} km{1e9 * size:14.1f}{apart / size:18.1%}")
        values.append(theirs.tolist())
    return values


def distance(one, other):
    return np.linalg.norm(one[:3] - other[:3])


if __name__ == "__main__":
    with mean_pole_of_2010():
        recorded = {"flights": compare_flights(), "frames": compare_frames()}
    recorded["earthlight"] = compare_earthlight()
    if "--record" in sys.argv:
        RECORDED.write_text(json.dumps(recorded, indent=1) + "\n")
