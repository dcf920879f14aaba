import json

from orbfuse._api.convert import convert
from orbfuse._api.validate import validate
from tests.ccsds.samples import ALL, OPM, TDM, TLE, read


def saved(folder, **texts):
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    return [folder / name for name in texts]


def test_validate_gives_each_file_one_of_three_outcomes(cli, tmp_path):
    paths = saved(tmp_path, good=TDM, tabs=TDM.replace(" ", "\t"), bad=TDM.replace("1234.5", "x"))
    done = cli("validate", *paths, tmp_path / "absent", "--json", status=1)
    good, tabs, bad, absent = json.loads(done.stdout)
    assert good == {
        "file": str(paths[0]),
        "valid": True,
        "type": "tdm",
        "format": "kvn",
        "segments": 1,
        "records": 4,
        "warnings": [],
        "errors": [],
    }
    assert tabs["valid"] and tabs["warnings"] and not absent["valid"]
    assert not bad["valid"] and bad["errors"][0].startswith(f"{paths[2]}:15: RANGE is 'x'")
    assert "accepted with warnings" in cli("validate", *paths[:2]).stdout
    assert [verdict.valid for verdict in validate(paths, strict=True)] == [True, False, False]


def test_validate_picks_the_schema_that_fits(shared, tmp_path):
    schemas = shared / "ccsds" / "xsd"
    wrong = ALL["tdm.xml"].replace("<MODE>SEQUENTIAL", "<MODE>Sequential")
    paths = saved(tmp_path, kvn=OPM, combined=ALL["ndm.xml"], wrong=wrong)
    kvn, combined, wrong = validate(paths, xsd=schemas / "derived")
    assert kvn.valid and combined.valid and combined.type == "ndm"
    assert (wrong.errors[0].reason, wrong.errors[0].line) == ("SCHEMA_INVALID", 14)
    kvn, combined = validate(paths[:2], xsd=schemas / "ndmxml-4.0.0-qualified")
    assert kvn.valid and combined.errors[0].reason == "SCHEMA_MISSING"


def test_convert_writes_a_file_or_stdout_and_never_loses_one(cli, tmp_path):
    tle, tdm = saved(tmp_path, tle=TLE, tdm=TDM)
    cli("convert", tle, "--to", "xml", "-o", tmp_path / "xml")
    assert cli("convert", tmp_path / "xml", "--to", "tle").stdout == TLE
    assert "mean elements" in cli("convert", tdm, "--to", "tle", "-o", tle, status=1).stderr
    cli("convert", tle, "--to", "kvn", "-o", tle, status=1)
    assert tle.read_text() == TLE


def test_convert_joins_a_folder(tmp_path):
    saved(tmp_path, a=OPM, b=TDM)
    assert read(convert(tmp_path, "xml").text).messages == read(OPM + TDM).messages
