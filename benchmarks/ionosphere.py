"""Compare the ionosphere's delay with Orekit's, and the climatology with the maps.

    python -m benchmarks.ionosphere IONEX... [--space-weather FILE]

Orekit takes the whole layer or none of it, so the object is at the height of GPS. It does not turn
the maps with the Sun, so the times are those of the maps.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import orekit_peer as peer
from orbfuse_ccsds.text import unpack
from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.measurements.ionosphere import DELAY_M_HZ2
from tests.fusion.measurements.skies import HZ, Sky, site_at

SITES, LOOKS = 40, 25


def orekit_model(path):
    import jpype

    root, java = peer.orekit(), peer.package("java")
    # Every map is of vertical content, but Orekit slants only those that name no mapping function.
    data = unpack(path.read_bytes(), str(path)).replace(b"  COSZ  ", b"  NONE  ")
    kinds = root.models.earth.ionosphere

    @jpype.JImplements("org.orekit.data.DataSource$StreamOpener")
    class Opener:
        @jpype.JOverride
        def openOnce(self):  # noqa: N802
            return java.io.ByteArrayInputStream(data)

    utc = root.time.TimeScalesFactory.getUTC()
    return kinds.GlobalIonosphereMapModel(utc, root.data.DataSource(path.name, Opener()))


def with_orekit(model, sky):
    place = peer.station(sky.sensor, peer.itrf()).getBaseFrame()
    delays_m = []
    for tai_ns, state in zip(sky.tai_ns, sky.states, strict=True):
        moving = np.append(state[:3], np.cross([0, 0, 1e-4], state[:3]))
        found = peer.orekit().propagation.SpacecraftState(peer.orbit(tai_ns, moving))
        delays_m.append(model.pathDelay(found, place, HZ, []))
    return np.array(delays_m) * HZ**2 / DELAY_M_HZ2


def compare(path, weather):
    earth = load_environment(ForceSettings(ionosphere_file=path), weather).earth
    model, dice, rows = orekit_model(path), np.random.default_rng(0), []
    for _ in range(SITES):
        sensor = site_at(np.degrees(np.arcsin(dice.uniform(-0.9, 0.9))), dice.uniform(-180, 180))
        times = dice.choice(earth.ionosphere.tai_ns[1:-1], LOOKS)
        looks = times, dice.uniform(0, 360, LOOKS), dice.uniform(10, 90, LOOKS), 20_200e3
        sky, usual = (
            Sky(earth, sensor, *looks),
            Sky(replace(earth, ionosphere=None), sensor, *looks),
        )
        rows.append([with_orekit(model, sky), sky.tecu(), usual.tecu(), usual.error_tecu()])
    theirs, ours, usual, sigma = np.hstack(rows)

    def rms(values):
        return np.sqrt(np.mean(values**2))

    apart, missed = ours - theirs, usual - theirs
    print(
        f"{path.name[:22]:24}{theirs.mean():8.1f}{rms(apart):14.2f}{rms(apart / theirs):8.1%}"
        f"{rms(missed):14.1f}{rms(missed / sigma):8.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--space-weather", type=Path)
    options = parser.parse_args()
    print(
        f"{'Slant content (TECU)':24}{'mean':>8}{'from Orekit':>22}{'climatology':>14}{'sigmas':>8}"
    )
    for file in options.files:
        compare(file, options.space_weather)
