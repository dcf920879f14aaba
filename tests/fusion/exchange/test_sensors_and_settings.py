import math

import pytest

from orbfuse_ccsds import MessageError
from orbfuse_fusion.exchange.sensors_file import COLUMNS, format_sensors, parse_sensors
from orbfuse_fusion.jobs.settings import parse_settings
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind, BiasPrior

CLEAN = (
    "id,latitude_deg,longitude_deg,height_m,atmosphere_removed,time_bias_mode,time_bias_s\n"
    "0000,40.5959,-3.6991,800.5,true,estimate,-0.25\n"
    "Tromsø,69.5864,19.2259,85.5,,,\n"
)
SETTINGS = '[forces]\ndrag = false\n\n[objects.22195]\naliases = ["L52"]\nmass_kg = 405.38\n'


def sensors(text, warnings=None):
    data = text if isinstance(text, bytes) else text.encode()
    return parse_sensors(data, "sensors.csv", [] if warnings is None else warnings)


def test_cells_become_si_units_and_an_empty_cell_is_the_default():
    first, second = sensors(CLEAN)
    assert (first.id, first.latitude_rad) == ("0000", pytest.approx(math.radians(40.5959)))
    assert (first.time_bias, first.atmosphere_removed) == (
        BiasPrior(mode="estimate", value=-0.25),
        True,
    )
    assert (second.time_bias, second.atmosphere_removed) == (BiasPrior(), False)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ",\u00a0"),
        CLEAN.replace(",", ";").replace(".", ",").replace("true", "WAHR"),
        CLEAN.replace("estimate", "Estimate").replace("height_m", "Height (m)"),
        "Our sites,,,\n\n" + CLEAN.replace("\nT", "\n,,,,,,\nT"),
    ],
)
def test_a_sensors_file_as_people_save_it(saved):
    assert sensors(saved) == sensors(CLEAN)


def test_every_column_is_written_and_read_back():
    def middle(low, high):
        return max(low, high / 2)

    cells = [list(c.choices)[1] if c.choices else repr(middle(*c.bounds)) for c in COLUMNS]
    cells[[column.name for column in COLUMNS].index("valid_from")] = "2021-06-01T12:30:00"
    text = f"id,{','.join(column.name for column in COLUMNS)}\nA,{','.join(cells)}\n"
    written = format_sensors(sensors(text))
    assert written.splitlines()[0] == text.splitlines()[0]
    assert sensors(written) == sensors(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time_bias_s", "time_bias", ":1: There is no column time_bias. Call it time_bias_s"),
        ("latitude_deg", "latitud_deg", ":1: There is no column latitud_deg. Call it latitude_deg"),
        ("height_m", "remarks", ":1: The sensors file has no column height_m"),
        ("69.5864", "169.5", ":3: latitude_deg cannot be 169.5. Give a number from -90 to 90"),
        ("85.5", "", ":3: height_m is empty"),
        ("85.5", "nan", ":3: height_m is"),
        (
            "estimate",
            "fit",
            ":2: time_bias_mode cannot be fit. Write ignore or consider or estimate",
        ),
        ("Tromsø", "0000", ":3: The sensor 0000 has two rows that differ"),
    ],
)
def test_a_fault_in_the_sensors_file_is_placed_and_explained(old, new, message):
    with pytest.raises(MessageError) as refusal:
        sensors(CLEAN.replace(old, new))
    assert str(refusal.value).startswith(f"sensors.csv{message}")


@pytest.mark.parametrize("heading", ["owner", "site_code", "site_notes"])
def test_a_column_of_the_users_own_is_only_warned_of(heading):
    warnings = []
    assert len(sensors(CLEAN.replace("atmosphere_removed", heading), warnings)) == 2
    assert [warning.reason for warning in warnings] == ["COLUMN_UNUSED"]


def test_each_angle_has_the_shared_cells_where_it_has_none():
    columns = "angle_bias_mode,angle_bias_arcsec,angle_2_bias_arcsec"
    (sensor,) = sensors(f"id,latitude_deg,longitude_deg,height_m,{columns}\nA,1,2,3,ignore,5,0")

    assert sensor.bias(BiasKind.ANGLE_1) == BiasPrior(mode="ignore", value=5 * ARCSECOND_RAD)
    assert sensor.bias(BiasKind.ANGLE_2) == BiasPrior(mode="ignore")
    assert sensors(format_sensors([sensor])) == (sensor,)


@pytest.mark.parametrize(
    ("habits", "message"), [('["pasive"]', "passive"), ('["passive", "electric"]', "both passive")]
)
def test_habits_that_cannot_be_are_refused(habits, message):
    with pytest.raises(MessageError, match=message):
        parse_settings(f"{SETTINGS}habits = {habits}".encode())


@pytest.mark.parametrize(
    "saved",
    [
        SETTINGS.encode("utf-8-sig"),
        SETTINGS.encode("utf-16"),
        f"# Zürich\n{SETTINGS}".encode("cp1252"),
        SETTINGS.replace("\n", "\r\n").encode(),
        SETTINGS.replace(" ", "\u00a0").encode(),
        SETTINGS.replace('"L52"', "“L52”").encode(),
        SETTINGS.upper().encode(),
    ],
)
def test_settings_as_people_save_them(saved):
    assert parse_settings(saved).changed() == {
        "forces": {"drag": False},
        "objects": {"22195": {"aliases": ["L52"], "mass_kg": 405.38}},
    }


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("drag", "darg", 2, "Write drag"),
        ("[forces]", "[force]", 1, "Write forces"),
        ("[forces]\n", "", 1, "Move it under [forces]"),
        ("mass_kg", "mass", 6, "Write mass_kg"),
        ("405.38", "405,38", 6, "decimal point"),
        ("405.38", "405.38 kg", 6, "Leave the unit out"),
        ("405.38", "-1", 6, "greater than 0"),
        ("405.38", "nan", 6, "finite"),
        ("405.38", "true", 6, "number"),
        ('["L52"]', "L52", 5, "between quotes"),
        ("mass_kg", "position_sigma_m", 4, "given together"),
        ("[forces]", "My settings\n[forces]", 1, "start the line with #"),
    ],
)
def test_a_fault_in_the_settings_is_placed_and_explained(old, new, line, words):
    with pytest.raises(MessageError) as refusal:
        parse_settings(SETTINGS.replace(old, new).encode(), "settings.toml")
    assert str(refusal.value).startswith(f"settings.toml:{line}: ")
    assert words in str(refusal.value)
