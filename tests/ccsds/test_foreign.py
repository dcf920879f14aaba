"""TLE, catalogue JSON and CSV, SP3, CPF, CRD and IOD."""

import io
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from sgp4 import io as sgp4_io
from sgp4 import omm as sgp4_omm
from sgp4.api import Satrec

from orbfuse_ccsds import Epoch, MessageError, Notes, write
from orbfuse_ccsds.foreign.tle import tle_lines
from tests.ccsds import samples
from tests.ccsds.samples import CRD, IOD, TLE, converted, only, read

VANGUARD = only(TLE)


def vanguard(**changes):
    elements = {name: changes.pop(name) for name in [*changes] if hasattr(VANGUARD.elements, name)}
    return replace(
        VANGUARD,
        elements=replace(VANGUARD.elements, **elements),
        tle=replace(VANGUARD.tle, **changes),
    )


def test_a_tle_is_read_and_written_back_exactly():
    assert VANGUARD.metadata.object_id == "1958-002B"
    # Vallado and others (2006) give this epoch as 27 June 2000, 18:50:19.733568.
    assert str(VANGUARD.elements.epoch) == "2000-06-27T18:50:19.733568"
    for form in ("kvn", "xml", "json", "csv", "tle"):
        assert converted(converted(TLE, form), "tle") == TLE


@pytest.mark.parametrize(
    ("changes", "line", "column", "expected"),
    [
        ({"epoch": Epoch.parse("2023-12-31T23:59:59.9999")}, 0, 18, "24001.00000000"),
        ({"mean_anomaly_deg": 359.99996}, 1, 43, "  0.0000"),
        ({"ra_of_asc_node_deg": -0.5}, 1, 17, "359.5000"),
        ({"mean_motion_rev_day": 9.999999996}, 1, 52, "10.00000000"),
        ({"bstar_per_earth_radius": 0.999996e-4}, 0, 53, " 10000-3"),
        ({"bstar_per_earth_radius": -12.3456}, 0, 53, "-12346+2"),
        ({"bstar_per_earth_radius": 1.2e-12}, 0, 53, " 00120-9"),
        ({"bstar_per_earth_radius": -1e-20}, 0, 53, " 00000+0"),
        ({"mean_motion_dot_rev_day2": -1e-10}, 0, 33, " .00000000"),
        ({"mean_motion_dot_rev_day2": -0.5}, 0, 33, "-.50000000"),
        ({"norad_cat_id": 100_000}, 0, 2, "A0000"),
        ({"norad_cat_id": 230_001}, 1, 2, "P0001"),
        ({"norad_cat_id": 339_999}, 0, 2, "Z9999"),
        ({"rev_at_epoch": 100_012}, 1, 63, "   12"),
    ],
)
def test_a_tle_rounds_and_carries_within_its_columns(changes, line, column, expected):
    lines = tle_lines(vanguard(**changes))
    assert lines[line][column : column + len(expected)] == expected
    assert [len(text) for text in lines] == [69, 69]
    sgp4_io.verify_checksum(*lines)
    assert only("\n".join(lines)).tle.norad_cat_id == Satrec.twoline2rv(*lines).satnum


@pytest.mark.parametrize(
    "changes",
    [
        {"norad_cat_id": 340_000},
        {"norad_cat_id": None},
        {"eccentricity": 0.99999996},
        {"mean_motion_rev_day": 100.0},
        {"mean_motion_rev_day": None, "semi_major_axis_km": 7000.0},
        {"mean_motion_dot_rev_day2": 1.0},
        {"bstar_per_earth_radius": math.nan},
        {"epoch": Epoch.parse("2057-01-01T00:00:00")},
    ],
)
def test_elements_that_do_not_fit_a_tle_are_refused(changes):
    with pytest.raises(MessageError, match="cannot be a TLE"):
        write(vanguard(**changes), "tle")


@pytest.mark.parametrize(
    ("text", "reason", "line"),
    [
        (TLE.replace("34.2682", "34.2683"), "TLE_CHECKSUM", 3),
        (TLE[: TLE.index("2 00005")], "TLE_UNPAIRED", 2),
        (TLE.replace("2 00005", "2 00014"), "TLE_UNPAIRED", 3),
        (TLE[:-12], "TLE_MALFORMED", 3),
    ],
    ids=range(4),
)
def test_a_damaged_tle_is_refused(text, reason, line):
    with pytest.raises(MessageError) as refusal:
        read(text)
    assert (refusal.value.problem.reason, refusal.value.problem.line) == (reason, line)


def test_a_tle_pasted_without_its_blanks_or_checksums_is_read_with_a_warning():
    lines = TLE.splitlines()
    for other in ([" ".join(line.split()) for line in lines], [line[:68] for line in lines]):
        reading = read("\n".join(other))
        assert reading.messages == (VANGUARD,) and reading.warnings


def test_the_sgp4_package_reads_our_json_csv_and_xml():
    expected = Satrec.twoline2rv(*TLE.splitlines()[1:]).sgp4_tsince(360)[1]
    for record in (
        json.loads(converted(TLE, "json"))[0],
        next(sgp4_omm.parse_csv(io.StringIO(converted(TLE, "csv")))),
        next(sgp4_omm.parse_xml(io.StringIO(converted(TLE, "xml")))),
    ):
        satellite = Satrec()
        sgp4_omm.initialize(satellite, record)
        assert satellite.sgp4_tsince(360)[1] == pytest.approx(expected, abs=1e-6)


def test_space_track_json_keeps_its_other_fields():
    record = {name: str(value) for name, value in json.loads(converted(TLE, "json"))[0].items()}
    record |= {"CCSDS_OMM_VERS": "2.0", "PERIOD": "133.035", "DECAY_DATE": None}
    record |= {"SEMIMAJOR_AXIS": "8635.3", "ORIGINATOR": "18 SPCS"}
    omm = only(json.dumps([record], indent=1))
    assert (omm.elements, omm.tle) == (VANGUARD.elements, VANGUARD.tle)
    assert omm.user_defined.parameters == {"PERIOD": "133.035", "SEMIMAJOR_AXIS": "8635.3"}


def test_a_name_cannot_be_a_formula_in_csv():
    named = replace(VANGUARD, metadata=replace(VANGUARD.metadata, object_name="=1+1"))
    text = write(named, "csv").text
    assert "'=1+1" in text and only(text) == named


def test_sp3_velocities_are_the_derivative_of_its_positions():
    (segment,) = only(samples.sp3()).segments
    assert segment.metadata.notes == Notes(velocities_derived=True)
    assert (segment.metadata.object_id, segment.metadata.ref_frame) == ("G05", "ITRF")
    x, y, _ = segment.states.position_km.T
    exact = samples.RATE * np.column_stack([-y, x, 0 * x])
    # Positions are rounded to a millimetre, which the ends of the run amplify to 0.2 mm/s.
    np.testing.assert_allclose(segment.states.velocity_km_s, exact, rtol=0, atol=5e-7)


def test_sp3_breaks_at_gaps_manoeuvres_and_the_start_of_prediction():
    flags = {25: "M", **dict.fromkeys(range(37, 50), " P")}
    segments = only(samples.sp3(50, absent={12}, flags=flags)).segments
    assert [len(segment.states) for segment in segments] == [12, 12, 12, 13]
    assert [segment.metadata.notes.prediction for segment in segments] == [False] * 3 + [True]


def test_beidou_time_is_fourteen_seconds_behind_gps_time():
    metadata = only(samples.sp3(system="BDT")).segments[0].metadata
    assert (metadata.time_system, str(metadata.start_time)) == ("GPS", "2021-03-01T00:00:14.000")


def test_a_cpf_is_a_prediction_in_kilometres():
    (segment,) = only(converted(samples.cpf(), "xml")).segments
    assert segment.metadata.object_id == "1992-070B"
    assert segment.metadata.notes == Notes(
        aliases=("22195",), prediction=True, velocities_derived=True
    )
    assert segment.states.position_km[0].tolist() == [12_000, 0, 1]


@pytest.mark.parametrize(
    ("leap_s", "midnight"), [(1, "2017-01-01T00:00:00.000"), (0, "2016-12-31T23:59:60.000")]
)
def test_a_cpf_across_a_leap_second_is_in_utc_whether_or_not_its_tags_ran_on(leap_s, midnight):
    states = only(samples.cpf(57753, leap_s)).segments[0].states
    assert str(states.epochs[12]) == midnight
    speed = np.linalg.norm(states.velocity_km_s, axis=1)
    np.testing.assert_allclose(speed, samples.RADIUS_KM * samples.RATE, rtol=0, atol=5e-7)


def test_crd_has_a_segment_a_colour_and_crosses_midnight():
    green, red = only(converted(CRD, "kvn")).segments
    assert green.metadata.participants == {1: "7001", 2: "35871"}
    assert green.metadata.notes == Notes(
        aliases=("2009-049G", "ball"), wavelength_nm=532.1, centre_of_mass_applied=True
    )
    tags = ["2021-03-01T23:59:55.500", "2021-03-02T00:00:05.000000001"]
    assert green.records.select("RANGE").epochs.texts() == tags
    assert red.records.select("PRESSURE").value.tolist() == [1000.5]
    # Its tag is that of the bounce, half the flight after transmission.
    assert red.records.select("RANGE").epochs.texts() == ["2021-03-02T00:00:05.990"]
    assert (red.metadata.timetag_ref, red.metadata.notes.wavelength_nm) == ("TRANSMIT", 1064)


def test_crd_reports_what_it_leaves_out_and_a_delay_that_is_still_in():
    text = CRD.replace("0.010 green 2 2", "0.010 green 2 1").replace("0 1 0 2 0", "0 0 0 2 0")
    reading = read(text.replace("H8", "40 1.0 0 green -1 -1 -1 100000.0 0 0\nH8"))
    green = reading.messages[0].segments[0]
    assert len(green.records.select("RANGE")) == 1
    assert green.metadata.correction_range == pytest.approx(-1e-7)
    assert {warning.reason for warning in reading.warnings} == {"LEFT_OUT", "SYSTEM_DELAY"}


def iod_segment(position):
    return only(f"{IOD[:44]}{position}").segments[0]


@pytest.mark.parametrize(
    ("position", "kind", "first", "second", "sigma_arcsec"),
    [
        ("15 1122334+112233 39", "RADEC", 170.6391667, 11.3758333, 30),
        ("25 1122334-112233 28", "RADEC", 170.5835, -11.3721667, 120),
        ("35 1122334+112233 27", "RADEC", 170.5835, 11.2233, 720),
        ("4  1122334+112233 18", "AZEL", 112.3927778, 11.3758333, 1),
        ("5  1122334+112233 18", "AZEL", 112.389, 11.3721667, 60),
        ("6  1122334+112233 16", "AZEL", 112.2334, 11.2233, 36),
        ("75 1122334-002233", "RADEC", 170.6391667, -0.2233, None),
        ("25 1122   +1122   18", "RADEC", 170.5, 11.3666667, 60),
    ],
)
def test_every_iod_angle_format(position, kind, first, second, sigma_arcsec):
    segment = iod_segment(position)
    assert segment.metadata.angle_type == kind
    assert segment.records.value == pytest.approx([first, second], abs=1e-7)
    assert segment.metadata.notes.angle_sigma_arcsec == sigma_arcsec


@pytest.mark.parametrize(
    ("code", "ra_deg", "dec_deg"),
    [
        ("0", 149.7069121, 40.0930568),
        (" ", 149.7069121, 40.0930568),
        ("1", 152.1802253, 39.2933569),
        ("2", 151.8814255, 39.3917332),
        ("3", 151.5070835, 39.5143064),
        ("4", 150.7555731, 39.7581053),
        ("6", 149.2407127, 40.2401143),
    ],
)
def test_every_iod_equinox_matches_astropy(code, ra_deg, dec_deg):
    # From Astropy 8.0: FK4 up to 1950 and FK5 after, to FK5 J2000. Its FK4 differs by 0.005".
    found = iod_segment(f"2{code} 1000000+400000 37").records.value
    assert found == pytest.approx([ra_deg, dec_deg], abs=0.01 / 3600)


def test_iod_keeps_names_and_brightness_and_reports_lines_without_a_position():
    reading = read(IOD + "                0433 O 20190502\n")
    (segment,) = reading.messages[0].segments
    assert segment.metadata.participants == {1: "0433", 2: "12345"}
    assert segment.metadata.notes.aliases == ("1998-067A",)
    assert segment.records.select("MAG").value.tolist() == [6.5]
    assert segment.records.select("ANGLE_2").value.tolist() == [40, -0.5]
    assert [(warning.reason, warning.line) for warning in reading.warnings] == [("LEFT_OUT", 3)]
