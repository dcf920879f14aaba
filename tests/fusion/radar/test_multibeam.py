import dataclasses
import json
import math

import h5py
import numpy as np
import pytest
from scipy.special import chdtri

from benchmarks.multibeam import (
    EXAMPLES,
    angle_errors,
    bound,
    doppler_errors_hz,
    echoes_of,
    orbit_errors,
    scene_of,
)
from orbfuse._api.detect import detect
from orbfuse._api.iod import iod
from orbfuse._api.radar import radar_simulate
from orbfuse._api.residuals import residuals
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.planning.stations import stations
from orbfuse_fusion.radar.track import receiver_range_m

SENSORS = EXAMPLES / "sensors.csv"
LOBES = {"spectrograms": False, "lobe_spacing_deg": (7.5, 4.2)}


def made(seed=0, lines=((900.0, -200.0, 12.0),), looks=1):
    """A spectrogram from complex samples and a windowed FFT, which owes nothing to our simulator.

    A line is its frequency at the start, its drift, and its SNR in one channel in decibels.
    """
    random, channels, rate_hz = np.random.default_rng(seed), 256, 5120.0
    seconds = np.arange(160 * looks * channels) / rate_hz
    signal = random.normal(size=(len(seconds), 2)) @ [1, 1j] / math.sqrt(2)
    for start_hz, drift_hz_s, snr_db in lines:
        phase = math.tau * seconds * (start_hz + drift_hz_s * seconds / 2)
        signal += math.sqrt(10 ** (snr_db / 10) / channels) * np.exp(1j * phase)
    frames = signal.reshape(-1, looks, channels) * np.hanning(channels)
    power = np.fft.fftshift(np.abs(np.fft.fft(frames)) ** 2, axes=2).mean(axis=1)
    return {
        "receiver": "CROSS-BAGNARA",
        "start": "2014-07-01T00:00:00",
        "time_s": seconds.reshape(len(power), -1).mean(axis=1),
        "offset_hz": np.fft.fftshift(np.fft.fftfreq(channels, 1 / rate_hz)),
        "power": power * np.linspace(1, 3, channels),
    }


def detected(folder, arrays, **options):
    np.savez(folder / "made.npz", **arrays)
    return detect(folder / "made.npz", sensors=SENSORS, **options)


def test_chirps_are_found_among_steady_tones_in_hdf5(tmp_path):
    lines = [(900, -200, 18), (-300, -90, 15), (1500, 0, 30), (-1990, 0, 5)]
    with h5py.File(tmp_path / "made.h5", "w") as file:
        for name, value in made(lines=lines, looks=2).items():
            (file.attrs if isinstance(value, str) else file)[name] = value
    found = detect(tmp_path / "made.h5", sensors=SENSORS, object_id="7", out=tmp_path)["echoes"]
    strong, weak = sorted(found, key=lambda echo: echo["drift_hz_s"])
    assert strong["object"] == "7"
    for echo, (start_hz, drift_hz_s, _) in zip((strong, weak), lines, strict=False):
        assert echo["drift_hz_s"] == pytest.approx(drift_hz_s, abs=1)
        assert echo["doppler_hz"] == pytest.approx(start_hz + 8 * drift_hz_s, abs=30)
    # Falling through zero at 4.5 s: the path shortens before, and lengthens after.
    rates = [line.split() for line in (tmp_path / "echoes.tdm").read_text().splitlines()]
    rates = [(row[2], float(row[3])) for row in rates if row[:1] == ["DOPPLER_INSTANTANEOUS"]]
    misses = [
        1e3 * rate + 0.734785 * (900 - 200 * float(time.split(":")[-1])) for time, rate in rates
    ]
    assert np.sum(np.abs(misses) < 15) > 150


@pytest.mark.parametrize("lines", [(), ((500, 0, 40),), ((-500, 150, 15),)])
def test_noise_steady_tones_and_rising_lines_are_no_echo(tmp_path, lines):
    for seed in range(3):
        arrays = made(seed, lines, looks=1 + seed % 3)
        arrays["power"][40:43] *= 30  # A burst across the band.
        arrays["power"][90:130, 77] *= 50  # A tone that comes and goes.
        assert detected(tmp_path, arrays)["echoes"] == []
    assert detected(tmp_path, arrays | {"power": 0 * arrays["power"]})["echoes"] == []


def test_noise_gives_a_plot_and_no_tdm(tmp_path):
    detected(tmp_path, made(lines=()), out=tmp_path)
    assert "No echo" in (tmp_path / "echoes.svg").read_text()
    assert not (tmp_path / "echoes.tdm").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power": np.zeros((256, 160))}, "must have .any, 160, 256"),
        ({"power": np.full((160, 256), -3.0)}, "not in decibels"),
        ({"power": np.full((160, 256), np.nan)}, "not finite"),
        ({"offset_hz": 408e6 + np.arange(256.0)}, "from the carrier"),
        ({"start": "yesterday"}, "yesterday"),
        ({"receiver": "BAGNARA"}, "no receiver BAGNARA"),
        ({"beams_deg": np.zeros((1, 2))}, "has no pointing_deg"),
        ({"receiver": np.array([{}])}, "not a whole NPZ or HDF5"),
    ],
)
def test_a_bad_recording_is_refused(tmp_path, change, words):
    with pytest.raises(OrbfuseError, match=words):
        detected(tmp_path, made() | change)


def test_a_transmitter_without_a_frequency_is_refused(tmp_path):
    (tmp_path / "sensors.csv").write_text(SENSORS.read_text().replace("408e6", ""))
    np.savez(tmp_path / "made.npz", **made())
    with pytest.raises(OrbfuseError, match="transmitter BAGNARA has no frequency_hz"):
        detect(tmp_path / "made.npz", sensors=tmp_path / "sensors.csv")


def test_the_bistatic_range_splits_into_its_legs():
    # A 3-4-5 triangle with the right angle at the receiver, then at the object.
    directions = np.array([[0, 0, 1], [0.6, 0, 0.8]])
    assert receiver_range_m(
        np.array([9.0]), directions[:1], np.array([3.0, 0, 0])
    ) == pytest.approx(4)
    assert receiver_range_m(
        np.array([7.0]), directions[1:], np.array([5.0, 0, 0])
    ) == pytest.approx(3)


@pytest.mark.parametrize(
    ("number", "transit", "pointing_deg"),
    [(1, "2014-07-01T19:52:15", (0, 86.2)), (2, "2014-04-15T13:22:36", (180, 61.6))],
)
def test_the_track_crosses_the_published_pointing_at_the_published_time(
    number, transit, pointing_deg
):
    echoes = echoes_of(scene_of(number, spectrograms=False), 0)
    found = echoes.found[0]
    assert np.degrees(echoes.recording.beams.pointing_rad) == pytest.approx(pointing_deg)
    nearest = np.linalg.norm(found.track.places, axis=1).argmin()
    assert math.degrees(np.linalg.norm(found.track.places[nearest])) < 0.2
    assert abs(found.echo.tai_ns[nearest] - parse_utc(transit)) < 1e9


@pytest.mark.parametrize("number", [1, 3])
def test_one_pass_gives_an_orbit_near_the_bound_whose_covariance_covers_its_error(number):
    scene = scene_of(number, spectrograms=False)
    errors = np.array([orbit_errors(scene, echoes_of(scene, seed)) for seed in range(6)])
    # benchmarks/multibeam.py makes a hundred draws; these few catch a gross error.
    assert np.mean(errors[:, :2] < chdtri([3, 6], 0.05)) >= 0.9
    # The RMS of six draws is uncertain by a quarter.
    assert (np.sqrt(np.mean(errors[:, 2:] ** 2, axis=0)) < 1.9 * bound(scene)).all()


@pytest.mark.parametrize(
    ("number", "changes"), [(1, {"cross_section_m2": 0.5}), (3, {"fluctuation_db": 8})]
)
def test_the_sigma_of_a_track_is_honest(number, changes):
    scene = scene_of(number, spectrograms=False, **changes)
    errors = [angle_errors(scene, echoes_of(scene, seed).found[0].track) for seed in range(16)]
    # It is the sigma of the worse axis, along which the beams are wide; 32 samples leave 13%.
    wide, narrow = np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    assert narrow < 0.6 < wide < 1.25


def test_the_right_grating_lobe_is_picked_or_none():
    # The object passes a whole lobe away from the beams that it lights.
    scene = scene_of(2, pointing_deg=(180, 65.5), **LOBES)
    track = echoes_of(scene, 0).found[0].track
    assert np.abs(angle_errors(scene, track)).max() < 4
    assert np.degrees(track.places[:, 1].mean()) == pytest.approx(-4, abs=0.5)
    # A slow tumble can pass for the slope of another lobe.
    scene = scene_of(1, fluctuation_db=6, fluctuation_period_s=12, **LOBES)
    for echoes in (echoes_of(scene, seed) for seed in range(2)):
        if track := echoes.found[0].track:
            assert np.abs(angle_errors(scene, track)).max() < 4
        else:
            assert "grating lobes match about as well" in echoes.warnings[0].cause


def test_a_monostatic_radar_halves_its_path():
    scene = scene_of(2, spectrograms=False, transmitter_pointing_deg=None)
    sensor = dataclasses.replace(
        scene.station.receiver.sensor, transmitter=None, frequency_hz=408e6, power_w=10
    )
    scene = dataclasses.replace(scene, station=stations([sensor])[0])
    distance, _, error_m, *_ = orbit_errors(scene, echoes_of(scene, 0))
    assert distance < chdtri(3, 0.01) and error_m < 200


def test_a_long_curved_echo_in_one_beam_stays_one_echo():
    beam = {"grid": (1, 1), "beamwidth_deg": (60, 60), "field_deg": None}
    changes = {"start": "2014-04-15T13:21:46", "duration_s": 100, "transmitter_pointing_deg": None}
    scene = scene_of(2, **beam, **changes)
    (found,) = echoes_of(scene, 0).found
    errors_hz = doppler_errors_hz(scene, found.echo)
    assert len(errors_hz) > 990 and np.sqrt(np.mean(errors_hz**2)) < 9


def test_from_spectrograms_to_an_orbit_as_documented(cli, tmp_path):
    radar_simulate(EXAMPLES / "observation-1.toml", out=tmp_path)
    recording, ranging = tmp_path / "recording.npz", tmp_path / "ranging.tdm"
    options = ("--sensors", SENSORS, "--ranging", ranging, "--out", tmp_path, "--json")
    summary = json.loads(cli("detect", recording, *options).stdout)
    (echo,) = summary["echoes"]
    assert echo["object"] == "19046" and echo["track"]
    assert ["ionosphere" in warning for warning in summary["warnings"]] == [True]
    assert (tmp_path / "19046.track.svg").exists() and (tmp_path / "echoes.csv").exists()

    misses = residuals(tmp_path / "echoes.tdm", orbit=tmp_path / "truth.oem", sensors=SENSORS)
    misses = misses["objects"]["19046"]
    assert misses["range_rms_m"] < 13 and misses["range_rate_rms_m_s"] < 6.61
    assert misses["angle_rms_arcsec"] < 3 * echo["track"]["angle_sigma_arcsec"]
    result = iod(tmp_path / "echoes.tdm", sensors=SENSORS).summary
    assert result["objects"]["19046"]["status"] == "converged"
    assert ["ionosphere" in warning for warning in result["warnings"]] == [True]
    # The inclination in the object's TLEs.
    assert result["objects"]["19046"]["inclination_deg"] == pytest.approx(97.67, abs=1)

    # With no ranging, the Doppler shift's drift gives the distance, and the angles hardly change.
    unranged = detect(recording, sensors=SENSORS)["echoes"][0]["track"]
    assert unranged["elevation_deg"] == pytest.approx(echo["track"]["elevation_deg"], abs=0.002)
    assert unranged["receiver_range_km"] == pytest.approx(echo["track"]["receiver_range_km"], 0.05)

    # Another object's ranges give this echo no track.
    other = ranging.read_text().replace("RANGE = 2014-07-01T19:52:1", "RANGE = 2014-07-01T19:53:1")
    ranging.write_text(other)
    alone = detect(recording, sensors=SENSORS, ranging=ranging)
    assert alone["echoes"][0]["track"] is None and "no ranges agree" in alone["warnings"][-2]
