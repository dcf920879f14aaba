"""Correlation against orbits under all forces, which its SGP4 can only approximate."""

import math
from dataclasses import replace

import numpy as np
import pytest

from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.estimation.correlation.attributables import AXIS, POINT, reduce_tracks
from orbfuse_fusion.estimation.correlation.conversion import elements_of, states_of
from orbfuse_fusion.estimation.correlation.correlator import correlate
from orbfuse_fusion.estimation.correlation.hypotheses import theory_error
from orbfuse_fusion.estimation.correlation.likelihood import compare, log_densities
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.correlation.passes import with_passes_joined
from orbfuse_fusion.estimation.correlation.settings import CorrelationSettings
from orbfuse_fusion.estimation.initial.determine import initial_orbit
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.table import Observable, concatenate
from tests.fusion.estimation.tle import scenes
from tests.fusion.estimation.tle.scenes import (
    BEACON,
    EARTH,
    EPOCH,
    HOUR_NS,
    MOUNT,
    ORBITS,
    RANGE,
    TELESCOPE,
)

RADAR = [MOUNT, RANGE]


def seen(truth, kinds, seed=0, **plan):
    """Return passes in each of which one site measures all of some kinds."""
    one = scenes.observe(truth, kinds[:1], np.random.default_rng(seed), **plan)
    more = [
        replace(one, observable=0 * one.observable + observable, sigma=0 * one.sigma + sigma)
        for observable, _, sigma in kinds
    ]
    return scenes.measured(concatenate(more), truth, np.random.default_rng(seed + 1))


def together(*tables):
    starts = np.cumsum([0, *(table.track.max() + 1 for table in tables)])
    return concatenate(
        [replace(t, track=t.track + n) for t, n in zip(tables, starts, strict=False)]
    )


def found(table, *catalogue, link=False):
    tracks = reduce_tracks(table, EARTH)
    linkable = np.full(len(tracks), link)
    return correlate(
        tracks, Orbits.of_elements(catalogue), CorrelationSettings(), linkable=linkable
    )


def ahead(mean, degrees):
    return replace(mean, mean_anomaly_rad=mean.mean_anomaly_rad + math.radians(degrees))


@pytest.mark.parametrize("name", ORBITS)
def test_an_orbit_follows_its_element_set_to_other_epochs(name):
    times = EPOCH + np.arange(-24, 49, 6) * HOUR_NS
    misses = states_of(Orbits.of_elements([ORBITS[name]]), times, EARTH)
    misses -= Sgp4Trajectory(ORBITS[name], EARTH).states(times)

    # Near the equator SGP4 is ragged, and its lunar terms depend on its epoch.
    limit_m = {"geostationary": 8e3, "high": 8e3, "transfer": 2e3}.get(name, 1e3)
    assert np.linalg.norm(misses[:, :3], axis=1).max() < limit_m


@pytest.mark.parametrize(("name", "kinds"), [("circular", RADAR), ("navigation", [TELESCOPE])])
def test_normal_points_are_as_good_as_they_claim_in_spite_of_outliers(name, kinds):
    truth, rng = Sgp4Trajectory(ORBITS[name], EARTH), np.random.default_rng(2)
    table = seen(truth, kinds, hours=400, tracks=150, points=14)
    thrown = rng.random(len(table)) < 0.01
    table.value[thrown, 0] += 60 * table.sigma[thrown]
    tracks = reduce_tracks(table, EARTH)

    misses = model.residuals(tracks.geometry, truth.states(tracks.geometry.tai_ns))
    present = tracks.components(np.arange(len(tracks)))
    squares = log_densities(misses[tracks.rows[:, POINT], AXIS] * present, tracks.noise)[1]
    # The covariance also allows for offsets, and these tracks have none.
    assert 0.3 < np.median(squares) / present[0].sum() < 1.0
    assert np.mean(squares > 4 * present[0].sum()) < 0.03


def test_sure_ambiguous_and_unknown_are_told_apart():
    mean = ORBITS["inclined-geosynchronous"]
    table = seen(scenes.numerical(mean), [TELESCOPE], hours=1, tracks=1)

    def outcome(*leads_deg):
        result = found(table, *(ahead(mean, lead_deg) for lead_deg in leads_deg))
        return result.status(0), result.candidates[0][0].object

    assert outcome(0.5, 0.003, -1.0) == ("associated", 1)
    assert outcome(0.5, 0.003, -0.004) == ("ambiguous", 1)
    assert outcome(3.0, -5.0)[0] == "unknown"


def test_two_tracks_of_one_image_are_not_given_to_one_object():
    """Both are nearer to the first orbit, and the second one's only alternative decides."""
    mean = ORBITS["inclined-geosynchronous"]
    first, second = (
        seen(Sgp4Trajectory(ahead(mean, lead_deg), EARTH), [TELESCOPE], hours=1, tracks=1)
        for lead_deg in (0.0, 0.025)
    )
    catalogue = mean, ahead(mean, 0.06)

    assert found(second, *catalogue).candidates[0][0].object == 0
    result = found(together(first, second), *catalogue)
    assert [candidates[0].object for candidates in result.candidates] == [0, 1]


@pytest.mark.parametrize("kind", [RANGE, BEACON], ids=["range", "Doppler"])
def test_a_track_with_no_angles_finds_its_object(kind):
    mean = ORBITS["sun-synchronous"]
    decoys = [replace(ahead(mean, 3 * n), inclination_rad=1.6 + n / 50) for n in range(1, 12)]
    table = seen(scenes.numerical(mean), [kind], hours=24, tracks=3)

    assert [one[0].object for one in found(table, mean, *decoys).candidates] == [0] * 3


@pytest.mark.parametrize(
    ("name", "kinds", "hours"),
    [
        ("sun-synchronous", RADAR, 72),
        ("retrograde-equatorial", RADAR, 24),
        ("circular", [TELESCOPE], 36),
        ("geostationary", [TELESCOPE], 72),
        ("molniya", [TELESCOPE], 36),
        ("transfer", [TELESCOPE], 36),
    ],
)
def test_two_objects_of_one_orbit_are_each_linked_once(name, kinds, hours):
    truths = [scenes.numerical(ahead(ORBITS[name], lead_deg)) for lead_deg in (0, 2)]
    tables = [seen(one, kinds, 2 * n, hours=hours, tracks=7) for n, one in enumerate(truths)]

    result = found(together(*tables), link=True)

    own = np.split(result.object, [tables[0].track.max() + 1])
    assert sorted(set(numbers.tolist()).pop() for numbers in own) == [0, 1]
    assert [len(set(numbers)) for numbers in own] == [1, 1]
    for truth, numbers in zip(truths, own, strict=True):
        elements = elements_of(result.new.take([numbers[0]]), EARTH)
        assert scenes.miss_m(elements, truth, hours - 6, hours) < 2e4


def test_a_linked_orbits_covariance_covers_its_error():
    squares = []
    for seed, name in enumerate(["sun-synchronous", "circular", "navigation"] * 2):
        truth = scenes.numerical(ORBITS[name])
        orbit = found(seen(truth, RADAR, 2 * seed, hours=24, tracks=5), link=True).new
        states, partials = (one[0, 0] for one in orbit.linearised(np.zeros((1, 1))))
        miss_m = (
            EARTH.from_gcrf("TEME", orbit.epoch_tai_ns, truth.states(orbit.epoch_tai_ns))[0]
            - states
        )[:3]
        covariance = partials @ (orbit.covariance + theory_error(orbit))[0] @ partials.T
        squares.append(miss_m @ np.linalg.solve(covariance[:3, :3], miss_m))

    # Chi-square with 18 degrees of freedom lies under 42 in 999 of 1000 draws.
    assert 1 < sum(squares) < 42


def test_an_object_that_has_manoeuvred_away_gets_its_tracks_back_and_no_twin():
    mean = ORBITS["sun-synchronous"]
    lower = replace(mean, mean_motion_rad_s=mean.mean_motion_rad_s * (1 + 3 * 3.0 / 7450))
    table = seen(
        Sgp4Trajectory(lower, EARTH), RADAR, hours=48, tracks=8, first=EPOCH + 24 * HOUR_NS
    )

    result = found(table, mean, link=True)

    assert result.object.tolist() == [0] * 8 and not len(result.new)
    assert {one.object for candidates in result.candidates for one in candidates} == {0}


@np.errstate(all="ignore")
def test_a_pass_that_contradicts_itself_finds_its_object_and_leaves_the_orbit_alone():
    mean, rates = ORBITS["sun-synchronous"], (Observable.RANGE_RATE, None, 2.0)
    table = seen(Sgp4Trajectory(mean, EARTH), [*RADAR, rates], hours=24, tracks=2)
    table.value[(table.track == 1) & (table.observable == Observable.RANGE_RATE), 0] += 60.0
    tracks, two = reduce_tracks(table, EARTH), np.arange(2)

    compared = compare(tracks, two, Orbits.of_elements([mean] * 2), np.zeros(2))

    assert compared.fits.all() and (compared.log_known > compared.log_unknown).all()
    assert compared.updated.untested.tolist() == [False, True]


def test_the_segments_of_a_pass_are_joined_unless_that_would_be_a_guess():
    table = seen(Sgp4Trajectory(ORBITS["circular"], EARTH), RADAR, hours=24, tracks=2)
    apart = replace(table, track=2 * table.track + ~table.is_angle)
    family = np.zeros(1, dtype=np.int64)

    assert np.array_equal(with_passes_joined(apart, family).track, table.track)
    assert with_passes_joined(together(apart, apart), family).track.max() == 7


def test_iod_links_passes_that_are_each_too_short():
    truth = scenes.numerical(ORBITS["sun-synchronous"])
    table = seen(truth, RADAR, hours=72, tracks=4, points=2)

    orbit = initial_orbit(table, Environment())

    error = orbit.state - truth.states(orbit.epoch_tai_ns)[0]
    assert (orbit.method, orbit.status, orbit.used.all()) == ("linked", "converged", True)
    assert error @ np.linalg.solve(orbit.covariance, error) < 22.5
