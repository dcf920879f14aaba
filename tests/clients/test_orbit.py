"""`Orbit` against Skyfield and against the written messages, and what a `Result` shows."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lxml import html
from matplotlib.figure import Figure
from skyfield.api import EarthSatellite, load
from skyfield.elementslib import osculating_elements_of
from skyfield.framelib import ICRS_to_J2000, itrs
from skyfield.sgp4lib import TEME

import orbfuse
import orbfuse_ccsds as ccsds
from orbfuse import OrbfuseError
from tests.conftest import ROOT

SITE, OBSERVER = ROOT / "examples/site", ROOT / "examples/observer"
TLE = (OBSERVER / "old.tle").read_text()
HOSTILE = "_<script>$\\x$"


@pytest.fixture(scope="module")
def fused():
    tracking = pd.read_csv(SITE / "first-night.csv").assign(sensor=HOSTILE)
    return orbfuse.fuse(
        tracking,
        prior=SITE / "catalogue.tle",
        sensors=pd.read_csv(SITE / "sensors.csv").assign(id=HOSTILE),
        reference=SITE / "precise",
    )


@pytest.fixture(scope="module")
def refined():
    files = {"prior": TLE, "sensors": OBSERVER / "sensors.csv"}
    return orbfuse.refine(OBSERVER / "two-nights.tdm", **files)


def test_a_tle_agrees_with_skyfield_in_each_frame():
    minutes = np.random.default_rng(0).permutation(np.arange(-1440, 4320, 7.3))
    times = load.timescale(builtin=True).utc(2025, 4, 22, 0, minutes)
    theirs, orbit = EarthSatellite(*TLE.splitlines()[1:]).at(times), orbfuse.load(TLE)
    # Skyfield leaves out the observed offsets of the pole (2 cm), and by default its motion (15 m).
    for frame, (position, velocity), most_m in (
        ("TEME", theirs.frame_xyz_and_velocity(TEME), 1e-3),
        ("GCRF", (theirs.xyz, theirs.velocity), 0.05),
        ("TIRS", theirs.frame_xyz_and_velocity(itrs), 0.1),
    ):
        states = orbit.at(times, frame)
        assert np.abs(states.position_m - position.m.T).max() < most_m
        assert np.abs(states.velocity_m_s - velocity.m_per_s.T).max() < 1e-3
    assert np.abs(orbit.at(times).position_m - (ICRS_to_J2000 @ theirs.xyz.m).T).max() < 0.05
    assert states.covariance is None and orbit.span is None

    elements, expected = orbit.elements(times, "GCRF"), osculating_elements_of(theirs)
    assert elements["semi_major_axis_m"] == pytest.approx(expected.semi_major_axis.m, abs=1)
    assert elements["ascending_node_deg"] == pytest.approx(
        expected.longitude_of_ascending_node.degrees, abs=1e-5
    )


def test_a_fused_orbit_gives_its_written_oem(fused):
    (segment,) = ccsds.read_bytes(fused.product(90013, "oem").encode()).messages[0].segments
    states = fused.orbit("drifter").at(segment.states.epochs.texts())
    assert np.abs(states.position_m - 1e3 * segment.states.position_km).max() < 1e-5
    assert np.abs(states.velocity_m_s - 1e3 * segment.states.velocity_km_s).max() < 1e-8
    written = 1e6 * np.array([block.matrix for block in segment.covariances])
    sigmas = np.sqrt(np.einsum("nii->ni", written))
    assert np.abs((states.covariance - written) / sigmas[:, None] / sigmas[..., None]).max() < 1e-9
    assert not states.warnings


def test_between_its_states_it_gives_those_that_were_left_out(fused):
    oem = ccsds.read_bytes(fused.product(90013, "oem").encode()).messages[0]
    (segment,), whole = oem.segments, fused.orbit(90013)
    halves = {
        name: getattr(segment.states, name)[::2]
        for name in ("epochs", "position_km", "velocity_km_s")
    }
    thinned = replace(
        segment, states=ccsds.OemStates(**halves), covariances=list(segment.covariances)[::2]
    )
    times = segment.states.epochs[1:-1:2]
    ours, exact = orbfuse.load(replace(oem, segments=(thinned,))).at(times), whole.at(times)
    assert np.abs(ours.position_m - exact.position_m).max() < 0.1
    sigmas = (np.sqrt(np.einsum("nii->ni", states.covariance)) for states in (ours, exact))
    assert next(sigmas) == pytest.approx(next(sigmas), rel=0.05)


def test_rtn_axes_lie_along_the_orbit(fused):
    orbit = fused.orbit(90013)
    inertial, local = orbit.at(orbit.epoch), orbit.at(orbit.epoch, "RTN")
    radial = inertial.position_m[0] / np.linalg.norm(inertial.position_m)
    assert local.position_m[0] == pytest.approx([inertial.position_m[0] @ radial, 0, 0], abs=1e-6)
    assert local.covariance[0, 0, 0] == pytest.approx(
        radial @ inertial.covariance[0, :3, :3] @ radial
    )
    sigma_m = fused.summary["objects"]["90013"]["position_sigma_m"]
    assert np.sqrt(np.trace(local.covariance[0, :3, :3])) == pytest.approx(sigma_m)


def test_beyond_its_ephemeris_it_is_integrated_and_claims_no_covariance(fused):
    orbit = fused.orbit(90013)
    times = orbit.span[1] + np.array([48, -1]) * np.timedelta64(1, "h")
    states, from_opm = orbit.at(times), orbfuse.load(orbit.product("opm")).at(times)
    # With the default CrA/m in place of the fitted one, they would part by tens of metres.
    assert np.abs(states.position_m - from_opm.position_m).max() < 1
    assert np.isnan(states.covariance[0]).all() and np.isfinite(states.covariance[1]).all()
    assert {"EPHEMERIS_EXTENDED", "COVARIANCE_UNKNOWN"} <= {w.reason for w in states.warnings}
    assert orbit.at([]).covariance.shape == (0, 6, 6)


def test_a_refined_orbit_moves_by_sgp4_for_ever(refined):
    orbit = refined.orbit()
    times = orbit.epoch + np.array([0, 10]) * np.timedelta64(1, "D")
    states = orbit.at(times)
    assert states.position_m == pytest.approx(
        orbfuse.load(orbit.product("omm")).at(times).position_m
    )
    assert states.position_m[0] == pytest.approx(
        orbfuse.load(orbit.product("oem")).at(times[0]).position_m[0], abs=0.01, rel=0
    )
    assert np.isfinite(states.covariance[0]).all() and orbit.tle == refined.product(90001, "tle")


@pytest.mark.parametrize("source", ["tle", "opm", "oem"])
def test_any_orbit_gives_every_message(fused, source):
    orbit = orbfuse.load(fused.product(90013, source))
    expected = orbit.at(orbit.epoch).position_m
    for kind in ("tle", "omm", "opm", "oem", "ocm"):
        again = orbfuse.load(orbit.product(kind)).at(orbit.epoch).position_m
        is_fitted = kind in ("tle", "omm") and source != "tle"
        assert np.linalg.norm(again - expected) < (3000 if is_fitted else 0.01), kind


def test_residuals_and_biases_are_the_files_columns(fused, tmp_path):
    fused.write(tmp_path)
    written = pd.read_csv(tmp_path / "residuals.csv", dtype={"object": str}, parse_dates=[0])
    pd.testing.assert_frame_equal(pd.DataFrame(fused.residuals), written, check_dtype=False)
    clock = pd.DataFrame(fused.biases).set_index("bias").loc["time_bias"]
    entry = fused.summary["sensors"][HOSTILE]
    assert (clock.value, clock.sigma) == (entry["time_bias_s"], entry["time_bias_sigma_s"])


def test_plots_go_on_the_users_axes_and_names_stay_text(fused):
    axes = (figure := Figure()).subplots(3)
    assert fused.plot_residuals(axes[0]) is axes[0]
    fused.plot_bias(HOSTILE, ax=axes[1])
    fused.orbit(90013).plot_uncertainty(axes[2])
    figure.savefig(io.BytesIO(), format="svg")
    residuals = pd.DataFrame(fused.residuals)[["after_1", "after_2"]].to_numpy()
    assert axes[0].lines[0].get_ydata() == pytest.approx(residuals.ravel())
    assert "<script>" in axes[0].get_legend().get_texts()[0].get_text()
    clock_ms = 1e3 * fused.summary["sensors"][HOSTILE]["time_bias_s"]
    assert axes[1].lines[0].get_ydata()[-1] == pytest.approx(clock_ms)

    page = html.fromstring(fused._repr_html_())
    assert HOSTILE in page.xpath("//td/text()") and not page.xpath("//script")
    for shown in (fused.orbit(90013), fused.orbit(90013).at(["2025-04-25"] * 50)):
        assert repr(shown).split("\n")[0] in html.fromstring(shown._repr_html_()).text_content()


def test_a_result_is_the_next_runs_prior_and_sensors(fused):
    later = pd.read_csv(SITE / "second-night.csv").assign(sensor=HOSTILE).query("object == 90013")
    again = orbfuse.fuse(later, prior=pickle.loads(pickle.dumps(fused)), sensors=fused)
    first, second = (result.summary["sensors"][HOSTILE] for result in (fused, again))
    assert second["time_bias_s"] == pytest.approx(first["time_bias_s"], abs=0.01)
    time = again.orbit().epoch
    before, after = (r.orbit(90013).at(time).covariance[0, :3, :3].trace() for r in (fused, again))
    assert after < before / 4 and not again.summary["warnings"]


def test_an_ephemeris_that_was_streamed_to_a_folder_is_read_from_there(tmp_path):
    given = {"prior": SITE / "catalogue.tle", "sensors": SITE / "sensors.csv"}
    given["config"] = {"filter": {"group_size": 1}}
    kept, streamed = (
        orbfuse.fuse(SITE / "first-night.csv", **given, stream_to=to) for to in (None, tmp_path)
    )
    name = next(tmp_path.glob("*.oem")).stem
    ours, theirs = (result.orbit(name).at("2025-04-25T06:01") for result in (kept, streamed))
    assert np.abs(ours.position_m - theirs.position_m).max() < 1e-3
    assert ours.covariance == pytest.approx(theirs.covariance, rel=1e-6)


def test_an_orbit_with_no_prior_has_a_covariance_at_its_epoch():
    orbit = orbfuse.iod(OBSERVER / "third-night.tdm", sensors=OBSERVER / "sensors.csv").orbit()
    states = orbit.at([orbit.epoch, orbit.epoch + np.timedelta64(1, "h")])
    assert np.isfinite(states.covariance).all(axis=(1, 2)).tolist() == [True, False]
    assert orbit.span is None and orbit.elements()["inclination_deg"] == pytest.approx(66, abs=0.2)


def test_measurements_that_a_prior_already_holds_are_warned_of(refined):
    files = {"tracking": OBSERVER / "two-nights.tdm", "sensors": OBSERVER / "sensors.csv"}
    again = orbfuse.refine(prior=refined.orbit(), **files).orbit()
    assert "MEASUREMENTS_REUSED" in {warning.reason for warning in again.warnings}


def test_what_a_result_lacks_is_refused(fused, refined):
    for call in (
        fused.orbit,
        lambda: fused.orbit(5),
        lambda: fused.plot_residuals(observable="range"),
        lambda: fused.plot_residuals("axes"),
        lambda: fused.plot_bias(HOSTILE, "range_bias"),
        lambda: refined.orbit().at("now", frame="MARS"),
        lambda: refined.orbit().elements(frame="ITRF"),
        lambda: refined.orbit().product("pdf"),
        orbfuse.load(TLE).plot_uncertainty,
    ):
        with pytest.raises(OrbfuseError):
            call()
