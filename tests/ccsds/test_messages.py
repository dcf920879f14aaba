"""Reading and writing CCSDS messages: values, warnings and refusals."""

import re
from dataclasses import replace

import ccsds_ndm
import numpy as np
import pytest

from orbfuse_ccsds import Epoch, Header, MessageError, write
from tests.ccsds.samples import ALL, BURN, OEM, OPM, RDM, TDM, converted, only, read

TDM_XML, OEM_XML, OMM = ALL["tdm.xml"], ALL["oem.xml"], ALL["omm.kvn"]


def changed(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize("name", ["tdm.kvn", "tdm.xml"])
def test_records_keep_nanoseconds_leap_seconds_digits_and_lines(name):
    (segment,) = only(ALL[name]).segments
    records = segment.records
    assert segment.metadata.participants == {1: "0000", 2: "25544"}
    # 2017-01-01 is MJD 57754.
    assert records.epochs.mjd.tolist() == [57753, 57753, 57754, 57754]
    assert records.epochs.ns.tolist() == [86_399_500_000_000, 86_400_123_456_789, 0, 10**9]
    assert records.value[[0, 1, 3]].tolist() == [1234.5, -12.25, 1200.0]
    assert records.select("TRANSMIT_PHASE_CT_1").digits == {0: "123456789012345678.123456"}
    lines = ALL[name].split("\n")
    for line, keyword in zip(records.line, ["RANGE", "ANGLE_1", "PHASE", "RANGE"], strict=True):
        assert keyword in lines[line - 1]


def test_covariance_is_the_lower_triangle_by_rows():
    (segment,) = only(OEM_XML).segments
    assert "<CY_DOT_Z>53.0</CY_DOT_Z>" in OEM_XML
    assert segment.covariances[0].matrix[2].tolist() == [31, 32, 33, 43, 53, 63]
    assert np.isnan(segment.states.acceleration_km_s2[0]).all()
    assert segment.states.acceleration_km_s2[1, 0] == -0.008


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_another_library_finds_the_same_values(form):
    opm = ccsds_ndm.from_str(converted(OPM, form))
    assert opm.segment.metadata.object_name.startswith("SAT")
    assert opm.segment.data.state_vector.y_dot == 7.5
    assert [burn.man_dv_2 for burn in opm.segment.data.maneuver_parameters] == [0.0004] * 2
    rdm = ccsds_ndm.from_str(converted(RDM, form))
    assert rdm.segment.data.atmospheric_reentry_parameters.orbit_lifetime == 5.5


@pytest.mark.parametrize("text", [TDM_XML, OEM_XML, ALL["ndm.xml"]], ids=["tdm", "oem", "ndm"])
def test_every_way_of_spelling_xml_reads_alike(text):
    namespace = 'xmlns:n="urn:ccsds:schema:ndmxml" xmlns:xsi'
    for other in (
        re.sub(r"<(/?)(?=\w)", r"<\1n:", text).replace("xmlns:xsi", namespace),
        re.sub(r">\s+<", "><", text),
        text.replace("><", ">\n<"),
        text.replace("<EPOCH>", "<EPOCH>\n "),
        text.replace("<X>", '<X units="km">').replace("<ANGLE_1>", '<ANGLE_1 units="deg">'),
        text.replace("TEST", "<![CDATA[TEST]]>"),
        re.sub(r"<(observation|stateVector)>.*</\1>", r"<!-- \g<0> -->\g<0>", text),
    ):
        assert read(other, strict=True).messages == read(text).messages


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_a_long_message_keeps_its_rows_and_their_lines(form):
    count = 30_000
    rows = "".join(f"RANGE = 2020-01-01T00:00:00.{row:09d} {row}.5\n" for row in range(count))
    segment = TDM[TDM.index("META_START") : TDM.index("RANGE =")] + rows + "DATA_STOP\n"
    text = converted(TDM + segment * 2, form)
    lines = text.split("\n")
    for records in (part.records for part in only(text).segments[1:]):
        assert (records.value == np.arange(count) + 0.5).all()
        assert (records.epochs.ns == np.arange(count)).all()
        assert all(f"{row}.5" in lines[records.line[row] - 1] for row in range(0, count, 97))


WARNINGS = [
    (TDM, "MODE =", "mode =", "KEYWORD_CASE"),
    (TDM, "RANGE = ", "range = ", "KEYWORD_CASE"),
    (TDM, "DATA_STOP", "data_stop", "KEYWORD_CASE"),
    (TDM, " 1234.5", "\t1234.5", "TAB"),
    (TDM, "1234.5", "1.2345D3", "NUMBER_FORM"),
    (TDM, "-12.25", "\u221212.25", "NOT_ASCII"),
    (TDM, "1,2,1", "1, 2, 1", "PATH_FORM"),
    (TDM, "= 2.0", "= 2", "VERSION_FORM"),
    (TDM, "= 2.0", "= 1.0", "NEWER_THAN_VERSION"),
    (TDM, "CCSDS", "Tonight's passes\nCCSDS", "TEXT_BEFORE_MESSAGE"),
    (OPM, "7000.0 [km]", "7000000 [m]", "UNIT_CONVERTED"),
    (OPM, "03T21:00", "03 21:00", "EPOCH_FORM"),
    (OPM, "Y = 0.0\nZ = 0.0", "Z = 0.0\nY = 0.0", "KEYWORD_ORDER"),
    (OPM, "Y = 0.0", "Y = 0.0\nY = 0", "KEYWORD_REPEATED"),
    (OEM_XML, "<X>7000.0", '<X units="m">7e6', "UNIT_CONVERTED"),
]


@pytest.mark.parametrize(("text", "old", "new", "reason"), WARNINGS, ids=range(len(WARNINGS)))
def test_a_plain_fault_warns_is_mended_and_is_refused_when_strict(text, old, new, reason):
    reading = read(changed(text, old, new))
    assert reason in [warning.reason for warning in reading.warnings]
    assert reading.messages == read(text).messages
    assert not read(write(reading.messages).text).warnings
    with pytest.raises(MessageError):
        read(changed(text, old, new), strict=True)


REFUSALS = [
    (TDM, "1234.5", "NaN", "NOT_A_NUMBER"),
    (TDM, "1234.5", "1e999", "NOT_A_NUMBER"),
    (TDM, "1234.5", "1_234.5", "NOT_A_NUMBER"),
    (TDM, "1234.5", "1234,5", "NOT_A_NUMBER"),
    (TDM, "1234.5", "12.34.5", "NOT_A_NUMBER"),
    (TDM, "1234.5", "1234.5 km", "RECORD_MALFORMED"),
    (TDM, "RANGE = 2016", "RANGE 2016", "RECORD_MALFORMED"),
    (TDM, "RANGE = ", "RANGES = ", "KEYWORD_UNKNOWN"),
    (TDM, "2016-12-31", "2015-02-29", "NOT_AN_EPOCH"),
    (TDM, "2016-366", "2015-366", "NOT_AN_EPOCH"),
    (TDM, "2016-366", "2016-182", "NOT_AN_EPOCH"),
    (TDM, "59.5 ", "59.5+01:00 ", "NOT_AN_EPOCH"),
    (TDM, "SEQUENTIAL", "PARALLEL", "VALUE_UNKNOWN"),
    (TDM, "1,2,1", "1-2", "PATH_INVALID"),
    (TDM, "= 2.0", "= 3.0", "VERSION_UNKNOWN"),
    (TDM, "_TDM_", "_CDM_", "KIND_UNSUPPORTED"),
    (OEM, "75.0 0.0", "75.0", "STATE_MALFORMED"),
    (OEM, "75.0", "inf", "NOT_A_NUMBER"),
    (OEM, "31 32 33", "31 32", "COVARIANCE_MALFORMED"),
    (OPM, "[km]", "[kg]", "UNIT_WRONG"),
    (OPM, "180.0", "-180.0", "OUT_OF_RANGE"),
    (OPM, "Z = 0.0", "Y = 1.0", "KEYWORD_REPEATED"),
    (OPM, BURN, BURN.replace("MAN_DURATION = 0\n", ""), "KEYWORD_MISSING"),
    (TDM_XML, "1234.5", "NaN", "NOT_A_NUMBER"),
    (TDM_XML, "1234.5", "", "NOT_A_NUMBER"),
    (TDM_XML, "</RANGE>", "</RANGES>", "XML_MALFORMED"),
    (TDM_XML, "<tdm ", '<!DOCTYPE tdm [<!ENTITY a "b">]><tdm ', "XML_DTD"),
    (TDM_XML, "TEST", "&undefined;", "XML_MALFORMED"),
    (TDM_XML, "TEST", "<a>" * 300 + "</a>" * 300, "NESTING_TOO_DEEP"),
    (OEM_XML, "<Z>0.0</Z>", "", "STATE_MALFORMED"),
]


@pytest.mark.parametrize(("text", "old", "new", "reason"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_file_line_cause_and_remedy(text, old, new, reason):
    with pytest.raises(MessageError) as refusal:
        read(changed(text, old, new))
    problem = refusal.value.problem
    assert (problem.reason, problem.source) == (reason, "sample")
    assert problem.line == text[: text.index(old)].count("\n") + 1
    assert problem.cause and problem.remedy


@pytest.mark.parametrize(
    ("text", "old", "new", "reason"),
    [
        (TDM, "ANGLE_TYPE = AZEL\n", "", "ANGLE_TYPE_MISSING"),
        (TDM, "1,2,1", "3,2,1", "PARTICIPANT_MISSING"),
        (TDM, "= UTC", "= TAI", "NOT_AN_EPOCH"),
        (TDM, "DATA_STOP", "", "FILE_CUT_SHORT"),
        (OMM, "BSTAR", "BTERM = 0.1\nBSTAR", "KEYWORD_CONFLICT"),
        (OMM, "= 0.1859667", "= 1.2", "OUT_OF_RANGE"),
        (RDM, "ORBIT_LIFETIME = 5.5 [d]", "", "KEYWORD_MISSING"),
    ],
    ids=range(7),
)
def test_a_message_at_odds_with_itself_is_refused(text, old, new, reason):
    with pytest.raises(MessageError) as refusal:
        read(changed(text, old, new))
    assert refusal.value.problem.reason == reason


def test_a_state_in_metres_is_warned_of():
    warnings = read(changed(OPM, "Y_DOT = 7.5", "Y_DOT = 7500")).warnings
    assert [warning.reason for warning in warnings] == ["OUTSIDE_PHYSICS"]


def test_repeats_of_a_warning_are_counted():
    (warning,) = read(TDM.replace("RANGE", "range")).warnings
    assert warning.cause.endswith("(and 1 more)")


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_text_stays_text(form):
    opm, hostile = only(OPM), "a\nX = 1</OBJECT_NAME>\x00\u2028&"
    header = replace(opm.header, comments=(hostile,))
    opm = replace(opm, header=header, metadata=replace(opm.metadata, object_name=hostile))
    back = only(write(opm, form).text)
    assert back.metadata.object_name == "a X = 1</OBJECT_NAME>  &"
    assert back.header.comments == ("a", "X = 1</OBJECT_NAME>", "&")
    assert back.state == opm.state


def test_the_writer_fills_an_empty_header_the_same_way_every_time():
    written = write(replace(only(OPM), header=Header()))
    assert {warning.reason for warning in written.warnings} == {"VALUE_FILLED"}
    expected = Header(creation_date=Epoch.parse("2025-03-03T21:00:00"), originator="UNKNOWN")
    assert only(written.text).header == expected


def test_the_writer_refuses_what_is_not_a_number():
    opm, tdm = only(OPM), only(TDM)
    tdm.segments[0].records.value[0] = np.nan
    for message in (tdm, replace(opm, state=replace(opm.state, position_km=(np.inf, 0, 0)))):
        with pytest.raises(MessageError, match="not a finite number"):
            write(message)


def test_a_combined_message_keeps_its_comments():
    messages = read(OPM + TDM).messages
    reading = read(write(messages, "xml", comments=["together"]).text, strict=True)
    assert (reading.messages, reading.comments, reading.combined) == (messages, ("together",), True)


def test_a_user_defined_name_keeps_its_spelling_in_xml_and_becomes_a_keyword_in_kvn():
    opm = only(changed(ALL["opm.xml"], '"NOTE"', '"my note"'))
    assert 'parameter="my note"' in write(opm, "xml").text
    written = write(opm, "kvn")
    assert "\nUSER_DEFINED_MY_NOTE = " in written.text and written.warnings
