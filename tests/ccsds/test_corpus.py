"""The public corpus of CCSDS files, and the files that each show one pitfall."""

import csv

import ccsds_ndm
import numpy as np
import pytest
from lxml import etree
from sgp4.api import Satrec

from orbfuse._api.validate import validate
from orbfuse_ccsds import Epoch, MessageError, read_file, write
from tests.ccsds import samples
from tests.ccsds.samples import read


def listed(shared, name):
    with (shared / "ccsds" / f"{name}.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [(shared / "ccsds" / name / row["file"], row) for row in rows]


@pytest.fixture(scope="module")
def usable(shared):
    rows = [(path, row) for path, row in listed(shared, "corpus") if row["verdict"] != "invalid"]
    assert len(rows) == 221
    return [(row, message) for path, row in rows for message in read_file(path).messages]


@pytest.fixture(scope="module")
def passes_schema(shared):
    masters = (shared / "ccsds" / "xsd").glob("**/*unqualified/*master*.xsd")
    schemas = [etree.XMLSchema(etree.parse(master)) for master in masters]
    return lambda text: any(schema.validate(etree.fromstring(text.encode())) for schema in schemas)


@pytest.fixture
def fault(shared):
    return lambda number: read_file(next((shared / "ccsds" / "faults").glob(f"{number:02d}_*")))


@pytest.mark.parametrize("name", ["corpus", "faults"])
def test_every_file_gets_its_verdict_and_counts(shared, name):
    for path, row in listed(shared, name):
        (found,) = validate(path)
        verdict = "invalid" if found.errors else "lenient" if found.warnings else "valid"
        assert verdict == row["verdict"].replace("skip", "invalid"), path
        if found.valid:
            assert (found.segments, found.records) == (int(row["segments"]), int(row["records"]))
            assert found.type == row.get("type", found.type)
        for problem in (*found.errors, *found.warnings):
            assert problem.source == str(path) and problem.line and problem.remedy


def test_every_usable_file_survives_kvn_xml_kvn(usable):
    for row, message in usable:
        first = write(message, "kvn")
        (back,) = read(write(read(first.text).messages, "xml").text).messages
        assert write(back, "kvn").text == first.text, row["file"]
        if not any(warning.reason == "VALUE_FILLED" for warning in first.warnings):
            assert back == message, row["file"]


def test_what_is_written_passes_the_schema_or_says_why_not(usable, passes_schema):
    for row, message in usable:
        written = write(message, "xml")
        if not passes_schema(written.text):
            assert row["verdict"] == "lenient", row["file"]
            assert "OUT_OF_RANGE" in {warning.reason for warning in written.warnings}


def test_another_library_reads_what_is_written_from_valid_files(usable):
    for row, message in usable:
        if row["verdict"] == "valid":
            for form in ("kvn", "xml"):
                peer = ccsds_ndm.from_str(write(message, form).text)
                assert type(peer).__name__ == type(message).__name__, row["file"]


@pytest.mark.parametrize("name", samples.ALL)
def test_every_format_converts_to_xml_that_passes_the_schema(name, passes_schema):
    assert passes_schema(samples.converted(samples.ALL[name], "xml"))


def test_values_are_kept_as_written(fault):
    (modulus,) = fault(1).messages[0].segments
    assert modulus.records.value.tolist() == [412.5, 398.25]
    assert modulus.metadata.range_modulus == 1500
    assert fault(4).messages[0].segments[0].records.keywords() == {"ANGLE_1": 2, "ANGLE_2": 2}
    (pole,) = read(write(fault(5).messages).text).messages[0].segments
    assert pole.records.select("ANGLE_1").value.tolist() == [359.9, 0.1]
    before, after = (segment.states for segment in fault(10).messages[0].segments)
    assert before.epochs[-1] == after.epochs[0]
    assert (before.velocity_km_s[-1, 1], after.velocity_km_s[0, 1]) == (7.5, 7.6)
    (tai,) = read(write(fault(12).messages).text).messages
    assert tai.segments[0].metadata.time_system == "TAI"
    assert tai.segments[0].states.epochs[0] == Epoch.parse("2025-03-03T21:00:37")


def test_the_writer_mends_form(fault):
    assert "\nPATH = 3,2,1\n" in write(fault(6).messages).text
    for number in (6, 8, 16):
        assert fault(number).warnings
        assert not read(write(fault(number).messages).text).warnings


def test_comments_keep_their_owners(fault):
    (opm,) = read(write(fault(14).messages, "xml").text).messages
    owners = (opm.header, opm.metadata, opm.state, opm.spacecraft)
    assert [owner.comments for owner in owners] == [
        ("alpha",),
        ("bravo",),
        ("charlie",),
        ("delta",),
    ]


def test_catalogue_numbers(fault):
    first, second = fault(16).messages
    assert (first.tle.norad_cat_id, second.tle.norad_cat_id) == (71234, 71235)
    assert (first.elements.eccentricity, first.tle.bstar_per_earth_radius) == (0.0012345, 0.0002468)
    (nine_digits,) = fault(18).messages
    assert nine_digits.tle.norad_cat_id == 765432109
    with pytest.raises(MessageError, match="beyond 339999"):
        write(nine_digits, "tle")
    (alpha5,) = read(write(fault(19).messages).text).messages
    assert (alpha5.tle.norad_cat_id, alpha5.tle.mean_motion_dot_rev_day2) == (184321, 0.00001234)
    assert write(alpha5, "tle").text.startswith("1 J4321U")


def test_every_foreign_file_of_the_cases_is_read_without_a_warning(cases):
    formats = {".tle": "tle", ".sp3": "sp3", ".npt": "crd", ".frd": "crd", ".iod": "iod"}
    formats |= {".sgf": "cpf", ".hts": "cpf"}
    paths = [path for path in cases.rglob("*") if path.suffix.lower() in formats]
    assert len(paths) > 40
    for path in paths:
        assert read_file(path, strict=True).format == formats[path.suffix.lower()]


def test_the_catalogue_reads_and_rewrites_as_the_sgp4_package_reads_it(cases):
    path = cases / "catalogue" / "2019-09-17.tle"
    original, rewritten = path.read_text().splitlines(), write(read_file(path).messages, "tle").text
    fields = ("satnum", "epochdays", "ndot", "nddot", "bstar", "inclo", "nodeo", "ecco", "argpo")
    fields += ("mo", "no_kozai", "revnum", "elnum")

    def elements(lines):
        sets = map(Satrec.twoline2rv, lines[1::3], lines[2::3])
        return [getattr(one, name) for one in sets for name in fields]

    ours, theirs = np.array(elements(rewritten.splitlines())), np.array(elements(original))
    assert len(ours) == 18_206 * len(fields)
    np.testing.assert_allclose(ours, theirs, rtol=1e-15, atol=0)


def rows(*paths):
    segments = [segment for path in paths for segment in read_file(path).messages[0].segments]
    return sorted(
        (segment.metadata.participants[1], segment.metadata.participants[2], code, epoch, value)
        for segment in segments
        for code, epoch, value in zip(
            segment.records.code, segment.records.epochs, segment.records.value, strict=True
        )
    )


def test_iod_and_crd_give_the_records_of_their_tdms(cases):
    optical, laser = cases / "optical-leo", cases / "laser-lageos2"
    pairs = [
        # That TDM rounds angles to 7 decimals.
        (rows(optical / "all.iod"), rows(optical / "tracking.tdm", optical / "holdout.tdm"), 6e-8),
        (rows(laser / "lageos2_20160214.npt"), rows(laser / "tracking.tdm"), 1e-15),
    ]
    for ours, theirs, tolerance in pairs:
        assert [row[:4] for row in ours] == [row[:4] for row in theirs]
        expected = pytest.approx([row[4] for row in theirs], rel=0, abs=tolerance)
        assert [row[4] for row in ours] == expected


def test_a_cpf_gives_the_states_of_its_oem(cases):
    ours, theirs = (
        read_file(cases / "laser-lageos2" / name).messages[0].segments[0].states
        for name in ("lageos2_cpf_160213_5441.sgf", "reference.oem")
    )
    assert ours.epochs == theirs.epochs
    np.testing.assert_allclose(ours.position_km, theirs.position_km, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.velocity_km_s, theirs.velocity_km_s, rtol=0, atol=1e-9)


def test_the_flags_of_a_full_rate_file_arrive(cases):
    (tdm,) = read_file(cases / "laser-blits" / "blits_201206_from18.frd").messages
    assert sum(len(segment.records.select("RANGE")) for segment in tdm.segments) == 20_891
    assert len({segment.metadata.participants[1] for segment in tdm.segments}) == 7
    assert not any(segment.metadata.notes.troposphere_applied for segment in tdm.segments)
    assert {segment.metadata.notes.wavelength_nm for segment in tdm.segments} != {None}
