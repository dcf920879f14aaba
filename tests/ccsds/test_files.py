"""Files as people save them, and the limits on them."""

import gzip
import subprocess
import sys

import pytest

from orbfuse_ccsds import MessageError, limits, read_bytes, read_file
from orbfuse_ccsds.files import list_files
from orbfuse_ccsds.table import read_table
from orbfuse_ccsds.text import decode
from tests.ccsds.samples import ALL, OPM, TDM, read

SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "no-break spaces in a code page": lambda text: text.replace(" ", "\u00a0").encode("cp1252"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last line feed": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_way_of_saving_gives_the_clean_result(saving):
    for name, text in ALL.items():
        if (saving, name) not in {("tabs", "omm.json"), ("tabs", "omm.csv")}:
            assert read_bytes(SAVINGS[saving](text), "sample").messages == read(text).messages, name


def test_a_code_page_is_guessed_aloud_unless_xml_declares_it():
    text, (warning,) = decode("a\nZürich".encode("cp1252"), "sites")
    assert (text, warning.reason, warning.line) == ("a\nZürich", "ENCODING_GUESSED", 2)
    declared = ALL["opm.xml"].replace("UTF-8", "KOI8-R").replace("TEST", "ЦУП").encode("koi8-r")
    assert read_bytes(declared, strict=True).messages[0].header.originator == "ЦУП"


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "FILE_EMPTY"),
        (b"Dear colleague,\n", "FORMAT_UNKNOWN"),
        (b"<html><body/></html>", "FORMAT_UNKNOWN"),
        (b"<!DOCTYPE html>\n<html><br></html>", "FORMAT_UNKNOWN"),
        (b'{"objects": {}}', "FORMAT_UNKNOWN"),
        (b"PK\x03\x04", "FORMAT_UNKNOWN"),
        (b"SIMPLE = T" + b" " * 3000 + bytes(range(256)), "FORMAT_UNKNOWN"),
        (TDM.encode() + bytes(100), "CONTROL_CHARACTER"),
        (gzip.compress(TDM.encode())[:-9], "GZIP_DAMAGED"),
        (gzip.compress(gzip.compress(TDM.encode())), "GZIP_NESTED"),
        (TDM.encode("utf-16")[:-1], "ENCODING_DAMAGED"),
        (TDM.encode() + b"x" * 70_000, "LINE_TOO_LONG"),
        (b"[" * 100_000, "NESTING_TOO_DEEP"),
    ],
    ids=range(13),
)
def test_what_is_no_message_is_refused_by_name(data, reason):
    with pytest.raises(MessageError) as refusal:
        read_bytes(data)
    assert refusal.value.problem.reason == reason


@pytest.mark.parametrize(
    ("limit", "data"),
    [
        ("MAX_BYTES", b" " * 1001),
        ("MAX_BYTES", gzip.compress(b" " * 1001)),
        ("MAX_LINES", b"\n" * 1001),
        ("MAX_XML_TAGS", b"<ndm>" + b"<a/>" * 1001 + b"</ndm>"),
    ],
    ids=range(4),
)
def test_limits(limit, data, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, limit, 1000)
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(MessageError, match="than the limit"):
        read_file(tmp_path / "file")


def test_folders_are_listed_once_in_order_without_hidden_files(tmp_path):
    for name in ("b", "a/c", ".git/d", ".DS_Store"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(OPM)
    assert list_files([tmp_path, tmp_path / "b"]) == [tmp_path / "a/c", tmp_path / "b"]


def test_importing_the_package_loads_no_xml_library():
    code = (
        "import sys; from orbfuse_ccsds import *;"
        "print({'lxml', 'xmlschema', 'erfa'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def table(text):
    rows = read_table(text, "sites", ["id", "height_m"]).rows
    return [(row.text("id"), row.number("height_m")) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "id,height_m\n0000,12.5\nB,\n",
        "Our sites; 2025\n\n ID ; Height m ;\n;;\n0000;12,5;\nB\n",
        'sep=,\nid,height_m\n# first\n"0000", "12,5"\nid,height_m\nB,""',
        "height_m\tid\n1.25e1\t0000\n\tB\n",
    ],
)
def test_tables_as_spreadsheets_save_them(text):
    assert table(text) == [("0000", 12.5), ("B", None)]


@pytest.mark.parametrize(
    ("text", "reason", "line"),
    [
        ("id,height\nA,1\n", "COLUMN_MISSING", 1),
        ("id,height_m,ID\n", "COLUMN_REPEATED", 1),
        ("id,height_m\n\nA,12,5\n", "CELL_WITHOUT_COLUMN", 3),
        ('id,height_m\n"A,1\nB,2\n', "QUOTE_UNCLOSED", 2),
        ("id,height_m\nA,nan\n", "NOT_A_NUMBER", 2),
        ('id,height_m\nA,"1,234"\n', "NUMBER_AMBIGUOUS", 2),
        ("id;height_m\nA;12,5\nB;1.234\n", "NUMBER_AMBIGUOUS", 3),
    ],
)
def test_a_doubtful_table_is_refused_at_its_line(text, reason, line):
    with pytest.raises(MessageError) as refusal:
        table(text)
    assert (refusal.value.problem.reason, refusal.value.problem.line) == (reason, line)
