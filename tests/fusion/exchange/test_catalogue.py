import numpy as np
import pytest
from sgp4.api import Satrec

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.jobs.settings import parse_settings
from tests.fusion.exchange.made import (
    HEADER,
    RANGE,
    inputs_of,
    opm,
    overhead,
    read,
    segment,
    tdm,
    tle,
)

AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


def catalogue(priors, settings="", **more):
    return Catalogue(priors, parse_settings(settings.encode()).objects, Earth(), **more)


def covariance(variances, frame=None):
    rows = [
        f"C{AXES[row]}_{AXES[column]} = {variances[row] if row == column else 0}\n"
        for row in range(6)
        for column in range(row + 1)
    ]
    return (f"COV_REF_FRAME = {frame}\n" if frame else "") + "".join(rows)


@pytest.mark.parametrize(
    "spellings",
    [
        ("5", "00005", " 5"),
        ("184321", "J4321"),
        ("1992-070B", "92070B", "92 070B", "1992-070b"),
        ("2003-005A", "03005A"),
        ("LAGEOS 2", "lageos  2"),
        ("", "UNKNOWN", "00000"),
    ],
)
def test_spellings_of_one_label(spellings):
    assert {key(label) for label in spellings} == {spellings[0]}


def test_an_object_is_found_by_any_of_its_labels_and_called_by_its_number():
    known = catalogue(
        read(tle("00900", name="ZARYA")) + opm("1998-067A", "STATION"),
        '[objects."98067A"]\naliases = "L52"\ncentre_of_mass_offset_m = 0.25',
    )
    assert known.ids == ["900"]
    assert {known.find(label) for label in ("900", "98067A", "zarya", "STATION", "L52")} == {"900"}
    assert known.prior("900").centre_of_mass_offset_m == 0.25


def test_an_alias_gives_an_opm_its_catalogue_number():
    known = catalogue(opm("1992-070B"), '[objects.22195]\naliases = ["1992-070B"]')
    identity = known.prior("22195").identity
    assert (identity.catalogue_number, identity.designator) == (22195, "1992-070B")


def test_a_shared_name_or_designator_is_never_guessed():
    priors = read(tle(1, name="DEBRIS") + tle(2, name="DEBRIS")) + opm("2020-001A", "DEBRIS")
    assert catalogue(priors).ids == ["1", "2", "2020-001A"]
    for label in ("DEBRIS", "1998-067A"):
        inputs = inputs_of(tdm(segment(RANGE, target=label)), priors)
        assert inputs.unused == {"OBJECT_AMBIGUOUS": 1}
    settled = inputs_of(
        tdm(segment(RANGE, target="DEBRIS")), priors, None, '[objects.2]\naliases="debris"'
    )
    assert list(settled.campaign.priors) == ["2"]


def test_an_alias_of_two_objects_is_refused():
    with pytest.raises(OrbfuseError, match="L52 stands for both 1 and 2"):
        catalogue([], '[objects.1]\naliases = ["L52"]\n[objects.2]\naliases = ["L52"]')


def test_of_several_priors_the_usable_one_nearest_the_tracking_is_taken():
    history = read("".join(tle(70001, day=day) for day in (50, 61, 65, 70)))
    in_metres = opm(state=(7e6, 0, 0, 0, 7500, 0))
    inputs = inputs_of(tdm(segment(RANGE)), history + in_metres)
    assert inputs.campaign.priors["70001"].epoch_tai_ns == parse_utc("2025-061")
    assert [warning.reason for warning in inputs.warnings] == ["ORBIT_UNPHYSICAL"]
    assert catalogue(history).prior("70001").epoch_tai_ns == parse_utc("2025-070")


def test_a_tle_gives_the_state_that_the_sgp4_package_reads_from_it():
    text = tle(900)
    record = Satrec.twoline2rv(*text.split("\n")[1:3])
    prior = catalogue(read(text)).prior("900")
    _, position_km, _ = record.sgp4_tsince(600.0)
    ours_m = prior.elements.teme_states(prior.epoch_tai_ns + 36_000 * 10**9)[0, :3]
    assert ours_m == pytest.approx(1e3 * np.array(position_km), abs=1e-4)


@pytest.mark.parametrize(
    "state", [(7e6, 0, 0, 0, 7500, 0), (7000, 0, 0, 0, 7500, 0), (700, 0, 0, 0, 7.5, 0)]
)
def test_an_orbit_outside_physics_fails_its_object_alone(state):
    tracking = tdm(segment(RANGE), segment(RANGE, target="70002"))
    inputs = inputs_of(tracking, opm() + opm("70002", state=state))
    assert list(inputs.campaign.priors) == ["70001"]
    assert inputs.failed["70002"].reason.startswith("70002.opm:1: At 2025-03-03T12:00:00")


@pytest.mark.parametrize(
    ("frame", "order"),
    [(None, [0, 1, 2]), ("RTN", [1, 2, 0]), ("RSW", [1, 2, 0]), ("TNW", [0, 2, 1])],
)
def test_covariance_frames(frame, order):
    # The object is on the z axis and moves along x, so its pole is y.
    variances = np.arange(1.0, 7.0)
    message = opm(state=(0, 0, 7000, 7.5, 0, 0), more=covariance(variances, frame))
    expected = 1e6 * np.diag(variances.reshape(2, 3)[:, order].ravel())
    np.testing.assert_allclose(catalogue(message).prior("70001").covariance, expected, atol=1e-6)


def test_a_lead_that_is_still_in_rotating_axes_turns_the_inertial_velocity():
    message = opm(more=covariance([1e-12, 1, 1e-12, 1e-18, 1e-18, 1e-18], "RSW_ROTATING"))
    matrix = catalogue(message).prior("70001").covariance
    assert matrix[3, 1] / matrix[1, 1] == pytest.approx(-7.5 / 7000)


def test_a_covariance_that_is_none_is_set_aside_and_settings_come_first():
    message = opm(
        more="MASS = 100\nSOLAR_RAD_AREA = 2\nSOLAR_RAD_COEFF = 1.5\n" + covariance([0] * 6)
    )
    known = catalogue(message)
    assert known.prior("70001").covariance is None
    assert [warning.reason for warning in known.warnings] == ["COVARIANCE_NOT_POSITIVE"]
    own = "[objects.70001]\nposition_sigma_m = 10\nvelocity_sigma_m_s = 1\n"
    own += "mass_kg = 50\ndrag_area_m2 = 1"
    prior = catalogue(message, own).prior("70001")
    assert np.diag(prior.covariance).tolist() == [100, 100, 100, 1, 1, 1]
    assert (prior.body.radiation_m2_kg, prior.body.drag_m2_kg) == pytest.approx((0.06, 0.044))


def test_a_reference_keeps_to_its_useable_span_and_takes_its_own_covariance_first():
    rows = "".join(f"2025-03-03T12:0{n}:00 42164 {184.5 * n} 0 0 3.075 0\n" for n in range(5))
    text = (
        f"CCSDS_OEM_VERS = 2.0\n{HEADER}META_START\nOBJECT_NAME = A\nOBJECT_ID = 70001\n"
        "CENTER_NAME = EARTH\nREF_FRAME = GCRF\nTIME_SYSTEM = UTC\n"
        "START_TIME = 2025-03-03T12:00:00\n"
        "USEABLE_START_TIME = 2025-03-03T12:01:00\nUSEABLE_STOP_TIME = 2025-03-03T12:03:00\n"
        f"STOP_TIME = 2025-03-03T12:04:00\nMETA_STOP\n{rows}"
    )
    block = "\n".join(" ".join(["0"] * row + ["4e-6"]) for row in range(6))
    own = f"{text}COVARIANCE_START\nEPOCH = 2025-03-03T12:02:00\n{block}\nCOVARIANCE_STOP\n"
    setting = "[objects.70001]\nreference_sigma_m = 3"
    for given, settings, sigma_m in ((text, "", 0.05), (text, setting, 3), (own, setting, 2)):
        reference = catalogue([], settings, references=read(given) * 2).reference("70001")
        assert reference.position_m[:, 1].tolist() == [184_500, 369_000, 553_500]
        np.testing.assert_allclose(reference.covariance_m2, [np.eye(3) * sigma_m**2] * 3, atol=1e-9)


def test_a_reference_stands_in_for_a_prior_and_strangers_in_it_are_counted():
    references = overhead(1000) + overhead(2000, object_id="G05")
    inputs = inputs_of(tdm(segment(RANGE)), [], references=references)
    assert list(inputs.campaign.priors) == list(inputs.campaign.references) == ["70001"]
    assert inputs.unused == {"REFERENCE_UNUSED": 1}


def test_ephemerides_alone_are_fitted_but_never_slip_in_among_measurements():
    assert list(inputs_of(overhead(1000)).campaign.references) == ["70001"]
    mixed = inputs_of(tdm(segment(RANGE)) + overhead(1000))
    assert (mixed.campaign.references, mixed.unused) == ({}, {"MESSAGE_MISPLACED": 1})


@pytest.mark.parametrize(
    "more",
    [
        "MASS = 1e-9\nDRAG_AREA = 1\nDRAG_COEFF = 2",
        "MASS = 100\nMAN_EPOCH_IGNITION = 2025-03-03T13:00:00\nMAN_DURATION = 0\n"
        "MAN_DELTA_MASS = -1\nMAN_REF_FRAME = RTN\nMAN_DV_1 = 0\nMAN_DV_2 = 50\nMAN_DV_3 = 0",
    ],
)
def test_a_body_or_a_burn_outside_physics_is_refused(more):
    inputs = inputs_of(tdm(segment(RANGE)), opm(more=more))
    assert (list(inputs.failed), inputs.unused) == (["70001"], {"ORBIT_UNPHYSICAL": 1})
