import csv
import dataclasses
import io
import json

import ccsds_ndm
import numpy as np
import pytest
import xmlschema
from sgp4.api import Satrec

from orbfuse._api._result import Result
from orbfuse_ccsds import OrbfuseError, read_bytes, write
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.results import BiasEstimate, ObjectResult, OrbitEstimate, Residuals
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.orbit_messages import to_oem, to_opm
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.jobs.products import residuals_csv
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from tests.fusion.exchange.made import every_kind, read, sensors, table_of, tle

EARTH, MINUTE_NS = Earth(), 60 * 10**9
NUMBERED = Identity(id="70001", name="PEBBLE", designator="1998-067A", catalogue_number=70001)
IDENTITIES = (
    NUMBERED,
    Identity(id="../W 3/B"),
    Identity(id="765432109", catalogue_number=765432109),
)


def read_back(text):
    catalogue = Catalogue(read_bytes(text.encode(), strict=True).messages, {}, EARTH)
    return catalogue.prior(*catalogue.ids)


@pytest.fixture(scope="module")
def elements():
    return Catalogue(read(tle(70001)), {}, EARTH).prior("70001").elements


@pytest.fixture(scope="module")
def orbit(elements):
    times = elements.epoch_tai_ns + MINUTE_NS * np.arange(40)
    root = np.random.default_rng(0).normal(size=(6, 6)) * np.repeat([10, 0.01], 3)[:, None]
    burn = Manoeuvre(
        start_tai_ns=int(times[-1]), delta_v_m_s=(0, 1, 0), axes="RTN", delta_mass_kg=-1
    )
    return OrbitEstimate(
        tai_ns=times,
        states=Sgp4Trajectory(elements, EARTH).states(times),
        covariances=np.tile(root @ root.T, (len(times), 1, 1)),
        epoch_index=10,
        body=Body(radiation_m2_kg=0.02, drag_m2_kg=0.03, manoeuvres=(burn,)),
    )


@pytest.fixture(scope="module")
def job(elements, orbit):
    table = table_of(every_kind(), sites=sensors("SITE", "TX"))
    table = dataclasses.replace(table, sources=("/data/=cmd|Zürich\nMETA_START.tdm",))
    after = np.where(table.is_angle[:, None], [3 * ARCSECOND_RAD, 4 * ARCSECOND_RAD], [2.0, 0])
    objects = {
        identity.id: ObjectResult(
            identity=identity,
            status="suspect",
            reason="It may have manoeuvred",
            elements=elements,
            element_covariance=orbit.covariances[0],
            orbit=orbit,
            details={"odd_m": float("nan"), "list_m": (0, 1)},
        )
        for identity in IDENTITIES
    }
    objects["9"] = ObjectResult(identity=Identity(id="9"), status="failed", reason="No prior")
    residuals = Residuals(measurements=table, before=10 * after, after=after, used=table.tai_ns > 0)
    return JobResult(
        method="uskf",
        objects=objects,
        residuals=residuals,
        holdout=residuals,
        biases={"SITE": {BiasKind.TIME: BiasEstimate(mode="estimate", value=0.25, sigma=0.002)}},
        settings={"forces": {"gravity_degree": 8}, "objects": {"5": {"mass_kg": 1.0}}},
        object_sources={"70001": ("priors/70001.opm",)},
    )


@pytest.fixture(scope="module")
def folder(job, tmp_path_factory):
    out = tmp_path_factory.mktemp("products") / "out"
    Result(job, Environment(earth=EARTH), Settings()).write(out)
    return out


@pytest.fixture(scope="module")
def messages(folder, job):
    texts = [path.read_text() for path in sorted(folder.glob("*.o?m"))]
    table = job.residuals.measurements
    biases = (None, np.full((2, 5), 1e-4))
    return texts + [write(to_tdm(table, EARTH, biases=taken), "kvn").text for taken in biases]


def test_the_folder_holds_each_product_that_can_exist_and_the_same_every_time(
    job, folder, tmp_path
):
    stems = ("70001", "W_3_B", "765432109")
    expected = {f"{stem}.{kind}" for stem in stems for kind in ("tle", "omm", "opm", "oem")}
    expected = expected - {"765432109.tle"} | {"residuals.csv", "summary.json", "report.html"}
    assert {path.name for path in folder.iterdir()} == expected
    Result(job, Environment(earth=EARTH), Settings()).write(tmp_path)
    assert all((tmp_path / name).read_bytes() == (folder / name).read_bytes() for name in expected)


def test_the_summary_is_strict_json_in_the_documented_form(folder):
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["sensors"]["SITE"] == {
        "trust": "unverified",
        "used": 6,
        "rejected": 0,
        "angle_rms_arcsec": pytest.approx(5 / 2**0.5),
        "angle_miss_rms_arcsec": pytest.approx(5),
        "range_rms_m": 2,
        "range_rate_rms_m_s": 2,
        "time_bias_s": 0.25,
        "time_bias_sigma_s": 0.002,
        "time_bias_mode": "estimate",
    }
    entry = summary["objects"]["70001"]
    assert (entry["odd_m"], entry["list_m"]) == (None, [0, 1])
    assert entry["holdout"]["before"]["angle_miss_rms_arcsec"] == pytest.approx(50)
    assert summary["objects"]["../W 3/B"]["file_stem"] == "W_3_B"
    assert summary["objects"]["9"] == {
        "status": "failed",
        "used": 0,
        "rejected": 0,
        "reason": "No prior",
    }
    assert [text.partition(":")[0] for text in summary["warnings"]] == ["765432109 gets no TLE"]


def test_a_product_names_its_status_sources_and_settings(folder):
    comments = read((folder / "70001.opm").read_text())[0].header.comments
    assert comments[1:] == (
        "Status: suspect, 0 measurements used, 0 rejected",
        "Reason: It may have manoeuvred",
        "Orbits: 70001.opm",
        r"Tracking: =cmd|Z\xfcrich\nMETA_START.tdm",
        "Settings: forces.gravity_degree = 8",
    )


def test_an_independent_library_reads_every_product_in_both_encodings(messages):
    for text in messages:
        (message,) = read_bytes(text.encode(), strict=True).messages
        for encoded in (text, write(message, "xml").text):
            assert type(ccsds_ndm.from_str(encoded)).__name__ == type(message).__name__


def test_every_product_validates_against_the_official_schema(messages, shared):
    folders = {"2.0": "ndmxml-2.0.0-unqualified", "3.0": "derived/ndmxml-4.0.0-unqualified"}
    schemas = {
        version: xmlschema.XMLSchema(*(shared / "ccsds/xsd" / name).glob("*master*"))
        for version, name in folders.items()
    }
    for text in messages:
        xml = write(read(text), "xml").text
        schemas[read(xml)[0].version].validate(xml)


def test_products_are_priors_for_the_next_run(folder, orbit, elements):
    for stem, identity in zip(("70001", "W_3_B", "765432109"), IDENTITIES, strict=True):
        opm, oem, omm = (
            read_back((folder / f"{stem}.{k}").read_text()) for k in ("opm", "oem", "omm")
        )
        assert {opm.identity.id, oem.identity.id, omm.identity.id} == {identity.id}
        np.testing.assert_allclose(opm.state, orbit.states[10], atol=1e-6, rtol=0)
        np.testing.assert_allclose(opm.covariance, orbit.covariances[10], rtol=1e-9)
        np.testing.assert_allclose(
            oem.ephemeris.states(orbit.tai_ns), orbit.states, atol=2e-6, rtol=0
        )
        np.testing.assert_allclose(oem.covariance, orbit.covariances[-1], rtol=1e-9)
        assert dataclasses.astuple(omm.elements) == pytest.approx(dataclasses.astuple(elements))
        assert (opm.body.radiation_m2_kg, opm.body.drag_m2_kg) == (0.02, 0.03)


def test_the_sgp4_package_reads_a_tle_with_or_without_a_number(folder):
    for stem, number in (("70001", 70001), ("W_3_B", 0)):
        record = Satrec.twoline2rv(*(folder / f"{stem}.tle").read_text().splitlines()[-2:])
        assert (record.satnum, record.epochdays, record.bstar) == (
            number,
            62.5,
            pytest.approx(1e-4),
        )


def test_an_oem_for_another_window_step_and_frame(orbit, elements):
    start, stop = int(orbit.tai_ns[5]) + 7 * 10**9, int(orbit.tai_ns[9])
    oem = to_oem(
        NUMBERED, orbit, EARTH, start_tai_ns=start, stop_tai_ns=stop, step_s=25, frame="teme"
    )
    (segment,) = oem.segments
    times = np.append(np.arange(start, stop, 25 * 10**9), stop)
    assert (segment.metadata.ref_frame, len(segment.covariances)) == ("TEME", len(times))
    # SGP4 itself is not smooth to better than a centimetre.
    np.testing.assert_allclose(
        segment.states.position_km * 1e3, elements.teme_states(times)[:, :3], atol=0.01, rtol=0
    )


@pytest.mark.parametrize(
    ("window", "reason"),
    [
        ({"stop_tai_ns": 2**60}, "OUTSIDE_EPHEMERIS"),
        ({"step_s": 0}, "STEP_INVALID"),
        ({"step_s": float("nan")}, "STEP_INVALID"),
        ({"frame": "MARS"}, "FRAME_UNSUPPORTED"),
    ],
)
def test_a_window_that_cannot_be_written_is_refused(orbit, window, reason):
    with pytest.raises(OrbfuseError) as refusal:
        to_oem(NUMBERED, orbit, EARTH, **window)
    assert refusal.value.problem.reason == reason


def test_a_manoeuvre_parts_the_segments(orbit):
    rows = np.sort(np.append(np.arange(40), 20))
    burnt = dataclasses.replace(
        orbit,
        tai_ns=orbit.tai_ns[rows],
        states=orbit.states[rows] + np.outer(np.arange(41) > 20, [0, 0, 0, 1, 0, 0]),
        covariances=orbit.covariances[rows],
    )
    for window in ({}, {"step_s": 77}):
        before, after = to_oem(NUMBERED, burnt, EARTH, **window).segments
        jump_km_s = after.states.velocity_km_s[0] - before.states.velocity_km_s[-1]
        assert jump_km_s == pytest.approx([1e-3, 0, 0], abs=1e-9)


def test_a_burn_to_come_is_passed_on_and_leaves_a_body_of_unknown_mass_as_it_is(orbit):
    body = read_back(write(to_opm(NUMBERED, orbit, EARTH), "kvn").text).body
    (burn,) = body.manoeuvres
    assert (burn.axes, burn.delta_v_m_s, burn.delta_mass_kg) == ("RTN", (0, 1, 0), 0)


def test_no_cell_of_the_residuals_is_a_formula(job):
    table = dataclasses.replace(
        job.residuals.measurements, object_ids=("=1+1",), sources=("@a\nb",)
    )
    text = residuals_csv(dataclasses.replace(job.residuals, measurements=table), job.holdout)
    first, *rest = csv.DictReader(io.StringIO(text))
    assert (first["object"], first["source"], first["unit"]) == ("'=1+1", "'@a b", "arcsec")
    assert [first[name] for name in ("before_1", "after_2", "status")] == ["30", "4", "used"]
    assert (rest[-1]["status"], rest[-1]["after_2"]) == ("holdout", "")


def test_file_names_are_safe_and_distinct():
    ids = ["a/b", "A B", "..", "nul", "天宮", "天和", "x" * 300, "x" * 301, "-rf", "1992-070B"]
    stems = file_stems(ids)
    assert len({stem.lower() for stem in stems.values()}) == len(ids)
    assert all(stem[0].isalnum() and len(stem) < 100 and "/" not in stem for stem in stems.values())
    assert (stems["1992-070B"], stems["nul"] != "nul") == ("1992-070B", True)
