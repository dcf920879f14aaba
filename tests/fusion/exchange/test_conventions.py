import erfa
import numpy as np
import pytest

from orbfuse_fusion.jobs.residuals import residuals
from tests.fusion.exchange.made import (
    inputs_of,
    overhead,
    reasons,
    segment,
    sensors,
    table_of,
    tdm,
)

HEIGHT_KM, CLIMB_KM_S = 1000.0, 2.0
ORBIT = overhead(HEIGHT_KM, CLIMB_KM_S)


def climbing(range_factor, rate_factor, **keywords):
    records = []
    for time in range(0, 300, 30):
        records.append(("RANGE", time, range_factor * (HEIGHT_KM + CLIMB_KM_S * time)))
        records.append(("DOPPLER_INSTANTANEOUS", time, rate_factor * CLIMB_KM_S))
    return tdm(segment(records, **keywords))


@pytest.mark.parametrize(
    ("factors", "told"),
    [
        ((2, 2), ("path", "path", "receding")),
        ((1, 1), ("half", "half", "receding")),
        ((2, -1), ("path", "half", "closing")),
        ((1, -2), ("half", "path", "closing")),
    ],
)
def test_unset_conventions_are_told_from_the_prior(factors, told):
    inputs = inputs_of(climbing(*factors), ORBIT, sensors(range_convention=""))
    (warning,) = inputs.warnings
    columns = ("range_convention", "range_rate_convention", "range_rate_positive")
    assert all(
        f"{name} = {value}" in warning.cause for name, value in zip(columns, told, strict=True)
    )
    assert inputs.campaign.measurements.value[:2, 0].tolist() == [1000e3, 2000]


def test_a_convention_is_not_guessed_where_the_prior_leaves_doubt():
    inputs = inputs_of(climbing(1.4, 1.4), ORBIT, sensors(range_convention=""))
    assert inputs.unused == {"CONVENTION_UNKNOWN": 20}


def test_a_convention_is_told_through_a_range_modulus():
    records = [("RANGE", t, 2 * (HEIGHT_KM + CLIMB_KM_S * t) % 700) for t in range(0, 300, 30)]
    table = table_of(tdm(segment(records, RANGE_MODULUS=700)), ORBIT, sensors(range_convention=""))
    assert table.value[:, 0].tolist() == [1e3 * (1000 + 2 * t) for t in range(0, 300, 30)]


def test_an_ambiguity_that_the_prior_cannot_resolve_is_left_out():
    inputs = inputs_of(tdm(segment([("RANGE", 0, 45.0)], RANGE_MODULUS=100)), ORBIT)
    assert reasons(inputs) == {"RANGE_AMBIGUOUS"}


@pytest.mark.parametrize(
    ("factors", "keywords", "declared", "advice"),
    [
        ((2, 2), {}, "path", []),
        ((1, 2), {}, "path", ["range_convention = half"]),
        ((2, 1), {}, "half", ["range_convention = path"]),
        ((2, -2), {}, "path", ["range_rate_positive = closing"]),
        ((2, -1), {}, "path", ["range_rate_positive = closing", "range_rate_convention = half"]),
        ((2, 1), {"PATH": "2,1"}, "half", ["PATH lists each leg"]),
        ((2.6, 2.8), {}, "path", []),
    ],
)
def test_a_wrong_setting_is_named(factors, keywords, declared, advice):
    inputs = inputs_of(climbing(*factors, **keywords), ORBIT, sensors(range_convention=declared))
    warnings = residuals(inputs).summary["warnings"]
    assert len(warnings) == len(advice)
    assert all(words in warning for words, warning in zip(advice, warnings, strict=True))


@pytest.mark.parametrize("measured", ["geometric", "stellar"])
@pytest.mark.parametrize("declared", ["geometric", "stellar"])
def test_annual_aberration_is_named_either_way(measured, declared):
    # The site's zenith by ERFA alone. UT1 - UTC, left out, only shifts it along the track.
    seconds = np.arange(0, 300, 30)
    utc = (2460738.0, seconds / 86_400)
    tt = erfa.taitt(*erfa.utctai(*utc))
    sight = erfa.c2t06a(*tt, *utc, 0, 0)[:, 0]
    if measured == "stellar":
        sight -= erfa.epv00(*tt)[1]["v"] / erfa.DC
    records = [
        (
            keyword,
            time,
            float(np.degrees(angle) % 360 if keyword == "ANGLE_1" else np.degrees(angle)),
        )
        for time, *pair in zip(seconds, *erfa.c2s(sight), strict=True)
        for keyword, angle in zip(("ANGLE_1", "ANGLE_2"), pair, strict=True)
    ]
    message = tdm(segment(records, PATH="2,1", ANGLE_TYPE="RADEC", REFERENCE_FRAME="ICRF"))
    sites = sensors(angle_reduction=declared, angle_sigma_arcsec=0.3)
    warnings = residuals(inputs_of(message, overhead(36_000), sites)).summary["warnings"]
    assert [f"angle_reduction = {measured}" in text for text in warnings] == [True] * (
        measured != declared
    )
