"""From true states to what the sensors report, through the shared measurement model."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import predict
from orbfuse_fusion.measurements.sensors import BiasKind, BiasPrior, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, concatenate
from orbfuse_fusion.simulation.scenario import Scenario
from orbfuse_fusion.simulation.truth import Chance, TrueBiases

# The model's scratch rows are large, so it is given only so many at a time.
_CHUNK = 20_000


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Looks:
    """The epochs at which sensors look at objects; every array has a row for each.

    Attributes:
        tai_ns: The time tag.
        true_tai_ns: The tag less the true time bias.
        states: The object's GCRF state at the true time, shape (n, 6).
    """

    object: Ints
    sensor: Ints
    track: Ints
    tai_ns: Ints
    true_tai_ns: Ints
    states: Floats


def observe(
    scenario: Scenario,
    object_ids: Sequence[str],
    looks: Looks,
    biases: Sequence[TrueBiases],
    earth: Earth,
) -> tuple[Measurements, Bools]:
    """Return the measurements in order of object, time and sensor, and which are outliers."""
    sites = tuple(site.declared() for site in scenario.sites)
    tables, outliers = [], []
    for index, (plan, true) in enumerate(zip(scenario.sensors, biases, strict=True)):
        rows = np.flatnonzero(looks.sensor == index)
        sender = [site.id for site in sites].index(plan.transmitter.id) if plan.transmitter else -1
        echo = SignalPath.BISTATIC if plan.transmitter else SignalPath.TWO_WAY
        track = np.unique(looks.track[rows], return_inverse=True)[1]
        states, is_foreign = _with_neighbours(looks.states[rows], track, true)
        for observable, sigma in _observables(sites[index], plan.kind == "telescope"):
            table = Measurements.build(
                object_ids=object_ids,
                sensors=sites,
                sources=("simulation",),
                tai_ns=looks.tai_ns[rows],
                observable=observable,
                sigma=sigma,
                object=looks.object[rows],
                sensor=index,
                track=looks.track[rows],
                path=SignalPath.DOWNLINK if plan.kind == "telescope" else echo,
                transmitter=sender,
                stellar=plan.angle_reduction == "stellar",
                atmosphere_removed=plan.atmosphere_removed,
                wavelength_m=sites[index].wavelength_m or np.nan,
            )
            exact = _exact(table, looks.true_tai_ns[rows], states, true, earth)
            errors, thrown = _errors(track, observable, true)
            tables.append(dataclasses.replace(table, value=_add(exact, sigma * errors, observable)))
            outliers.append(thrown | is_foreign)
    table = concatenate(tables)
    order = np.lexsort((table.observable, table.sensor, table.tai_ns, table.object))
    return table.take(order), np.concatenate(outliers)[order]


def _observables(sensor: Sensor, is_telescope: bool) -> Iterator[tuple[Observable, float]]:
    for observable, sigma in (
        (Observable.RADEC if is_telescope else Observable.AZEL, sensor.angle_sigma_rad),
        (Observable.RANGE, sensor.range_sigma_m),
        (Observable.RANGE_RATE, sensor.range_rate_sigma_m_s),
    ):
        if sigma is not None:
            yield observable, sigma


def _exact(
    table: Measurements, true_tai_ns: Ints, states: Floats, true: TrueBiases, earth: Earth
) -> Floats:
    """Return biased values without noise, shape (n, 2).

    The model is run at the true times, so a clock error does not rest on the series that a fit
    uses for it.
    """
    biases = true.at(table.tai_ns)
    biases[:, BiasKind.TIME] = 0
    punctual = tuple(dataclasses.replace(site, time_bias=BiasPrior()) for site in table.sensors)
    table = dataclasses.replace(table, tai_ns=true_tai_ns, sensors=punctual)
    values = np.empty((len(table), 2))
    for start in range(0, len(table), _CHUNK):
        rows = slice(start, start + _CHUNK)
        values[rows] = predict(prepare(table.take(rows), earth), states[rows], biases[rows])
    return values


def _with_neighbours(states: Floats, track: Ints, true: TrueBiases) -> tuple[Floats, Bools]:
    """Return states (n, 6) with some tracks turned about the orbit's pole, and their rows."""
    plan, random, count = true.plan, true.dice(Chance.FOREIGN), track.max(initial=-1) + 1
    is_foreign = (random.random(count) < plan.foreign_track_share)[track]
    leads_m = 1e3 * plan.foreign_track_km * random.uniform(0.5, 1.5, count)
    leads_m *= random.choice([-1, 1], count)
    vectors = states.reshape(-1, 2, 3)
    angles = (is_foreign * leads_m[track] / np.linalg.norm(states[:, :3], axis=1))[:, None, None]
    ahead = np.cross(rtn_axes(states)[:, 2:], vectors)
    return (vectors * np.cos(angles) + ahead * np.sin(angles)).reshape(-1, 6), is_foreign


def _errors(track: Ints, observable: Observable, true: TrueBiases) -> tuple[Floats, Bools]:
    """Return the rows' errors in declared sigmas, shape (n, 2), and which of them are outliers."""
    plan, random, count = true.plan, true.dice(Chance.OUTLIER, observable), len(track)
    errors = plan.noise_scale * true.dice(Chance.NOISE, observable).standard_normal((count, 2))
    offsets = true.dice(Chance.OFFSET, observable).standard_normal((count, 2))
    errors += plan.track_offset_sigmas * offsets[track]
    thrown = random.random(count) < plan.outlier_share
    sizes = plan.outlier_sigmas * random.uniform(0.5, 1.5, (count, 2))
    errors[thrown] += (sizes * random.choice([-1, 1], (count, 2)))[thrown]
    return errors, thrown


def _add(values: Floats, errors: Floats, observable: Observable) -> Floats:
    """Add errors to values. An angle's lie on the sky, and may carry it over the pole."""
    if observable > Observable.AZEL:
        return values + errors * [1, 0]
    longitude, latitude = values.T
    across, along = errors.T
    level = np.cos(latitude) - along * np.sin(latitude)
    height = np.sin(latitude) + along * np.cos(latitude)
    longitude = (longitude + np.arctan2(across, level)) % (2 * np.pi)
    return np.column_stack([longitude, np.arctan2(height, np.hypot(level, across))])
