"""The two stages, and results that owe nothing to the order of the input."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from orbfuse_fusion.estimation.fit.grouping import choose_group
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.fuse_stages import assess_network, fuse_group, fuse_object
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import BiasKind
from tests.fusion.trust import networks
from tests.fusion.trust.networks import BAVARIA, NAMIBIA, SPAIN, at_hours, errors, fused

SETTINGS = Settings()


@pytest.fixture(scope="module")
def simulation():
    objects = [networks.overhead(), *(networks.geo(str(n), 6 * n - 20) for n in range(2, 7))]
    sensors = [
        networks.telescope("A", SPAIN, step_s=100, time_bias_s={"sigma": 0.2}),
        networks.telescope("B", NAMIBIA, step_s=100, time_bias_s={"sigma": 0.2}),
        networks.ranger("R", BAVARIA, step_s=100, range_bias_m={"sigma": 100}),
        networks.ranger("S", NAMIBIA, step_s=100, range_bias_m={"sigma": 100}, from_hours=11),
    ]
    return networks.run(objects, sensors, 14)


def part(simulation, names, rows=True):
    campaign, table = simulation.campaign, simulation.campaign.measurements
    own = np.isin(np.array(table.object_ids)[table.object], list(names))
    return JobInputs(
        campaign=replace(
            campaign,
            measurements=table.take(own & rows),
            priors={name: campaign.priors[name] for name in names},
            references={name: r for name, r in campaign.references.items() if name in names},
        )
    )


def sigmas_apart(one, other):
    """Compare two orbits at the end of their prediction."""
    assert one.tai_ns[-1] == other.tai_ns[-1]
    sigmas = np.sqrt(np.diag(one.covariances[-1]))
    apart = np.abs(one.states[-1] - other.states[-1]) / sigmas
    return max(apart.max(), np.abs(np.sqrt(np.diag(other.covariances[-1])) / sigmas - 1).max())


def through_json(value):
    return type(value).from_json(json.loads(json.dumps(value.to_json(), allow_nan=False)))


@pytest.fixture(scope="module")
def first_stage(simulation):
    return fuse_group(part(simulation, "123"), SETTINGS)


def test_the_order_of_rows_sensors_and_objects_does_not_matter(simulation, first_stage):
    inputs = part(simulation, "321")
    table = inputs.campaign.measurements
    table = table.take(np.random.default_rng(0).permutation(len(table)))
    table = replace(
        table,
        sensors=table.sensors[::-1],
        sensor=len(table.sensors) - 1 - table.sensor,
        object_ids=table.object_ids[::-1],
        object=len(table.object_ids) - 1 - table.object,
    )

    other = fuse_group(
        replace(inputs, campaign=replace(inputs.campaign, measurements=table)), SETTINGS
    )

    assert max(other.calibration.moved_sigmas(first_stage.calibration).values()) < 1e-3
    for name, found in first_stage.result.objects.items():
        assert sigmas_apart(found.orbit, other.result.objects[name].orbit) < 1e-3


def test_the_second_stage_leaves_the_biases_and_allows_for_them(simulation, first_stage):
    calibration = through_json(first_stage.calibration)
    certain = replace(calibration, covariance=1e-6 * calibration.covariance)

    results = [
        fuse_object(part(simulation, "5"), known, SETTINGS) for known in (calibration, certain)
    ]

    allowed, blind = (np.trace(r.result.objects["5"].orbit.covariances[0, :3, :3]) for r in results)
    assert allowed > 1.05 * blind
    assert {bias.mode for bias in results[0].result.calibration.biases} == {"consider"}
    trust = assess_network(first_stage.result, [results[0].result.residuals], SETTINGS)
    counts = [next(iter(t["A"].metrics.values())).count for t in (first_stage.result.trust, trust)]
    assert counts[1] > counts[0]


def test_a_catalogue_in_two_stages_uses_each_measurement_once(simulation):
    written = {}
    settings = Settings(filter={"group_size": 3})

    result = fuse(JobInputs(campaign=simulation.campaign), settings, write=written.__setitem__)

    group, table = result.calibration.group, simulation.campaign.measurements
    assert len(group) == 3
    assert "1" in group
    assert set(written) == {f"{name}.oem" for name in result.objects.keys() - group}
    assert sum(found.used + found.rejected for found in result.objects.values()) == len(table)
    assert result.residuals.used.mean() > 0.99
    alone = fuse_group(part(simulation, group), settings).result.biases["R"][BiasKind.RANGE]
    assert result.biases["R"][BiasKind.RANGE].sigma == pytest.approx(alone.sigma)
    for name in result.objects:
        assert errors(simulation, result, name, [-1])[1] < chi2.isf(1e-4, 3)


def test_a_sensor_that_the_calibration_lacks_gets_its_declared_prior(simulation):
    empty = Calibration(biases=(), covariance=np.zeros((0, 0)))

    result = fuse_object(part(simulation, "5"), empty, SETTINGS).result

    assert result.objects["5"].status == "converged"
    assert errors(simulation, result, "5", [-1])[1] < chi2.isf(1e-4, 3)


def test_the_group_ties_every_sensor_to_the_references_with_few_objects():
    counts = {f"common{n}": {"A": 500} for n in range(20)}
    counts |= {"ref": {"A": 40}, "ab": {"A": 40, "B": 40}, "bc": {"B": 40, "C": 40}}
    counts |= {"c": {"C": 900}, "d": {"D": 5}}

    assert choose_group(counts, {"ref", "unseen"}, 4) == ("ab", "bc", "d", "ref")
    assert "c" in choose_group(counts, {"ref"}, 5, flagged={"C"})
    assert choose_group(dict(reversed(counts.items())), {"ref"}, 6) == choose_group(
        counts, {"ref"}, 6
    )
    assert len(choose_group(counts, {"ref"}, 50)) == len(counts)


def test_a_fault_seen_only_in_the_second_stage_brings_its_objects_into_the_group():
    objects = [networks.overhead(), *(networks.geo(str(n), 6 * n - 20) for n in range(2, 6))]
    bias = {"sigma": 0.2, "steps": [{"at_hours": 7.5, "by": 1.0}]}
    sensors = [
        networks.telescope("A", SPAIN, step_s=100, time_bias_s=bias),
        networks.telescope("B", NAMIBIA, step_s=100),
    ]
    simulation = networks.run(objects, sensors, 11)
    table = simulation.campaign.measurements
    # After its step, A no longer sees the two objects that the group would take.
    hidden = (table.sensor == 0) & (table.tai_ns > at_hours(7.5)) & (table.object < 2)
    campaign = replace(simulation.campaign, measurements=table.take(~hidden))

    result = fused(replace(simulation, campaign=campaign), filter={"group_size": 2})

    assert result.trust["A"].stage == "suspect"
    assert result.trust["B"].stage != "suspect"
    assert not any("manoeuvres" in found.details for found in result.objects.values())
