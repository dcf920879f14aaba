"""The planner's forecast of a track's worth, against what the estimator then makes of the track."""

from dataclasses import replace

import numpy as np
import pytest

from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.jobs.fuse_stages import fuse_group
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.planning.fleet import Fleet, Span, Track
from orbfuse_fusion.planning.forecast import Accuracy, Forecast
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.stations import stations
from tests.simulation import scenarios

MEDIUM = {"id": "90003", "elements": {"semi_major_axis_km": 14_000, "inclination_deg": 55}}
SETTINGS = Settings.model_validate({"filter": {"prediction_hours": 48, "detect_changes": False}})


@pytest.mark.parametrize(
    ("body", "sensor", "known"),
    [
        (scenarios.GEO, scenarios.TELESCOPE | {"revisit_s": 10_800}, 2),
        (MEDIUM, scenarios.RADAR, 1),
    ],
)
def test_a_track_lowers_the_sigma_about_as_much_as_was_forecast(body, sensor, known):
    campaign = scenarios.run([body], [sensor | {"track_s": 300, "step_s": 30}]).campaign
    table, tracks = campaign.measurements, np.unique(campaign.measurements.track)

    def fused(count):
        some = replace(campaign, measurements=table.take(np.isin(table.track, tracks[:count])))
        found = fuse_group(JobInputs(campaign=some), SETTINGS)
        return found.result.objects[body["id"]].orbit, found.calibration

    (before, calibration), (after, _) = fused(known), fused(known + 1)
    times = table.tai_ns[table.track == tracks[known]]
    span = Span(int(times.min()), np.ptp(times) / 1e9, campaign.environment.earth)
    fleet = Fleet({"": Track(as_ephemeris(before), before.states[0])}, span)
    search = Search(fleet, stations(table.sensors)[0], np.ones(1))
    forecast, accuracy = (
        Forecast.of_estimate(before, span),
        Accuracy.of(search.station, calibration),
    )
    equations = forecast.equations(search, accuracy, 0, np.zeros(1), np.array([span.length_s]))

    def sigma_m(orbit):
        day = (orbit.tai_ns >= times.max()) & (orbit.tai_ns < times.max() + 86_400e9)
        return np.sqrt(np.trace(orbit.covariances[day, :3, :3], axis1=1, axis2=2).mean())

    # It has only to rank tracks.
    assert forecast.sigma_m == pytest.approx(sigma_m(before), rel=0.2)
    (gain_m,), was_m = forecast.gains_m(equations), forecast.sigma_m
    assert gain_m == pytest.approx(sigma_m(before) - sigma_m(after), rel=0.2)
    forecast.add(equations)
    assert forecast.sigma_m == pytest.approx(was_m - gain_m, rel=1e-3)
