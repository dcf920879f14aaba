"""The Northern Cross: orbits from one pass, and how often an echo is found.

python -m benchmarks.multibeam orbits [--draws 100] [--spectrograms] [--set KEY=VALUE ...]
python -m benchmarks.multibeam per-beam [--draws 100]
python -m benchmarks.multibeam detection [--draws 100]
"""

import argparse
import dataclasses
import functools
import tomllib
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from orbfuse._api._files import load_settings, load_toml
from orbfuse._api.radar import load_scene
from orbfuse_ccsds import read_bytes
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory, Propagator
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc
from orbfuse_fusion.jobs.detect import detect, echoes_tdm
from orbfuse_fusion.jobs.inputs import assemble
from orbfuse_fusion.jobs.iod import iod
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import predict, residuals
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.radar.beams import azimuth_elevation
from orbfuse_fusion.radar.recording import read_beams, read_recording
from orbfuse_fusion.radar.simulator import Transit, observe_transit

EXAMPLES = Path(__file__).parent.parent / "examples" / "northern-cross"
SETTINGS = load_settings(EXAMPLES / "settings.toml")
ENVIRONMENT = Environment()


def scene_of(number, **changes):
    """Return an observation of the paper, with some keys of its scenario or its beams changed."""
    scene = load_scene(*load_toml(EXAMPLES / f"observation-{number}.toml", "scenario", Transit))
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


def orbit_of(scene, tdms, settings=SETTINGS):
    """Return the epoch, state and covariance that ``iod`` gives, and the first echo's time."""
    inputs = assemble(
        tracking=tdms,
        priors=[],
        sensors=[mount.sensor for mount in scene.station.mounts],
        settings=settings,
        environment=ENVIRONMENT,
    )
    (found,) = iod(inputs, settings).objects.values()
    orbit = found.orbit
    return (
        int(orbit.tai_ns[0]),
        orbit.states[0],
        orbit.covariances[0],
        inputs.unmatched.tai_ns.min(),
    )


def orbit_errors(scene, echoes):
    """Go through a TDM to an orbit. Return the squared Mahalanobis distances of the position and of
    the state; and at the first echo, the errors of position (m), velocity (m/s) and of the position
    a day later (m)."""
    epoch, state, covariance, first = orbit_of(scene, [echoes_tdm(echoes, scene.earth)])
    error = state - scene.trajectory.states(np.array([epoch]))[0]
    distances = (error[:n] @ np.linalg.solve(covariance[:n, :n], error[:n]) for n in (3, 6))
    return [*distances, *np.linalg.norm(carried(scene, epoch, first) @ error, axis=1)]


@functools.cache
def carried(scene, epoch, first):
    """Return how a state's error at the epoch becomes those three, shape (3, 3, 6)."""
    state, steps = scene.trajectory.states(np.array([epoch]))[0], np.repeat([1.0, 1e-3], 3)
    times = np.array([first, first + DAY_NS])
    propagator = Propagator(ENVIRONMENT, state, min(epoch, first), int(times[1]))
    lanes = propagator.fly(epoch, state + np.vstack([np.zeros(6), np.diag(steps)]), times).states
    now, later = (lanes[:, 1:] - lanes[:, :1]).mT / steps
    return np.array([now[:3], now[3:], later[:3]])


def bound(scene):
    """Return the Cramér-Rao bound on the RMS of the three errors.

    The information is that of the simulator's own samples, by differences of draws without noise.
    The cross-section is steady and unknown; the beams, their gains and the sensor are exact.
    """
    sensor = scene.station.receiver.sensor
    start = scene.span_tai_ns[0]
    state, steps = scene.trajectory.states(np.array([start]))[0], np.repeat([1.0, 1e-1], 3)

    def samples(state):
        orbit = PropagatedTrajectory(ENVIRONMENT, start, state)
        seen = observe_transit(scene.plan, scene.station, "", orbit, scene.earth, _NoNoise())
        ranges = np.full(len(seen.arrays["time_s"]), np.nan)
        ranges[np.isfinite(seen.arrays["doppler_hz"])] = seen.ranging.value[:, 0]
        rates = seen.arrays["doppler_hz"] * scene.station.wavelength_m / scene.station.legs
        snr = seen.arrays["snr_db"].ravel() / scene.plan.snr_sigma_db
        whitened = [ranges / sensor.range_sigma_m, rates / sensor.range_rate_sigma_m_s, snr]
        return np.concatenate(whitened), int(seen.ranging.tai_ns[0]), len(snr)

    nominal, first, count = samples(state)
    design = [(samples(state + step)[0] - nominal) / step.sum() for step in np.diag(steps)]
    design = np.transpose([*design, np.arange(len(nominal)) >= len(nominal) - count])
    root = np.linalg.inv(np.linalg.qr(design[np.isfinite(design).all(axis=1)], mode="r"))[:6]
    return np.linalg.norm(carried(scene, start, first) @ root, axis=(1, 2))


class _NoNoise:
    def normal(self, mean, sigma):
        return mean

    def random(self):
        return 0.0


def orbits(draws, numbers, **changes):
    for number in numbers:
        scene, rows, worst = scene_of(number, **changes), [], []
        for seed in range(draws):
            echoes = echoes_of(scene, seed)
            if track := echoes.found and echoes.found[0].track:
                rows.append(orbit_errors(scene, echoes))
                worst.append(angle_errors(scene, track))
        print(f"Observation {number}: {len(rows)} orbits of {draws}")
        if rows:
            inside = np.mean(np.array(rows)[:, :2] < chdtri([3, 6], 0.05), axis=0)
            rms = np.sqrt(np.mean(np.square(rows), axis=0))[2:]
            least = bound(scene_of(number, **changes | {"spectrograms": False}))
            print(f"  inside 95%: position {inside[0]:.0%}, state {inside[1]:.0%}")
            for name, values in (
                ("RMS", rms),
                ("bound", least),
                ("median", np.median(rows, 0)[2:]),
            ):
                print(f"  {name}: {values[0]:.0f} m, {values[1]:.1f} m/s, {values[2] / 1e3:.0f} km")
            print(f"  RMS over the bound: {(rms / least).round(2)}")
            print(
                f"  angles in sigmas: RMS {np.sqrt(np.mean(np.square(worst), (0, 1))).round(2)}",
                flush=True,
            )


def per_beam_text(scene, seed):
    """Write a draw as BIRALES would: a segment for each lit beam, and no ranges."""
    arrays = scene.observe(seed).arrays
    beams, (own, sender) = read_beams(arrays, ""), (m.sensor for m in scene.station.mounts)
    centres = np.degrees(azimuth_elevation(beams.directions(beams.centres)))
    tags = [format_utc(parse_utc(scene.plan.start) + round(s * 1e9)) for s in arrays["time_s"]]
    lines = ["CCSDS_TDM_VERS = 1.0", f"CREATION_DATE = {tags[-1]}", "ORIGINATOR = TEST"]
    for (azimuth, elevation), snr_db in zip(centres, arrays["snr_db"], strict=True):
        if not len(rows := np.flatnonzero(np.isfinite(snr_db))):
            continue
        lines += ["META_START", "TIME_SYSTEM = UTC", f"PARTICIPANT_1 = {own.id}"]
        lines += [f"PARTICIPANT_2 = {scene.identity.id}", f"PARTICIPANT_3 = {sender.id}"]
        lines += ["MODE = SEQUENTIAL", "PATH = 3,2,1", "INTEGRATION_INTERVAL = 0.1"]
        lines += ["ANGLE_TYPE = AZEL", "META_STOP", "DATA_START"]
        for row in rows:
            values = {
                "ANGLE_1": azimuth,
                "ANGLE_2": elevation,
                "PC_N0": snr_db[row] + 10 * np.log10(own.bandwidth_hz),
                "TRANSMIT_FREQ_3": sender.frequency_hz,
                "RECEIVE_FREQ_1": sender.frequency_hz + arrays["doppler_hz"][row],
            }
            lines += [f"{name} = {tags[row]} {value:.6f}" for name, value in values.items()]
        lines.append("DATA_STOP")
    return "\n".join(lines) + "\n"


def per_beam_errors(scene, text):
    """Return the state's squared Mahalanobis distance, and its errors in m and m/s."""
    epoch, state, covariance, _ = orbit_of(scene, read_bytes(text.encode(), "beams.tdm").messages)
    error = state - scene.trajectory.states(np.array([epoch]))[0]
    return error @ np.linalg.solve(covariance, error), *np.linalg.norm(error.reshape(2, 3), axis=1)


def per_beam(draws, numbers):
    for number in numbers:
        scene = scene_of(number, spectrograms=False)
        rows = np.array(
            [per_beam_errors(scene, per_beam_text(scene, seed)) for seed in range(draws)]
        )
        inside, (_, position, velocity) = np.mean(rows[:, 0] < chdtri(6, 0.05)), np.median(rows, 0)
        print(
            f"Observation {number}: {inside:.0%} inside; {position:.0f} m, {velocity:.0f} m/s",
            flush=True,
        )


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
    parser.add_argument("what", choices=["orbits", "per-beam", "detection"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--observation", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--spectrograms", action="store_true")
    parser.add_argument("--set", action="append", default=[], help="a line of the scenario")
    given = parser.parse_args()
    if given.what == "detection":
        detection(given.draws)
    elif given.what == "per-beam":
        per_beam(given.draws, given.observation)
    else:
        changes = tomllib.loads("\n".join(given.set))
        orbits(given.draws, given.observation, spectrograms=given.spectrograms, **changes)


if __name__ == "__main__":
    main()
