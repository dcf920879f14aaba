import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbfuse_ccsds import write
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.directions import pairs
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.measurements.table import Observable, SignalPath, TimeTag
from tests.fusion.exchange.made import (
    C_KM_S,
    RADEC,
    RANGE,
    angles,
    degrees,
    every_kind,
    inputs_of,
    opm,
    overhead,
    read,
    reasons,
    segment,
    sensors,
    table_of,
    tdm,
)

NOON_NS = parse_utc("2025-03-03T12:00:00")


@pytest.mark.parametrize(
    ("path", "convention", "kind", "value_m"),
    [
        ("1,2,1", "path", SignalPath.TWO_WAY, 1000e3),
        ("1,2,1", "half", SignalPath.TWO_WAY, 2000e3),
        ("3,2,1", "path", SignalPath.BISTATIC, 2000e3),
        ("3,2,1", "half", SignalPath.BISTATIC, 4000e3),
        ("2,1", "half", SignalPath.DOWNLINK, 2000e3),
        ("1,2", "path", SignalPath.UPLINK, 2000e3),
    ],
)
def test_a_range_is_half_the_path_only_when_one_site_sends_and_receives(
    path, convention, kind, value_m
):
    message = tdm(segment(RANGE, PARTICIPANT_3="TX", PATH=path))
    table = table_of(message, sites=sensors("SITE", "TX", range_convention=convention))
    assert (table.path[0], table.value[0, 0]) == (kind, value_m)
    assert table.sensors[table.sensor[0]].id == "SITE"


def test_the_satellite_may_be_any_participant_and_an_id_stays_text():
    message = tdm(segment(RANGE, site="70001", target="0000", PATH="2,1,2"))
    table = table_of(message, sites=sensors("0000", "0"))
    assert (table.object_ids, table.sensors[table.sensor[0]].id) == (("70001",), "0000")


@pytest.mark.parametrize(
    ("system", "ahead_of_utc_s"), [("UTC", 0), ("TAI", 37), ("GPS", 18), ("TT", 69.184)]
)
def test_time_systems(system, ahead_of_utc_s):
    table = table_of(tdm(segment([("RANGE", ahead_of_utc_s, 2000.0)], TIME_SYSTEM=system)))
    assert table.tai_ns[0] == NOON_NS


def test_a_leap_second_is_a_second_long():
    times = ("2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5")
    message = tdm(segment([("RANGE", time, 2000.0) for time in times]))
    table = table_of(message, opm(at="2017-01-01T00:00"))
    assert np.diff(table.tai_ns).tolist() == [10**9, 10**9]


@pytest.mark.parametrize(("tag", "shift_ns"), [("RECEIVE", -35_000), ("TRANSMIT", 25_000)])
def test_delays_shorten_the_path_and_move_the_tag_to_the_antenna(tag, shift_ns):
    delays = {"TRANSMIT_DELAY_1": 20e-6, "RECEIVE_DELAY_1": 30e-6}
    delays |= {"TRANSMIT_DELAY_2": 5e-6, "RECEIVE_DELAY_2": 5e-6}
    applied = {"CORRECTION_RANGE": 9.0, "CORRECTIONS_APPLIED": "YES"}
    table = table_of(tdm(segment(RANGE, TIMETAG_REF=tag, **delays, **applied)))
    assert table.value[0, 0] == pytest.approx((2000 - 60e-6 * C_KM_S) * 500, abs=1e-6)
    assert (table.tai_ns[0] - NOON_NS, table.tag[0]) == (shift_ns, TimeTag[tag])


def test_corrections_are_added_before_the_convention_and_the_sign():
    records = [*RANGE, ("DOPPLER_INSTANTANEOUS", 0, 4.0)]
    added = {"CORRECTION_RANGE": 2.0, "CORRECTION_DOPPLER": 0.2, "CORRECTIONS_APPLIED": "NO"}
    table = table_of(tdm(segment(records, **added)), sites=sensors(range_rate_positive="closing"))
    assert table.value[:, 0] == pytest.approx([1001e3, -2100])


@pytest.mark.parametrize(("place", "shift_s"), [("START", 5), ("MIDDLE", 0), ("END", -5)])
def test_only_an_integrated_rate_is_moved_to_the_middle_of_its_interval(place, shift_s):
    records = [*RANGE, ("DOPPLER_INTEGRATED", 0, 4.0)]
    table = table_of(tdm(segment(records, INTEGRATION_INTERVAL=10, INTEGRATION_REF=place)))
    order = table.observable.argsort()
    assert (table.tai_ns[order] - NOON_NS).tolist() == [0, shift_s * 10**9]
    assert table.interval_s[order].tolist() == [0, 10]


def test_a_ramping_uplink_is_taken_at_emission():
    height_km, ramp_hz_s = 36_000.0, 1000.0
    emitted_hz = 2e9 + ramp_hz_s * (20 - 2 * height_km / C_KM_S)
    uplink = [("TRANSMIT_FREQ_1", 0, 2e9), ("TRANSMIT_FREQ_RATE_1", 0, ramp_hz_s)]
    message = tdm(segment(uplink, PATH="1,2"), segment([("RECEIVE_FREQ_1", 20, emitted_hz)]))
    inputs = inputs_of(message, overhead(height_km))
    # Taken at reception, the ramp would read as 18 m/s.
    assert inputs.campaign.measurements.value[0, 0] == pytest.approx(0, abs=1e-4)
    assert not inputs.unused


def test_a_beacon_falls_back_on_the_sensors_carrier_and_knows_no_convention():
    message = tdm(segment([("RECEIVE_FREQ", 0, -4000.0)], PATH="2,1", FREQ_OFFSET=4e8))
    sites = sensors(frequency_hz=4e8, range_convention="half", range_rate_positive="closing")
    assert table_of(message, sites=sites).value[0, 0] == pytest.approx(C_KM_S * 1e3 * 1e-5)
    assert inputs_of(message).unused == {"CARRIER_UNKNOWN": 1}


@pytest.mark.parametrize(
    ("angle_type", "given_deg", "azimuth_and_elevation_deg"),
    [
        ("AZEL", (-90.0, 30.0), (270, 30)),
        ("AZEL", (10.0, 100.0), (190, 80)),
        ("XEYN", (30.0, 0.0), (90, 60)),
        ("XEYN", (0.0, -30.0), (180, 60)),
        ("XSYE", (30.0, 0.0), (180, 60)),
        ("XSYE", (0.0, 30.0), (90, 60)),
    ],
)
def test_mounts(angle_type, given_deg, azimuth_and_elevation_deg):
    table = table_of(tdm(segment(angles(*given_deg), PATH="2,1", ANGLE_TYPE=angle_type)))
    assert table.observable[0] == Observable.AZEL
    assert degrees(table)[0] == pytest.approx(azimuth_and_elevation_deg)


def test_angles_of_date_agree_with_skyfield():
    from skyfield.api import load
    from skyfield.positionlib import position_of_radec

    time = load.timescale().utc(2025, 3, 3, 12)
    ra, dec, _ = position_of_radec(100 / 15, 40, epoch=time).radec()
    table = table_of(tdm(segment(angles(100.0, 40.0), **RADEC | {"REFERENCE_FRAME": "TOD"})))
    # Skyfield leaves out the measured offsets of the pole, which are under a milliarcsecond.
    assert degrees(table)[0] == pytest.approx([ra.hours * 15, dec.degrees], abs=0.002 / 3600)


@pytest.mark.parametrize(
    ("reduction", "applied", "stellar"),
    [("stellar", None, True), ("stellar", "YES", False), ("geometric", "NO", True)],
)
def test_a_message_that_flags_aberration_overrules_the_sensor(reduction, applied, stellar):
    flags = {"CORRECTION_ABERRATION_YEARLY": applied and 0.0056932, "CORRECTIONS_APPLIED": applied}
    message = tdm(segment(angles(100.0, 40.0), **RADEC, **flags))
    table = table_of(message, sites=sensors(angle_reduction=reduction))
    assert table.stellar[0] == stellar
    assert degrees(table)[0] == pytest.approx([100, 40], abs=1e-12)


def test_applied_diurnal_aberration_is_taken_out_again():
    # At this hour the site's meridian is at 341.2°; on it, the equator moves east by 0.32″.
    flags = {"CORRECTION_ABERRATION_DIURNAL": 8.9e-5, "CORRECTIONS_APPLIED": "YES"}
    table = table_of(tdm(segment(angles(341.2, 0.0), **RADEC, **flags)))
    assert (degrees(table)[0] - [341.2, 0]) * 3600 == pytest.approx([-0.32, 0], abs=0.002)


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 3), st.booleans()), max_size=20))
def test_angles_pair_off_by_segment_time_and_turn(records):
    group, times, second = np.array(records, dtype=np.int64).reshape(-1, 3).T
    waiting = {}
    for row, (*place, kind) in enumerate(records):
        waiting.setdefault(tuple(place), ([], []))[kind].append(row)
    expected = sorted(pair for rows in waiting.values() for pair in zip(*rows, strict=False))
    found = pairs(group, times, np.flatnonzero(1 - second), np.flatnonzero(second))
    assert list(zip(*found, strict=True)) == expected


def test_weather_is_interpolated_and_may_stand_in_a_segment_of_its_own():
    weather = [("PRESSURE", 0, 1000.0), ("TEMPERATURE", 0, 290.0), ("PRESSURE", 100, 1010.0)]
    apart = segment(weather, target=None, PATH=None, MODE=None)
    table = table_of(tdm(apart, segment([("RANGE", 25, 2000.0)])))
    assert (table.pressure_pa[0], table.temperature_k[0]) == (pytest.approx(100_250), 290)
    assert np.isnan(table.humidity[0])


@pytest.mark.parametrize(
    ("records", "keywords", "unused"),
    [
        ([("MAG", 0, 9.0), ("MAG", 1, 9.0)], {}, {"MAG": 2}),
        ([("ANGLE_1", 0, 9.0), ("ANGLE_2", 1, 9.0)], RADEC, {"ANGLE_UNPAIRED": 2}),
        (angles(10.0, 100.0), RADEC, {"VALUE_UNPHYSICAL": 1}),
        (angles(10.0, -40.0), {"ANGLE_TYPE": "AZEL"}, {"VALUE_UNPHYSICAL": 1}),
        (angles(1.0, 1.0), RADEC | {"REFERENCE_FRAME": "ITRF"}, {"ANGLE_FRAME_UNSUPPORTED": 2}),
        ([("RANGE", 9, 1_000_000.0)], {}, {"VALUE_UNPHYSICAL": 1}),
        ([("RANGE", 9, 1e308)], {}, {"VALUE_UNPHYSICAL": 1}),
        ([("RANGE", 9, -5.0)], {}, {"VALUE_UNPHYSICAL": 1}),
        ([("DOPPLER_INSTANTANEOUS", 0, 5000.0)], {}, {"VALUE_UNPHYSICAL": 1}),
        ([("PRESSURE", 0, 101_325.0), *RANGE], {}, {"WEATHER_UNPHYSICAL": 1, "DUPLICATE": 1}),
        (RANGE, {"RANGE_UNITS": "RU"}, {"RANGE_UNITS_UNSUPPORTED": 1}),
        (RANGE, {"TIME_SYSTEM": "MET"}, {"TIME_SYSTEM_UNSUPPORTED": 1}),
        ([("RANGE", "0225-03-03T12:00:00", 2000.0)], {}, {"TIME_OUT_OF_RANGE": 1}),
        ([("RANGE", "2015-03-03T12:00:00", 2000.0)], {}, {"PRIOR_TOO_FAR": 1}),
        (RANGE, {"PARTICIPANT_3": "RELAY", "PATH": "1,2,3,2,1"}, {"PATH_UNSUPPORTED": 1}),
        (RANGE, {"PATH": "2,1,2"}, {"PATH_UNSUPPORTED": 1}),
        ([("DOPPLER_INTEGRATED", 0, 1.0)], {"INTEGRATION_INTERVAL": 9}, {"INTERVAL_UNPLACED": 1}),
        (RANGE, {"site": "SIGHT"}, {"SENSOR_UNKNOWN": 1}),
        (RANGE, {"target": "70002"}, {"PRIOR_MISSING": 1}),
    ],
)
def test_what_cannot_be_used_is_counted_and_stops_nothing_else(records, keywords, unused):
    inputs = inputs_of(tdm(segment(RANGE), segment(records, **keywords)))
    assert inputs.unused == unused
    assert inputs.campaign.measurements.value[:, 0].tolist() == [1000e3]
    assert all(warning.source == "made.tdm" and warning.line for warning in inputs.warnings)


def test_tracks_wait_for_an_unknown_sensor_or_object():
    inputs = inputs_of(tdm(segment(RANGE, site="NEW"), segment(RANGE, target="00005")))
    waiting = [(entry.segment, entry.kind, entry.label) for entry in inputs.waiting]
    assert waiting == [(0, "sensor", "NEW"), (1, "object", "00005")]
    assert (list(inputs.failed), len(inputs.unmatched)) == (["5"], 1)


def test_each_unidentified_track_is_an_object_of_its_own_until_it_has_an_orbit():
    message = tdm(*(segment(angles(ra, 0.0), target="UNKNOWN", **RADEC) for ra in (1.0, 2.0)))
    first, second = inputs_of(message, opm("UNKNOWN", "UNKNOWN")).failed
    again = inputs_of(read(write(message, "xml").text), opm(first, first))
    assert (list(again.campaign.priors), list(again.failed)) == ([first], [second])


def test_a_measurement_given_twice_counts_once_and_holding_out_wins():
    both = segment([("RANGE", 0, 2000.0), ("RANGE", 10, 2010.0)])
    seconds = segment([("RANGE", 0, round(2000 / C_KM_S, 12))], RANGE_UNITS="s")
    held = tdm(segment([("RANGE", 10, 2010.0)]), source="held.tdm")
    inputs = inputs_of(tdm(both) + tdm(seconds, source="again.tdm"), holdout=held)
    assert (len(inputs.campaign.measurements), len(inputs.holdout)) == (1, 1)
    assert inputs.holdout.value[0, 0] == 1005e3
    assert inputs.unused == {"DUPLICATE": 1, "HELD_OUT": 1}


def test_two_values_for_one_time_are_both_kept_with_a_warning():
    inputs = inputs_of(tdm(segment(RANGE)) + tdm(segment([("RANGE", 0, 2001.0)]), source="b.tdm"))
    assert (len(inputs.campaign.measurements), reasons(inputs)) == (2, {"MEASUREMENTS_DIFFER"})


def test_tracks_part_at_gaps_whatever_the_order_of_the_messages():
    parts = [
        tdm(segment([("RANGE", time, 2000.0)], target=target), source=f"{place}.tdm")
        for place, (target, time) in enumerate([("70002", 0), ("70001", 3000), ("70001", 60)])
    ]
    parts.append(tdm(segment(RANGE)))
    for order in (parts, parts[::-1]):
        table = table_of([message for part in order for message in part], opm() + opm("70002"))
        assert (table.object_ids, table.track.tolist()) == (("70001", "70002"), [0, 0, 1, 2])


def test_an_undeclared_sigma_is_assumed_aloud():
    inputs = inputs_of(tdm(segment(RANGE)), sites=sensors(range_sigma_m="", wavelength_nm=532))
    assert (inputs.campaign.measurements.sigma[0], reasons(inputs)) == (0.1, {"SIGMA_ASSUMED"})


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {
            "range_convention": "half",
            "range_rate_positive": "closing",
            "angle_reduction": "stellar",
        },
    ],
)
def test_a_table_written_as_a_tdm_reads_back_the_same(columns):
    sites = sensors("SITE", "TX", **columns)
    table = table_of(every_kind(), sites=sites)
    written = write(to_tdm(table, Earth()), "kvn")
    again = table_of(read(written.text), sites=sites)
    assert not written.warnings
    for field in dataclasses.fields(table)[3:-2]:
        ours, theirs = getattr(table, field.name), getattr(again, field.name)
        np.testing.assert_allclose(
            theirs - ours if ours.dtype == np.int64 else theirs,
            0 if ours.dtype == np.int64 else ours,
            atol=1e-11,
            rtol=1e-12,
        )


def test_calibrated_data_declare_what_was_taken_out():
    sites = sensors("SITE", "TX")
    table = table_of(every_kind(), sites=sites)
    biases = np.array([[0.25, 500.0, 2.0, 1e-5, -2e-5], [0, 0, 0, 0, 0]])
    message = to_tdm(table, Earth(), biases=biases)
    again = table_of(read(write(message, "kvn").text), sites=sites)
    expected = np.array([[1e-5, -2e-5], [1e-5, -2e-5], [500, 0], [2, 0]])[table.observable]
    np.testing.assert_allclose(table.value - again.value, expected, atol=1e-9, rtol=1e-9)
    assert set(table.tai_ns - again.tai_ns) == {250_000_000}
    declared = [part.metadata for part in message.segments]
    assert {part.corrections_applied for part in declared} == {"YES"}
    assert {part.correction_range for part in declared} == {None, -1.0, -0.5}
