"""Every keyword of every message has a fate, and changing it shows that fate.

A keyword is applied, or has no bearing on an orbit fit, or is warned of. A new one fails here
until it is given its place.
"""

import dataclasses
import re

import numpy as np
import pytest

from orbfuse_ccsds import Header, Ocm, Oem, OemCovariance, Omm, Opm, Rdm, Tdm
from orbfuse_ccsds.keywords import blocks_of, keywords_of
from orbfuse_ccsds.kinds import KINDS
from orbfuse_ccsds.messages.tdm import DATA_KEYWORDS
from orbfuse_fusion.exchange.provenance import marks_of
from tests.fusion.exchange.made import RANGE, inputs_of, read, segment, sensors, tdm

AT, LATER = "2025-03-03T12:00:00", "2025-03-03T12:04:00"
AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
TRIANGLE = {
    f"C{one}_{other}": 1e-2 if one == other else 1e-4
    for row, one in enumerate(AXES)
    for other in AXES[: row + 1]
}
ABOUT = {"OBJECT_NAME": "PEBBLE", "OBJECT_ID": "1998-067A", "CENTER_NAME": "EARTH"}
ABOUT |= {"REF_FRAME": "TEME", "TIME_SYSTEM": "UTC"}
BODY = {"MASS": 90, "SOLAR_RAD_AREA": 2, "SOLAR_RAD_COEFF": 1.2, "DRAG_AREA": 3, "DRAG_COEFF": 2}
ANGLES = {"ECCENTRICITY": 0.001, "INCLINATION": 51.6, "RA_OF_ASC_NODE": 9, "ARG_OF_PERICENTER": 8}
BURN = {
    "MAN_EPOCH_IGNITION": LATER,
    "MAN_DURATION": 1,
    "MAN_DELTA_MASS": -1,
    "MAN_REF_FRAME": "RTN",
}
BURN |= {f"MAN_DV_{axis}": 0.001 for axis in (1, 2, 3)}
# A sound message of each kind, by keyword.
BASES = {
    "OPM": ABOUT
    | {"EPOCH": AT, **dict(zip(AXES, (7000, 1, 2, 0.1, 7.5, 0.2), strict=True))}
    | {"SEMI_MAJOR_AXIS": 7000, **ANGLES, "TRUE_ANOMALY": 7, "GM": 398600}
    | BODY
    | TRIANGLE
    | BURN,
    "OMM": ABOUT
    | {"MEAN_ELEMENT_THEORY": "SGP4", "EPOCH": AT, "MEAN_MOTION": 15, **ANGLES, "MEAN_ANOMALY": 7}
    | BODY
    | {"ELEMENT_SET_NO": 5, "REV_AT_EPOCH": 6, "BSTAR": 1e-4}
    | {"MEAN_MOTION_DOT": 1e-6, "MEAN_MOTION_DDOT": 1e-9}
    | TRIANGLE,
    "OEM": ABOUT | {"START_TIME": AT, "STOP_TIME": "2025-03-03T12:19:00"},
}
TDM = {"PARTICIPANT_3": "TX", "ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "EME2000"}
TDM |= {"INTEGRATION_INTERVAL": 2, "INTEGRATION_REF": "END", "CORRECTIONS_APPLIED": "NO"}
TDM |= {"TURNAROUND_NUMERATOR": 2000001, "TURNAROUND_DENOMINATOR": 2000000, "CORRECTION_RANGE": 1}
RECORDS = {"ANGLE_1": 10, "ANGLE_2": 20, "RANGE": 2000, "DOPPLER_INSTANTANEOUS": 1}
RECORDS |= {"DOPPLER_INTEGRATED": 2, "TRANSMIT_FREQ_1": 2e9, "RECEIVE_FREQ_1": 2.00002e9}

# For each keyword, a value that differs from the base's; None for a number of the base, which is
# then raised a little. A tuple also names the keyword that has to make way.
HEAD = {"CLASSIFICATION": "SECRET"}
OF_ORBITS = {"OBJECT_NAME": "ROCK", "OBJECT_ID": "1998-067B", "REF_FRAME": "TOD", **HEAD}
OF_ORBITS |= {"TIME_SYSTEM": "TAI", "REF_FRAME_EPOCH": "2020-01-01T00:00:00"}
OF_STATES = {"EPOCH": "2025-03-03T12:00:01", "COV_REF_FRAME": "RTN"} | dict.fromkeys(
    BODY | TRIANGLE
)
APPLIED = {
    "OPM": OF_ORBITS
    | OF_STATES
    | dict.fromkeys([*AXES, *BURN])
    | {"MAN_EPOCH_IGNITION": "2025-03-03T13:00:00", "MAN_REF_FRAME": "TNW"},
    "OMM": {name: OF_ORBITS[name] for name in ("OBJECT_NAME", "OBJECT_ID", "TIME_SYSTEM")}
    | HEAD
    | OF_STATES
    | dict.fromkeys([*ANGLES, "MEAN_MOTION", "MEAN_ANOMALY", "BSTAR"])
    | dict.fromkeys(["MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"])
    | {"SEMI_MAJOR_AXIS": (7000, "MEAN_MOTION"), "CLASSIFICATION_TYPE": "S", "NORAD_CAT_ID": 7}
    | {"ELEMENT_SET_NO": 6, "REV_AT_EPOCH": 7},
    "OEM": OF_ORBITS
    | {"USEABLE_START_TIME": LATER, "USEABLE_STOP_TIME": LATER, "COV_REF_FRAME": "RTN"}
    | {"INTERPOLATION": "HERMITE", "INTERPOLATION_DEGREE": 7, "EPOCH": "2025-03-03T12:00:01"}
    | dict.fromkeys(TRIANGLE),
    "TDM": HEAD
    | {"TIME_SYSTEM": "TAI", "PATH": "3,2,1", "TIMETAG_REF": "TRANSMIT", "FREQ_OFFSET": 5}
    | {"PARTICIPANT_1": "TX", "TURNAROUND_NUMERATOR": 2000002, "TURNAROUND_DENOMINATOR": 2000001}
    | {"INTEGRATION_INTERVAL": 4, "INTEGRATION_REF": "START", "RANGE_MODULUS": 100}
    | {"ANGLE_TYPE": "AZEL", "REFERENCE_FRAME": "TOD", "DATA_QUALITY": "RAW"}
    | {"TRANSMIT_DELAY_1": 1e-6, "RECEIVE_DELAY_1": 1e-6, "CORRECTIONS_APPLIED": "YES"}
    | {f"CORRECTION_{what}": 2 for what in ("ANGLE_1", "ANGLE_2", "DOPPLER", "RANGE")}
    | {f"CORRECTION_{what}": 0.005 for what in ("RECEIVE", "TRANSMIT", "ABERRATION_YEARLY")},
}
WARNED = {
    "OPM": {"CENTER_NAME": "MOON"},
    "OMM": {"CENTER_NAME": "MOON", "REF_FRAME": "TOD", "REF_FRAME_EPOCH": "2020-01-01T00:00:00"}
    | {"MEAN_ELEMENT_THEORY": "DSST", "EPHEMERIS_TYPE": 2}
    | {"BTERM": (0.02, "BSTAR"), "AGOM": (0.01, "MEAN_MOTION_DDOT")},
    "OEM": {"CENTER_NAME": "MOON"},
    "TDM": {"MODE": "SINGLE_DIFF", "RANGE_UNITS": "RU"},
}
BOOKKEEPING = {"CREATION_DATE": LATER, "ORIGINATOR": "OTHER", "MESSAGE_ID": "7"}
NO_BEARING = {
    # The osculating elements only repeat the state.
    "OPM": BOOKKEEPING
    | dict.fromkeys([*ANGLES, "SEMI_MAJOR_AXIS", "TRUE_ANOMALY", "GM"])
    | {"MEAN_ANOMALY": (7, "TRUE_ANOMALY")},
    # GM serves only to turn a semi-major axis into a mean motion.
    "OMM": BOOKKEEPING | {"GM": 398600},
    # The states' own epochs give the span.
    "OEM": BOOKKEEPING | {"START_TIME": "2025-03-03T11:00:00", "STOP_TIME": "2025-03-03T13:00:00"},
    "TDM": BOOKKEEPING
    | {"TRACK_ID": "7", "DATA_TYPES": "RANGE", "START_TIME": AT, "STOP_TIME": LATER}
    | {"EPHEMERIS_NAME_1": "A", "TRANSMIT_BAND": "S", "RECEIVE_BAND": "X"}
    # These describe records, or a mode, that are themselves warned of as unused.
    | {"RANGE_MODE": "COHERENT", "INTERPOLATION": "LINEAR", "INTERPOLATION_DEGREE": 1}
    | {"DOPPLER_COUNT_BIAS": 1, "DOPPLER_COUNT_SCALE": 1, "DOPPLER_COUNT_ROLLOVER": "NO"}
    | {"CORRECTION_MAG": 1, "CORRECTION_RCS": 1}
    # Directions that lack it are as the model takes them.
    | {"CORRECTION_ABERRATION_DIURNAL": 1e-4},
}
# With PATH these are refused on reading, and without it they need MODE = SINGLE_DIFF.
REFUSED = {"TDM": {"PATH_1", "PATH_2"}}
APPLIED_RECORDS = {"PRESSURE": 990, "TEMPERATURE": 280, "RHUMIDITY": 50, "STEC": 20}
APPLIED_RECORDS |= {"RECEIVE_FREQ": 2.00001e9, "TRANSMIT_FREQ_RATE_1": 1}
APPLIED_RECORDS |= {name: value * (1 + 1e-7) for name, value in RECORDS.items()}


def tables_of(kind):
    message = KINDS[kind].message
    data = {Oem: [OemCovariance], Tdm: []}.get(message)
    data = [nested.kind for nested in blocks_of(message)] if data is None else data
    return [keywords_of(block) for block in (Header, KINDS[kind].metadata, *data)]


def text_of(kind, values):
    values = {"CREATION_DATE": AT, "ORIGINATOR": "TEST"} | values
    blocks, left = [], dict(values)
    for table in tables_of(kind):
        blocks.append("".join(f"{name} = {left.pop(name)}\n" for name in table if name in left))
    head = f"CCSDS_{kind}_VERS = {KINDS[kind].versions[-1]}\n{blocks[0]}"
    if kind != "OEM":
        return head + "".join(blocks[1:])
    angles = 1.078007e-3 * 60 * np.arange(20)
    rows = "".join(
        f"2025-03-03T12:{minute:02}:00 {7000 * c} {7000 * s} 0 {-7.546049 * s} {7.546049 * c} 0\n"
        for minute, (c, s) in enumerate(zip(np.cos(angles), np.sin(angles), strict=True))
    )
    lines = "".join(
        " ".join(str(values[f"C{one}_{other}"]) for other in AXES[: row + 1]) + "\n"
        for row, one in enumerate(AXES)
    )
    about = re.sub(r"C[XYZ]\w+ = .*\n", "", blocks[2])
    covariance = f"COVARIANCE_START\n{about}{lines}COVARIANCE_STOP\n"
    return f"{head}META_START\n{blocks[1]}META_STOP\n{rows}{covariance}"


def outcome(kind, values=(), records=()):
    """All that an estimator is handed, and the warnings."""
    if kind == "TDM":
        values = TDM | dict(values)
        head = {name: values.pop(name) for name in keywords_of(Header) if name in values}
        listed = [
            (name, 9 * ("TRANSMIT" not in name), v) for name, v in (RECORDS | dict(records)).items()
        ]
        start = text_of("OPM", head).replace("OPM_VERS = 3.0", "TDM_VERS = 2.0")
        inputs = inputs_of(read(start + segment(listed, **values)), sites=sensors("SITE", "TX"))
    else:
        priors = read(text_of(kind, values))
        inputs = inputs_of(
            tdm(segment(RANGE, target="PEBBLE"), segment(RANGE, target="ROCK")), priors
        )
    table, priors = inputs.campaign.measurements, inputs.campaign.priors.values()
    columns = [getattr(table, f.name) for f in dataclasses.fields(table) if f.name != "line"]
    with np.printoptions(precision=17, threshold=10**6):
        handed = repr([columns, *priors, *(marks_of(prior.identity) for prior in priors)])
    return handed, {warning.reason for warning in inputs.warnings}


def before_and_after(kind, name, value):
    base = BASES.get(kind, {}) | ({"EPOCH": AT, **TRIANGLE} if kind == "OEM" else {})
    value, gone = value if isinstance(value, tuple) else (value, None)
    changed = {key: one for key, one in base.items() if key != gone}
    changed[name] = base[name] * 1.01 if value is None else value
    return outcome(kind, base), outcome(kind, changed)


def cases(fates):
    return [(kind, name, value) for kind, table in fates.items() for name, value in table.items()]


def family(name):
    """One participant's keyword stands for those of all five."""
    return re.sub(r"^(PARTICIPANT|EPHEMERIS_NAME|\w+_DELAY|\w+_FREQ\w*?)_\d$", r"\1_1", name)


@pytest.mark.parametrize("kind", [k for k in KINDS if KINDS[k].message in (Tdm, Oem, Opm, Omm)])
def test_every_keyword_has_one_fate(kind):
    fates = [
        name for table in (APPLIED, WARNED, NO_BEARING, REFUSED) for name in table.get(kind, ())
    ]

    assert sorted(fates) == sorted({family(name) for table in tables_of(kind) for name in table})


def test_no_other_kind_of_message_enters_a_job():
    # An OCM enters as an OEM or an OPM, and its keywords have their test in test_ocm.py.
    assert {kind.message for kind in KINDS.values()} - {Tdm, Oem, Opm, Omm} == {Ocm, Rdm}


@pytest.mark.parametrize(("kind", "name", "value"), cases(APPLIED))
def test_a_keyword_that_is_applied_changes_what_the_estimator_gets(kind, name, value):
    (before, _), (after, reasons) = before_and_after(kind, name, value)

    assert before != after and "Prior(" in after
    assert not any(reason.endswith("UNSUPPORTED") for reason in reasons)


@pytest.mark.parametrize(("kind", "name", "value"), cases(WARNED))
def test_a_keyword_that_cannot_be_applied_is_warned_of(kind, name, value):
    (_, before), (_, after) = before_and_after(kind, name, value)

    assert any(reason.endswith("UNSUPPORTED") for reason in after - before)


@pytest.mark.parametrize(("kind", "name", "value"), cases(NO_BEARING))
def test_a_keyword_with_no_bearing_changes_nothing(kind, name, value):
    before, after = before_and_after(kind, name, value)

    assert before == after


@pytest.mark.parametrize("name", sorted({family(name) for name in DATA_KEYWORDS}))
def test_every_kind_of_record_is_applied_or_counted_as_unused(name):
    before, after = outcome("TDM"), outcome("TDM", records={name: APPLIED_RECORDS.get(name, 1.0)})

    assert (before[0] != after[0]) == (name in APPLIED_RECORDS)
    assert ("RECORDS_UNUSED" in after[1]) == (name not in APPLIED_RECORDS)


@pytest.mark.parametrize("name", ["TRANSMIT_FREQ_2", "TRANSMIT_FREQ_RATE_2", "RECEIVE_FREQ_2"])
def test_so_is_a_frequency_at_neither_end_of_the_path(name):
    assert "RECORDS_UNUSED" in outcome("TDM", records={name: 2e9})[1]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"INTEGRATION_INTERVAL": 10, "INTEGRATION_REF": "END"}, "not moved by -5 s"),
        ({"CORRECTION_ABERRATION_YEARLY": 0.005, "CORRECTIONS_APPLIED": "NO"}, "18.0″"),
    ],
)
def test_a_keyword_beside_records_that_it_is_not_for_is_warned_of_with_its_size(keywords, words):
    records = [("ANGLE_1", 0, 10.0), ("ANGLE_2", 0, 20.0)]
    (warning,) = inputs_of(tdm(segment(records, ANGLE_TYPE="AZEL", **keywords))).warnings

    assert warning.reason == "KEYWORD_UNAPPLIED" and words in warning.cause
