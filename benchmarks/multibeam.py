"""The Northern Cross: orbits from one pass, and how often an echo is found.

python -m benchmarks.multibeam orbits [--draws 100] [--spectrograms] [--set KEY=VALUE ...]
python -m benchmarks.multibeam detection [--draws 100]
"""

import argparse
import dataclasses
import tomllib
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from orbfuse._api._files import load_settings
from orbfuse._api.radar import load_scene
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.estimation.initial.determine import initial_orbit
from orbfuse_fusion.jobs.detect import detect, echoes_tdm
from orbfuse_fusion.jobs.inputs import assemble
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import predict, residuals
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.radar.recording import read_recording

EXAMPLES = Path(__file__).parent.parent / "examples" / "northern-cross"
SETTINGS = load_settings(EXAMPLES / "settings.toml")
PAPER_M = {1: 51, 2: 214, 3: 369}


def scene_of(number, **changes):
    """Return an observation of the paper, with some keys of its scenario or its beams changed."""
    scene = load_scene(EXAMPLES / f"observation-{number}.toml")
    plan = scene.plan.model_dump()
    for name, value in changes.items():
        (plan["beams"] if name in plan["beams"] else plan)[name] = value
    return dataclasses.replace(scene, plan=type(scene.plan).model_validate(plan))


def echoes_of(scene, seed, settings=SETTINGS):
    observed = scene.observe(seed)
    recording = read_recording(observed.arrays, "")
    return detect(recording, scene.station, observed.ranging, settings.detect)


def angle_errors(scene, track):
    """Return the errors of a track's two points, in its sigmas, shape (2, 2)."""
    table = scene.station.table("", track.tai_ns, Observable.AZEL, 1, value=track.angles_rad)
    states = scene.trajectory.states(track.tai_ns)
    return residuals(prepare(table, scene.earth), states) / track.sigma_rad


def doppler_errors_hz(scene, echo):
    table = scene.station.table("", echo.tai_ns, Observable.RANGE_RATE, 1)
    rates = predict(prepare(table, scene.earth), scene.trajectory.states(echo.tai_ns))[:, 0]
    errors = echo.doppler_hz + scene.station.legs * rates / scene.station.wavelength_m
    return errors[np.isfinite(errors)]


def orbit_errors(scene, echoes):
    """Go through a TDM to an orbit. Return the squared Mahalanobis distances of the position and of
    the state; the position's error (m) at the epoch and at the first echo; the velocity's (m/s)."""
    environment = Environment()
    inputs = assemble(
        tracking=[echoes_tdm(echoes, scene.earth)],
        priors=[],
        sensors=[mount.sensor for mount in scene.station.mounts],
        settings=SETTINGS,
        environment=environment,
    )
    orbit = initial_orbit(inputs.unmatched, environment)
    times = np.array([orbit.epoch_tai_ns, inputs.unmatched.tai_ns.min()])
    states = PropagatedTrajectory(environment, orbit.epoch_tai_ns, orbit.state).states(times)
    error, first = states - scene.trajectory.states(times)
    distances = (error[:n] @ np.linalg.solve(orbit.covariance[:n, :n], error[:n]) for n in (3, 6))
    return [*distances, *np.linalg.norm([error[:3], first[:3], error[3:]], axis=1)]


def orbits(draws, **changes):
    for number, paper_m in PAPER_M.items():
        scene, rows, worst = scene_of(number, **changes), [], []
        for seed in range(draws):
            echoes = echoes_of(scene, seed)
            if track := echoes.found and echoes.found[0].track:
                rows.append(orbit_errors(scene, echoes))
                worst.append(angle_errors(scene, track))
        print(f"Observation {number}: {len(rows)} orbits of {draws}", end="")
        if rows:
            inside = np.mean(np.array(rows)[:, :2] < chdtri([3, 6], 0.05), axis=0)
            middle, first, speed = np.median(rows, axis=0)[2:]
            rms = np.sqrt(np.mean(np.square(worst), (0, 1))).round(2)
            print(
                f"; inside 95%: position {inside[0]:.0%}, state {inside[1]:.0%}; median error "
                f"{middle:.0f} m and {speed:.1f} m/s, {first:.0f} m at the first echo (paper "
                f"{paper_m} m); angles in sigmas: RMS {rms}"
                f", most {np.abs(worst).max():.1f}",
                end="",
            )
        print(flush=True)


def detection(draws):
    """Observation 1, with its steady tone, at smaller and smaller cross-sections."""
    peak_db = scene_of(1, cross_section_m2=1, spectrograms=False).observe(0).peak_snr_db
    print("Peak SNR (dB), found, with a track, false echoes, Doppler RMS (Hz)")
    for snr_db in (-99, 4, 5, 6, 7, 8, 10, 15, 25, 50):
        size_m2 = 10 ** ((snr_db - peak_db) / 10)
        scene = scene_of(1, cross_section_m2=size_m2, snr_sigma_db=0, channels=256)
        count, true, tracks, false, errors = draws * (6 if snr_db < 0 else 1), 0, 0, 0, []
        for seed in range(count):
            echoes = echoes_of(scene, seed)
            misses = [doppler_errors_hz(scene, found.echo) for found in echoes.found]
            right = [miss for miss in misses if np.median(np.abs(miss)) < 40][:1]
            true, false, errors = (
                true + len(right),
                false + len(misses) - len(right),
                errors + right,
            )
            tracks += any(found.track for found in echoes.found)
        rms = f"{np.sqrt(np.mean(np.concatenate(errors) ** 2)):.1f}" if errors else "-"
        print(f"{snr_db}: {true}/{count} {tracks} {false} {rms}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["orbits", "detection"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--spectrograms", action="store_true")
    parser.add_argument("--set", action="append", default=[], help="a line of the scenario")
    given = parser.parse_args()
    if given.what == "detection":
        detection(given.draws)
    else:
        orbits(given.draws, spectrograms=given.spectrograms, **tomllib.loads("\n".join(given.set)))


if __name__ == "__main__":
    main()
